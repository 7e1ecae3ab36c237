"""The kernels that a GPU would launch and the host's waits for it, counted on the tests' simulated device."""

import argparse
from collections import Counter
from collections.abc import Callable

import gpytorch
import torch
from measuring import print_table
from simulated_device import DEVICE, Tally, counting

import gpytorch_complex as gc
from gpytorch_complex import kernels


class StockGP(gpytorch.models.ExactGP):
    """GPyTorch's own exact GP, on the real part alone."""

    def __init__(self, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(x, y.real.contiguous(), gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def rbf() -> kernels.ComplexKernel:
    return kernels.ScaleKernel(kernels.RealValuedKernel(gpytorch.kernels.RBFKernel()))


def sweep() -> kernels.ComplexKernel:
    return kernels.DelayedKernel(kernels.SzegoKernel() + kernels.ResonanceKernel(2))


KERNELS = {
    "dense: RBF": rbf,
    "dense: three lines": lambda: kernels.SpectralMixtureKernel(3),
    "dense: convolution": kernels.ConvolutionKernel,
    "dense: improper": lambda: kernels.WidelyLinearKernel(kernels.LogInputKernel(rbf()) + sweep()),
    "low rank: a delayed sweep": sweep,
    "state space: two lines": lambda: kernels.SpectralMixtureKernel(2, nu=1.5),
}


def model_of(kernel: Callable | None, n: int) -> gpytorch.models.ExactGP:
    """Return a model of n points on the simulated device. If the kernel is None, it is GPyTorch's own."""
    x = torch.linspace(1, 5, n, dtype=torch.float64)
    y = torch.exp(2j * x)
    if kernel is None:
        return StockGP(x, y).to(DEVICE, torch.float64)
    likelihood = gc.ComplexGaussianLikelihood().initialize(noise=0.01)
    return gc.ComplexExactGP(x, y, likelihood, kernel(), gc.means.ComplexConstantMean()).to(DEVICE)


def second_call(work: Callable[[], object]) -> Tally:
    """Return the counts for a second call, once the first has filled any cache."""
    work()
    with counting() as tally:
        work()
    return tally


def training_step(model: gpytorch.models.ExactGP) -> Tally:
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return second_call(lambda: mll(model(*model.train_inputs), model.train_targets).backward())


@torch.no_grad()
def prediction(model: gpytorch.Module, x: torch.Tensor) -> Tally:
    """Return the counts for the mean and the variance of new measurements."""

    def predict() -> object:
        measured = model.likelihood(model.eval()(x))
        return measured.mean, measured.variance

    return second_call(predict)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--places", action="store_true", help="say where each wait is")
    shows_places = parser.parse_args().places
    rows = []
    for name, kernel in {"stock GPyTorch, real RBF": None, **KERNELS}.items():
        small = model_of(kernel, 600)
        with gpytorch.settings.max_cholesky_size(10**6):  # or the stock model would turn to conjugate gradients
            tallies = [training_step(small), training_step(model_of(kernel, 3000))]
        tallies.append(prediction(small, small.train_inputs[0][:100] + 1e-3))
        rows.append([name, *(f"{tally.kernels:,} / {len(tally.waits)}" for tally in tallies)])
        if shows_places:
            print(name, *(dict(Counter(tally.waits)) for tally in tallies), sep="\n    ")
    with gc.iterative_solvers():
        tallies = [training_step(model_of(KERNELS["dense: convolution"], n)) for n in (600, 3000)]
        small = model_of(KERNELS["dense: convolution"], 600)
        tallies.append(prediction(small, small.train_inputs[0][:100] + 1e-3))
    rows.append(["iterative: convolution", *(f"{tally.kernels:,} / {len(tally.waits)}" for tally in tallies)])
    print_table(["kernels / waits", "step, n = 600", "step, n = 3,000", "prediction"], rows)


if __name__ == "__main__":
    main()
