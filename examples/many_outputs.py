"""A channel at several antennas, each of which has pilots on its own subcarriers and its own noise.

The antennas see the same few paths with different gains and phases, so each one's pilots inform all the others.
"""

import argparse

import torch
from torch import Tensor

import gpytorch_complex as gc

DELAYS = torch.tensor([1.0, 4.0, 9.0], dtype=torch.float64)
"""The delays of the paths, in turns of phase over the band."""
ANGLES = torch.tensor([-0.5, 0.2, 0.9], dtype=torch.float64)


def channel(frequency: Tensor, num_antennas: int) -> Tensor:
    """Return the response at a row of antennas that are half a wavelength apart, (subcarriers, antennas)."""
    paths = torch.exp(-2j * torch.pi * frequency[:, None] * DELAYS)
    steering = torch.exp(1j * torch.pi * ANGLES.sin()[:, None] * torch.arange(num_antennas))
    return paths @ steering / 3**0.5


def fitted_alone(frequency: Tensor, pilots: Tensor) -> Tensor:
    """Return the estimate of one antenna's response from its own pilots."""
    is_pilot = ~pilots.isnan()
    kernel = gc.kernels.SpectralMixtureKernel(1)
    model = gc.ComplexExactGP(frequency[is_pilot], pilots[is_pilot], gc.ComplexGaussianLikelihood(), kernel)
    gc.fit(model, restarts=1, tolerance=1e-2)
    return model.eval()(frequency).mean.detach()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--antennas", type=int, default=8)
    args = parser.parse_args(arguments)

    torch.manual_seed(0)
    frequency = torch.linspace(0, 1, 64, dtype=torch.float64)
    truth = channel(frequency, args.antennas)
    deviations = torch.logspace(-1.5, -0.5, args.antennas, dtype=torch.float64)
    pilots = truth + deviations * torch.randn_like(truth)
    pilots[torch.rand(pilots.shape) < 0.6] = torch.nan

    likelihood = gc.MultitaskComplexGaussianLikelihood(args.antennas)
    model = gc.ComplexMultitaskGP(frequency, pilots, likelihood, gc.kernels.SpectralMixtureKernel(1), rank=3)
    gc.fit(model, tolerance=1e-2)
    with torch.no_grad():
        together = model.eval()(frequency).mean
    alone = torch.stack([fitted_alone(frequency, column) for column in pilots.unbind(1)], 1)

    print(f"all antennas together: NMSE {gc.metrics.nmse_db(truth.flatten(), together.flatten()):.1f} dB")
    print(f"each antenna alone:    NMSE {gc.metrics.nmse_db(truth.flatten(), alone.flatten()):.1f} dB")
    print("noise deviations, true:   ", *(f"{value:.3f}" for value in deviations))
    print("noise deviations, learned:", *(f"{value:.3f}" for value in likelihood.noise.detach().sqrt()))


if __name__ == "__main__":
    main()
