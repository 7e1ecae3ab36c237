"""The time of a step with many outputs, and what a covariance between outputs gains on a measured Wi-Fi channel."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import gpytorch
import numpy as np
import torch
from many_outputs import channel
from measuring import describe_machine, median_seconds, one_thread, print_table, timed, unit_seconds
from torch import Tensor

import gpytorch_complex as gc


def step_of(model: gpytorch.models.ExactGP) -> Callable[[], None]:
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return lambda: mll(model(*model.train_inputs), model.train_targets).backward()


def multitask_model(x: Tensor, y: Tensor, rank: int) -> gc.ComplexMultitaskGP:
    likelihood = gc.MultitaskComplexGaussianLikelihood(y.size(1))
    return gc.ComplexMultitaskGP(x, y, likelihood, gc.kernels.SpectralMixtureKernel(2), rank=rank)


def dense_model(x: Tensor, y: Tensor) -> gc.ComplexExactGP:
    """Return the same model with the task as a column of x. Its unequal noises make it dense."""
    t = y.size(1)
    is_observed = ~y.isnan().flatten()
    pairs = torch.cartesian_prod(x, torch.arange(t).to(x))[is_observed]
    kernel = gc.kernels.SpectralMixtureKernel(2, active_dims=[0]) * gc.kernels.IndexKernel(t, 2, active_dims=[1])
    likelihood = gc.FixedNoiseComplexGaussianLikelihood(1 + pairs[:, 1])
    return gc.ComplexExactGP(pairs, y.flatten()[is_observed], likelihood, kernel)


def steps() -> None:
    unit = unit_seconds()
    x = torch.linspace(0, 1, 200, dtype=torch.float64)
    rows = []
    for t, share in [(16, 0.0), (16, 0.1), (64, 0.0), (64, 0.01), (64, 0.1)]:
        y = channel(x, t)
        y[torch.rand(y.shape) < share] = torch.nan
        models = {"ours": multitask_model(x, y, 2)} | ({"dense": dense_model(x, y)} if t <= 16 else {})
        seconds = median_seconds({name: step_of(model) for name, model in models.items()}, 3)
        faster = f"{seconds['dense'] / seconds['ours']:.0f}" if "dense" in seconds else ""
        rows.append([f"200 × {t}", int(y.isnan().sum()), f"{seconds['ours'] / unit:.2f}", faster])
    print_table(["points × outputs", "gaps", "U", "times faster than dense"], rows)


def fits() -> None:
    unit = unit_seconds()
    x = torch.linspace(0, 1, 200, dtype=torch.float64)
    rows = []
    for t in (4, 16, 64):
        truth = channel(x, t)
        model = multitask_model(x, truth + 0.1 * torch.randn_like(truth), 3)
        result, seconds = timed(partial(gc.fit, model, progress=False))
        with torch.no_grad():
            posterior = model.eval()(x)
        error = gc.metrics.nmse_db(truth, posterior.mean)
        coverage = gc.metrics.coverage(truth, posterior.mean, posterior.stddev)
        rows.append(
            [t, f"{seconds / unit:.0f}", "yes" if result.converged else "no", f"{error:.1f}", f"{coverage:.0%}"]
        )
    print_table(["outputs", "`gc.fit` in U", "converged", "NMSE in dB", "95 %"], rows)


def wifi(folder: Path) -> None:
    """Estimate the later half of the packets from every sixth subcarrier, after learning on the earlier half."""
    data = np.load(folder / "fields" / "wifi_pilots.npz")
    packets = torch.from_numpy(data["y"]).to(torch.complex128).view(-1, 30)
    earlier, later = packets.tensor_split(2)
    hertz = torch.from_numpy(data["x"][:30, 1])
    numbers = torch.arange(30.0).double()
    is_pilot = numbers % 6 == 2
    table = gc.kernels.TabulatedKernel(earlier.mT @ earlier.conj() / len(earlier))
    rows = []
    for name, kernel, x in [
        ("`SpectralMixtureKernel(3)`", gc.kernels.SpectralMixtureKernel(3), hertz),
        ("`TabulatedKernel`", table, numbers),
    ]:
        model = gc.ComplexExactGP(x, earlier, gc.ComplexGaussianLikelihood(), kernel)
        gc.fit(model)
        if kernel is table:  # the table holds the earlier packets' noise already
            model.likelihood.noise = 1e-9 * earlier.abs().square().mean()
        model.set_train_data(x[is_pilot], later[:, is_pilot], strict=False)
        with torch.no_grad():
            estimate = model.eval()(x[~is_pilot]).mean
        rows.append([name, f"{gc.metrics.nmse_db(later[:, ~is_pilot], estimate):.1f}"])
    print_table(["kernel over the subcarriers", "NMSE in dB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder of measurements")
    args = parser.parse_args()
    one_thread()
    describe_machine()
    torch.manual_seed(0)
    if args.data:
        wifi(args.data)
    else:
        steps()
        fits()


if __name__ == "__main__":
    main()
