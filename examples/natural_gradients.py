"""A batch of three functions with 20,000 samples each, trained on minibatches.

Natural gradients train the variational distributions, and Adam trains the kernel and the noise.
"""

import argparse

import gpytorch
import torch
from torch import Tensor

import gpytorch_complex as gc

RATES = torch.tensor([[1.0], [-2.0], [0.0]], dtype=torch.float64)
MINIBATCH = 256


class Model(gpytorch.models.ApproximateGP):
    """Independent functions that share their inducing inputs. Each has its own kernel and variational distribution."""

    def __init__(self, inducing_points: Tensor, num_functions: int) -> None:
        batch = [num_functions]
        super().__init__(gc.ComplexVariationalStrategy(self, inducing_points, False, batch_shape=batch, natural=True))
        self.mean_module = gc.means.ComplexZeroMean()
        self.covar_module = gc.kernels.SpectralMixtureKernel(1, batch_shape=batch)

    def forward(self, x: Tensor) -> gc.ComplexMultivariateNormal:
        return gc.ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x))


def signals(x: Tensor) -> Tensor:
    """Return three carriers whose phases wander, (3, n)."""
    return torch.exp(1j * RATES * x + 1j * x.sin())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    args = parser.parse_args(arguments)

    torch.manual_seed(0)
    x = 10 * torch.rand(20_000, dtype=torch.float64)
    y = signals(x) + 0.3 * torch.randn(3, len(x), dtype=torch.complex128)
    model = Model(torch.linspace(0, 10, 50, dtype=torch.float64), 3).double()
    likelihood = gc.ComplexGaussianLikelihood(batch_shape=[3]).double()

    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(x))
    natural = gpytorch.optim.NGD(model.variational_parameters(), num_data=len(x), lr=0.1)
    adam = torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], lr=0.05)
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(each, args.steps) for each in (natural, adam)]
    for _ in range(args.steps):
        rows = torch.randint(len(x), [MINIBATCH])
        natural.zero_grad()
        adam.zero_grad()
        (-elbo(model(x[rows]), y[:, rows]).sum()).backward()
        natural.step()
        adam.step()
        for schedule in schedules:
            schedule.step()

    x_new = torch.linspace(0, 10, 500, dtype=torch.float64)
    with torch.no_grad():
        means = model.eval()(x_new).mean
    for truth, mean, noise in zip(signals(x_new), means, likelihood.noise.flatten().tolist(), strict=True):
        print(f"NMSE {gc.metrics.nmse_db(truth, mean):.1f} dB, noise deviation {noise**0.5:.2f}")


if __name__ == "__main__":
    main()
