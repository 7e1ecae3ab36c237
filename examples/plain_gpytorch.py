"""A model written as any GPyTorch model is, trained by the stock marginal likelihood in an Adam loop."""

import argparse

import gpytorch
import torch
from torch import Tensor

import gpytorch_complex as gc


class Model(gc.ComplexExactGP):
    """An exact GP with a constant mean and the paper's convolution kernel."""

    def __init__(self, x: Tensor, y: Tensor, likelihood: gc.ComplexGaussianLikelihood) -> None:
        super().__init__(x, y, likelihood)
        self.mean_module = gc.means.ComplexConstantMean()
        self.covar_module = gc.kernels.ConvolutionKernel(num_dims=1)

    def forward(self, x: Tensor) -> gc.ComplexMultivariateNormal:
        return gc.ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="such as cpu or cuda")
    parser.add_argument("--steps", type=int, default=150)
    args = parser.parse_args(arguments)
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device; use --device cpu")

    torch.manual_seed(0)
    x = torch.linspace(0, 10, 100, dtype=torch.float64, device=args.device)
    y = torch.exp(2j * x) + 0.1 * torch.randn_like(x, dtype=torch.complex128)
    likelihood = gc.ComplexGaussianLikelihood()
    model = Model(x, y, likelihood)  # it takes the data's device and precision

    mll = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    for step in range(args.steps):
        optimiser.zero_grad()
        loss = -mll(model(x), y)
        loss.backward()
        optimiser.step()
        if step % 25 == 0:
            print(f"step {step:3}: loss {loss.item():6.3f}, noise {likelihood.noise.item():.4f}")

    model.eval()
    x_new = x[:-1] + 0.05
    with torch.no_grad():
        print(f"test NMSE {gc.metrics.nmse_db(torch.exp(2j * x_new), model(x_new).mean):.1f} dB")


if __name__ == "__main__":
    main()
