"""Two measurements that a Gaussian likelihood gets wrong: one with impulsive noise, and one that has no phase."""

import argparse

import gpytorch
import torch
from torch import Tensor

import gpytorch_complex as gc


class Model(gpytorch.models.ApproximateGP):
    """A smooth function with a constant mean, whose posterior may be improper."""

    def __init__(self, inducing_points: Tensor) -> None:
        super().__init__(gc.ComplexVariationalStrategy(self, inducing_points, False, proper=False))
        self.mean_module = gc.means.ComplexConstantMean()
        self.covar_module = gc.kernels.ScaleKernel(gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel()))

    def forward(self, x: Tensor) -> gc.ComplexMultivariateNormal:
        return gc.ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x))


def fitted_mean(x: Tensor, y: Tensor, likelihood: gc.ComplexLikelihood, steps: int, constant: float = 0.0) -> Tensor:
    """Train a model whose mean starts at `constant`, and return its posterior mean at x."""
    model = Model(torch.linspace(0, 10, 16, dtype=torch.float64))
    model.mean_module.constant = constant
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(y)).double()
    optimiser = torch.optim.Adam(elbo.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (-elbo(model(x), y)).backward()
        optimiser.step()
        schedule.step()
    return model.eval()(x).mean.detach()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    args = parser.parse_args(arguments)

    torch.manual_seed(0)
    x = torch.linspace(0, 10, 200, dtype=torch.float64)
    truth = torch.exp(1j * x) * (1 - 0.8 * torch.exp(-((x - 5) ** 2) / 4))
    white = torch.randn_like(truth)

    is_impulse = torch.rand(len(x)) < 0.1
    y = truth + torch.where(is_impulse, 3.0, 0.05) * white
    for likelihood in (gc.ComplexStudentTLikelihood(), gc.ComplexGaussianLikelihood()):
        error = gc.metrics.nmse_db(truth, fitted_mean(x, y, likelihood, args.steps))
        print(f"impulses, {type(likelihood).__name__}: NMSE {error:.1f} dB")

    # Noise fills in the dip of a magnitude, and a Gaussian likelihood takes that for signal.
    y = (truth + 0.4 * white).abs()
    for likelihood in (gc.MagnitudeLikelihood(), gc.ComplexGaussianLikelihood()):
        # At f = 0 every phase is as good as any other, so training must start away from it.
        size = fitted_mean(x, y, likelihood, args.steps, constant=y.mean().item()).abs()
        error = gc.metrics.nmse_db(truth.abs(), size)
        print(f"magnitudes, {type(likelihood).__name__}: NMSE {error:.1f} dB, dip {size.min():.2f} for a true 0.20")


if __name__ == "__main__":
    main()
