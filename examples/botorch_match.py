"""Bayesian optimisation with BoTorch: tune an L-network until it matches a load. Needs `pip install botorch`.

The model learns the complex S11, which is smooth, and |S11|^2 is taken from its draws.
"""

import argparse

import gpytorch
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models.gpytorch import GPyTorchModel
from botorch.optim import optimize_acqf

import gpytorch_complex as gc

LOAD = 20 - 15j
UNIT_SQUARE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def reflection(design: torch.Tensor) -> torch.Tensor:
    """Return S11 for a series reactance of 0 to 80 ohms and a shunt susceptance of 0 to 50 mS.

    Put your own solver here.
    """
    admittance = 1 / (LOAD + 80j * design[..., 0]) + 0.05j * design[..., 1]
    return (1 - 50 * admittance) / (1 + 50 * admittance)


class Surrogate(gpytorch.models.ExactGP, GPyTorchModel):
    """A GP of the complex S11, which BoTorch sees as a model with the two outputs Re and Im."""

    _num_outputs = 2
    _supports_cache_root = False  # that shortcut of BoTorch's assumes independent outputs, and Re and Im are not

    def __init__(self, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(x, torch.view_as_real(y), gc.ComplexGaussianLikelihood())
        matern = gpytorch.kernels.MaternKernel(ard_num_dims=2)
        self.covar_module = gc.kernels.ScaleKernel(gc.kernels.RealValuedKernel(matern))
        self.to(x)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultitaskMultivariateNormal:
        return gpytorch.distributions.MultitaskMultivariateNormal(x.new_zeros(*x.shape[:-1], 2), self.covar_module(x))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=8, help="designs to try after six spread over the square")
    args = parser.parse_args(arguments)
    torch.manual_seed(0)
    x = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(6, dtype=torch.float64)
    match = GenericMCObjective(lambda parts, X=None: -parts.square().sum(-1))
    for step in range(args.steps + 1):
        y = reflection(x)
        print(f"{len(x):2} designs: the best has |S11| = {20 * y.abs().min().log10():.1f} dB")
        if step < args.steps:
            model = Surrogate(x, y)
            gc.fit(model, restarts=1, tolerance=1e-2)
            improvement = qLogExpectedImprovement(model, best_f=-y.abs().square().min(), objective=match)
            design, _ = optimize_acqf(improvement, UNIT_SQUARE, q=1, num_restarts=2, raw_samples=128)
            x = torch.cat([x, design])


if __name__ == "__main__":
    main()
