"""The sparse GP as n grows and beside GPyTorch's."""

import argparse

import gpytorch
import torch
from exact import data, kernel_of, step_of
from gpytorch.kernels import InducingPointKernel, RBFKernel, ScaleKernel
from measuring import describe_machine, median_seconds, print_table, timed, with_peak_gib
from torch import Tensor

import gpytorch_complex as gc


class StockSparseGP(gpytorch.models.ExactGP):
    """GPyTorch's collapsed bound, on Re and Im as a batch of two."""

    def __init__(self, x: Tensor, y: Tensor, m: int) -> None:
        x = torch.view_as_real(x).flatten(1)
        two = torch.Size([2])
        super().__init__(x, torch.view_as_real(y).T, gpytorch.likelihoods.GaussianLikelihood(batch_shape=two))
        base = ScaleKernel(RBFKernel(batch_shape=two), batch_shape=two)
        self.kernel = InducingPointKernel(base, x[:m].clone(), self.likelihood)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(2, len(x)), self.kernel(x))


def sparse_step_seconds(is_ours: bool, n: int, m: int) -> float:
    """Return the time of one step on our sparse bound or on GPyTorch's. Both learn their inducing inputs."""
    x, y = data(n)
    if is_ours:
        options = {"inducing_points": x[:m], "learn_inducing_locations": True}
        step = step_of(gc.ComplexSparseGP(x, y, gc.ComplexGaussianLikelihood(), kernel_of("real"), **options))
    else:  # its low-rank solver is exact, and needs the stock size limit to be chosen
        step = step_of(StockSparseGP(x, y, m), max_cholesky_size=800)
    return median_seconds({"step": step}, 3)["step"]


def fit_and_predict(n: int) -> tuple[float, float, float]:
    """Return the seconds to fit a sparse model to n points, those to predict them, and the error in dB."""
    x, y = (tensor.numpy() for tensor in data(n))
    model = gc.ComplexGPRegressor(gc.kernels.PhaseEquivariantKernel(x.shape[1]), 256, random_state=0, progress=False)
    _, fitting = timed(lambda: model.fit(x, y))
    (mean, _), predicting = timed(lambda: model.predict(x, return_std=True))
    return fitting, predicting, gc.metrics.nmse_db(x[:, 0] * abs(x[:, 1]), mean)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**5, 3 * 10**5, 10**6])
    parser.add_argument("--step-size", type=int, nargs=2, default=[50_000, 500], metavar=("N", "M"))
    args = parser.parse_args(arguments)
    describe_machine()
    results = {n: with_peak_gib(fit_and_predict, n) for n in args.sizes}
    print_table(
        ["n, m = 256", "fit (s)", "predict n points (s)", "NMSE (dB)", "peak GiB"],
        [[n, *(f"{value:.1f}" for value in values), f"{gib:.2f}"] for n, (values, gib) in results.items()],
    )
    ours, stock = (with_peak_gib(sparse_step_seconds, is_ours, *args.step_size) for is_ours in (True, False))
    rows = zip(("step (s)", "peak GiB"), ours, stock, strict=True)
    print_table(
        ["n = {}, m = {}".format(*args.step_size), "ours", "`InducingPointKernel`", "theirs / ours"],
        [[name, f"{a:.2f}", f"{b:.2f}", f"{b / a:.1f}"] for name, a, b in rows],
    )


if __name__ == "__main__":
    main()
