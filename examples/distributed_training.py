"""Minibatch training of a variational complex GP behind a neural network, on one process or many.

    python examples/distributed_training.py
    torchrun --standalone --nproc-per-node 2 examples/distributed_training.py

Across machines, give torchrun --nnodes and --rdzv-endpoint in place of --standalone.
"""

import argparse
import os

import gpytorch
import torch
import torch.distributed as distributed
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import gpytorch_complex as gc

NUM_TAPS = 3
NUM_FEATURES = 4
NOISE_STD = 0.05


class VariationalGP(gpytorch.models.ApproximateGP):
    """A variational complex GP on the network's features."""

    def __init__(self, inducing_points: Tensor) -> None:
        super().__init__(gc.ComplexVariationalStrategy(self, inducing_points))
        self.mean_module = gc.means.ComplexZeroMean()
        self.covar_module = gc.kernels.ScaleKernel(gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel()))

    def forward(self, x: Tensor) -> gc.ComplexMultivariateNormal:
        return gc.ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x))


class DeepGP(nn.Module):
    """A neural network in front of the GP.

    Its forward pass is the loss, because DistributedDataParallel must see every parameter's use.
    """

    def __init__(self, num_data: int, num_inducing: int = 64) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2 * NUM_TAPS, 32), nn.Tanh(), nn.Linear(32, NUM_FEATURES))
        self.gp = VariationalGP(torch.randn(num_inducing, NUM_FEATURES) / 2)
        self.elbo = gpytorch.mlls.VariationalELBO(gc.ComplexGaussianLikelihood(), self.gp, num_data)

    def predict(self, x: Tensor) -> gc.ComplexMultivariateNormal:
        return self.gp(self.network(torch.view_as_real(x).flatten(-2)))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return -self.elbo(self.predict(x), y)


def simulate(n: int) -> tuple[Tensor, Tensor]:
    """Return n random inputs, and the noisy output of a filter that is followed by a soft limiter."""
    x = torch.randn(n, NUM_TAPS, dtype=torch.complex128)
    filtered = x @ torch.tensor([0.8, 0.4j, -0.2], dtype=x.dtype)
    return x, filtered / (1 + filtered.abs().square()).sqrt() + NOISE_STD * torch.randn_like(filtered)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--points", type=int, default=20_000)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    args = parser.parse_args(arguments)
    rank = int(os.environ.get("RANK", 0))
    world_size = int(os.environ.get("WORLD_SIZE", 1))
    device = torch.device("cpu" if args.device == "cpu" else f"cuda:{os.environ.get('LOCAL_RANK', 0)}")

    torch.manual_seed(0)
    dataset = TensorDataset(*simulate(args.points))
    x_test, y_test = simulate(2000)
    model = loss_of = DeepGP(len(dataset)).to(device, torch.float64)
    if world_size > 1:
        distributed.init_process_group("gloo" if args.device == "cpu" else "nccl")
        loss_of = nn.parallel.DistributedDataParallel(model)
    sampler = DistributedSampler(dataset, world_size, rank)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for epoch in range(args.epochs):
        sampler.set_epoch(epoch)
        for x, y in DataLoader(dataset, batch_size=256 // world_size, sampler=sampler):
            optimiser.zero_grad()
            loss_of(x.to(device), y.to(device)).backward()
            optimiser.step()
        if rank == 0:
            with torch.no_grad():
                error = gc.metrics.nmse_db(y_test, model.predict(x_test.to(device)).mean)
            print(f"epoch {epoch + 1}: test NMSE {error:.1f} dB")
    if world_size > 1:
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
