"""The iterative solvers at their default settings, beside the exact solver, and on a problem too large for that."""

import argparse

import gpytorch
import torch
from measuring import describe_machine, one_thread, print_table, timed, unit_seconds, with_peak_gib
from torch import Tensor

import gpytorch_complex as gc

KERNELS = {
    "convolution, 1 complex input": (1, lambda: gc.kernels.ConvolutionKernel(1)),
    "convolution, 2 complex inputs": (2, lambda: gc.kernels.ConvolutionKernel(2)),
    "convolution, 5 complex inputs": (5, lambda: gc.kernels.ConvolutionKernel(5)),
    "Matérn 3/2, 1 complex input": (1, lambda: gc.kernels.RealValuedKernel(gpytorch.kernels.MaternKernel(1.5))),
}


def model_of(name: str, n: int) -> gc.ComplexExactGP:
    num_dims, kernel = KERNELS[name]
    torch.manual_seed(0)
    x = torch.randn(n, num_dims, dtype=torch.complex128)
    y = x[:, 0] * x[:, -1].abs() + 0.1 * torch.randn(n, dtype=torch.complex128)
    return gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood().initialize(noise=0.01), kernel())


@torch.no_grad()
def predict(model: gc.ComplexExactGP) -> tuple[Tensor, Tensor]:
    """Condition the model anew, and return the means and variances of 50 points."""
    posterior = model.train().eval()(0.9 * model.train_inputs[0][:50])
    return posterior.mean, posterior.variance


def step(model: gc.ComplexExactGP) -> tuple[Tensor, Tensor]:
    """Return the log likelihood per point, and its gradient."""
    value = model.likelihood(model.train()(*model.train_inputs)).log_prob(model.train_targets)
    value = value / len(model.train_targets)
    return value.detach(), torch.cat([grad.flatten() for grad in torch.autograd.grad(value, list(model.parameters()))])


def beside_exact(name: str, n: int) -> list[str]:
    """Return the errors of the iterative solvers, and their times over the exact solver's."""
    model = model_of(name, n)
    (mean, variance), predicting = timed(lambda: predict(model))
    (value, gradient), stepping = timed(lambda: step(model))
    with gc.iterative_solvers():
        (found_mean, found_variance), found_predicting = timed(lambda: predict(model))
        (found_value, found_gradient), found_stepping = timed(lambda: step(model))
        with gpytorch.settings.fast_pred_var():
            _, fast_variance = predict(model)
    errors = [
        ((found_mean - mean).abs() / variance.sqrt()).max(),
        (found_variance / variance - 1).abs().max(),
        (fast_variance / variance - 1).abs().max(),
        (found_value - value).abs(),
        (found_gradient - gradient).norm() / gradient.norm(),
    ]
    times = f"{found_predicting / predicting:.1f} / {found_stepping / stepping:.1f}"
    return [name, *(f"{error:.0e}" for error in errors), times]


def large(n: int) -> list[float]:
    """Return the times, in U, of a prediction and of a training step."""
    one_thread()
    model = model_of("convolution, 1 complex input", n)
    with gc.iterative_solvers():
        seconds = [timed(lambda work=work: work(model))[1] for work in (predict, step)]
    unit = unit_seconds()
    return [each / unit for each in seconds]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=3000)
    parser.add_argument("--large-size", type=int, default=30_000)
    args = parser.parse_args(arguments)
    one_thread()
    describe_machine()
    beside_exact(next(iter(KERNELS)), 500)  # to warm up
    header = ["kernel", "mean", "variance", "with `fast_pred_var`", "likelihood", "gradient", "time: prediction / step"]
    print_table(header, [beside_exact(name, args.size) for name in KERNELS])
    times, peak = with_peak_gib(large, args.large_size)
    row = [f"{args.large_size:,}", *(f"{each:.0f}" for each in times), f"{peak:.2f}"]
    print_table(["n", "prediction (U)", "step (U)", "peak GiB"], [row])


if __name__ == "__main__":
    main()
