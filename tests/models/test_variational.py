"""The variational strategy, on one process and on two."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import distributed_worker
import gpytorch
import pytest
import torch
from cases import close, data, each_form, kernel_of, likelihood_of, log_likelihood, same_marginals

import gpytorch_complex as gc

ROOT = Path(__file__).parents[2]
X, Y = data(40)


class Model(gpytorch.models.ApproximateGP):
    def __init__(self, form, inducing_points):
        super().__init__(gc.ComplexVariationalStrategy(self, inducing_points, False, proper=form != "improper"))
        self.covar_module = kernel_of(form)

    def forward(self, x):
        return gc.ComplexMultivariateNormal(gc.means.ComplexZeroMean()(x), self.covar_module(x))


@each_form
def test_the_best_stock_elbo_is_the_collapsed_bound(form):
    model = Model(form, X[:5])
    elbo = gpytorch.mlls.VariationalELBO(likelihood_of(), model, 40)
    optimiser = torch.optim.LBFGS(
        model.variational_parameters(), max_iter=200, tolerance_change=1e-13, line_search_fn="strong_wolfe"
    )

    def loss():
        optimiser.zero_grad()
        value = -elbo(model(X), Y)
        value.backward()
        return value

    optimiser.step(loss)
    sparse = gc.ComplexSparseGP(X, Y, likelihood_of(), kernel_of(form), inducing_points=X[:5])
    close(-40 * loss(), log_likelihood(sparse))
    close(sum(elbo(model(x), y) for x, y in zip(X.split(10), Y.split(10), strict=True)) / 4, -loss())
    same_marginals(model.eval()(X[20:]), sparse.eval()(X[20:]), 1e-4)
    prior = gc.ComplexMultivariateNormal.from_covariance(Y[:5] * 0, torch.eye(5, dtype=torch.float64))
    strategy = model.variational_strategy
    close(strategy.kl_divergence(), torch.distributions.kl_divergence(strategy.variational_distribution, prior))


def test_a_stock_strategy_is_refused_by_name():
    class Stock(Model):
        def __init__(self):
            values = gpytorch.variational.CholeskyVariationalDistribution(4)
            gpytorch.models.ApproximateGP.__init__(
                self, gpytorch.variational.VariationalStrategy(self, X[:4].real, values)
            )
            self.covar_module = kernel_of("real")

    with pytest.raises(TypeError, match="ComplexVariationalStrategy"):
        Stock().double()(X.real)


def test_two_processes_give_the_gradient_of_the_joined_batch(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "examples")])}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    command = [*launch, f"--master-port={port}", distributed_worker.__file__, str(tmp_path)]
    subprocess.run(command, env=environment, check=True, timeout=180)
    model, x, y = distributed_worker.problem()
    model(x, y).backward()
    for rank in range(2):
        for grad, parameter in zip(torch.load(tmp_path / f"{rank}.pt"), model.parameters(), strict=True):
            close(grad, parameter.grad)
