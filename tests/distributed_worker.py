"""Run by torchrun: each process saves the gradient that it holds after one step on its half of a batch."""

import sys
from pathlib import Path

import torch
import torch.distributed as distributed
from distributed_training import DeepGP, simulate


def problem():
    torch.manual_seed(0)
    model = DeepGP(1000, num_inducing=8).double()
    for parameter in model.gp.variational_parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model, *simulate(32)


if __name__ == "__main__":
    distributed.init_process_group("gloo")
    rank = distributed.get_rank()
    model, x, y = problem()
    parallel = torch.nn.parallel.DistributedDataParallel(model)
    for _ in range(2):  # the second step fails if any parameter was left out of the first
        model.zero_grad()
        parallel(x.chunk(2)[rank], y.chunk(2)[rank]).backward()
    torch.save([parameter.grad for parameter in model.parameters()], Path(sys.argv[1]) / f"{rank}.pt")
    distributed.destroy_process_group()
