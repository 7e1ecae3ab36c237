"""A pulse that is recovered from a quarter of its Fourier coefficients, with error bars.

A spectrometer or an MRI scanner measures y = A f + noise, where the rows of A are Fourier samples. Setting the missing
ones to zero leaves aliases. A GP prior on f fills them in, and says how sure it is.
"""

import argparse

import torch

import gpytorch_complex as gc


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=256)
    args = parser.parse_args(arguments)

    torch.manual_seed(0)
    t = torch.arange(args.points, dtype=torch.float64) / args.points
    pulse = torch.exp(2j * torch.pi * (9 * t + 12 * (t - 0.4) ** 2) - ((t - 0.4) / 0.08) ** 2)
    harmonics = torch.randperm(args.points)[: args.points // 4]
    matrix = torch.exp(-2j * torch.pi * harmonics[:, None] * t) / args.points**0.5
    y = matrix @ pulse + 0.01 * torch.randn(len(harmonics), dtype=torch.complex128)

    kernel = gc.kernels.BurstKernel(gc.kernels.SpectralMixtureKernel(1))  # a carrier that lives near one time
    model = gc.ComplexLinearObservationGP(t, matrix, y, gc.ComplexGaussianLikelihood(), kernel)
    gc.fit(model, tolerance=1e-2)
    with torch.no_grad():
        posterior = model.eval()(t)
        energies = model.sample_paths(200)(t).abs().square().mean(1)

    coverage = gc.metrics.coverage(pulse, posterior.mean, posterior.stddev)
    print(
        f"the GP:       NMSE {gc.metrics.nmse_db(pulse, posterior.mean):6.1f} dB, {coverage:.0%} inside its 95% region"
    )
    print(f"zero filling: NMSE {gc.metrics.nmse_db(pulse, matrix.mH @ y):6.1f} dB")
    print(f"energy: {energies.mean():.4f} +/- {energies.std():.4f}, and in truth {pulse.abs().square().mean():.4f}")


if __name__ == "__main__":
    main()
