"""A training step with two Matérn-3/2 lines, in U, and the likelihood alone beside celerite2's on Re and Im."""

import celerite2
import torch
from measuring import describe_machine, median_seconds, one_thread, print_table, unit_seconds, with_peak_gib

import gpytorch_complex as gc


def measure(n: int) -> dict[str, float]:
    """Return the seconds of our training step, of our likelihood alone, and of celerite2's, on n points."""
    one_thread()
    x = torch.arange(n, dtype=torch.float64)
    y = torch.randn(n, dtype=torch.complex128)
    kernel = gc.kernels.SpectralMixtureKernel(2, nu=1.5).initialize(lengthscales=20.0)
    model = gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood(), kernel)
    # It cannot express a line that turns one way, so it gets two Matérn terms, which have as many states.
    peer = celerite2.GaussianProcess(
        celerite2.terms.Matern32Term(sigma=1, rho=20) + celerite2.terms.Matern32Term(sigma=1, rho=5)
    )

    def likelihood() -> torch.Tensor:
        return model.likelihood(model(x)).log_prob(y)

    def peers_likelihood() -> float:
        peer.compute(x.numpy(), yerr=1.0)
        return peer.log_likelihood(y.real.numpy()) + peer.log_likelihood(y.imag.numpy())

    runs = {"step": lambda: likelihood().backward(), "value": torch.no_grad()(likelihood), "peer": peers_likelihood}
    return median_seconds(runs, 9 if n < 10**6 else 3)


def main() -> None:
    one_thread()
    describe_machine()
    unit = unit_seconds()
    rows = []
    for n in (2048, 131_072, 10**6):
        seconds, peak = with_peak_gib(measure, n)
        ratios = [f"{seconds[name] / seconds['peer']:.1f}" for name in ("value", "step")]
        rows.append([f"{n:,}", f"{seconds['step'] / unit:.2f}", *ratios, f"{peak:.2f}"])
    print(f"U = {unit:.2f} s\n")
    print_table(
        ["n", "step (U)", "our likelihood / celerite2's", "our step / celerite2's likelihood", "peak GiB"], rows
    )


if __name__ == "__main__":
    main()
