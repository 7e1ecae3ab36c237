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
from linear_operator.utils.errors import NotPSDError

import gpytorch_complex as gc

ROOT = Path(__file__).parents[2]
X, Y = data(40)


class Model(gpytorch.models.ApproximateGP):
    def __init__(self, form, inducing_points, **options):
        super().__init__(gc.ComplexVariationalStrategy(self, inducing_points, False, form != "improper", **options))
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


def take_a_natural_step(model, likelihood, y, size=1.0):
    optimiser = gpytorch.optim.NGD(model.variational_parameters(), num_data=40, lr=size)
    optimiser.zero_grad()
    (-gpytorch.mlls.VariationalELBO(likelihood, model, 40)(model(X), y).sum()).backward()
    optimiser.step()


@each_form
def test_one_natural_step_reaches_the_collapsed_posterior_from_anywhere(form):
    model = Model(form, X[:5], natural=True)
    sparse = gc.ComplexSparseGP(X, Y, likelihood_of(), kernel_of(form), inducing_points=X[:5])
    take_a_natural_step(model, likelihood_of(1.0), 1j * Y.flip(0), 0.3)
    take_a_natural_step(model, likelihood_of(), Y)
    close(40 * gpytorch.mlls.VariationalELBO(likelihood_of(), model, 40)(model(X), Y), log_likelihood(sparse))
    same_marginals(model.eval()(X[20:]), sparse.eval()(X[20:]))


@each_form
@pytest.mark.parametrize("has_own_points", [False, True])
def test_each_item_of_a_batch_reaches_its_own_posterior(form, has_own_points):
    points = torch.stack([X[:5], X[5:10] if has_own_points else X[:5]])
    model = Model(form, points if has_own_points else X[:5], batch_shape=[2], natural=True)
    model.covar_module = gc.kernels.ScaleKernel(kernel_of(form), batch_shape=[2]).double()
    model.covar_module.outputscale = [1.0, 3.0]
    targets = torch.stack([Y, Y.conj()])
    take_a_natural_step(
        model, gc.ComplexGaussianLikelihood(batch_shape=[2]).double().initialize(noise=[0.1, 0.3]), targets
    )
    assert model.variational_strategy.kl_divergence().shape == (2,)
    for i, noise in enumerate([0.1, 0.3]):
        kernel = gc.kernels.ScaleKernel(kernel_of(form)).double().initialize(outputscale=1.0 + 2 * i)
        sparse = gc.ComplexSparseGP(X, targets[i], likelihood_of(noise), kernel, inducing_points=points[i])
        same_marginals(model.eval()(X[20:])[i], sparse.eval()(X[20:]))


@each_form
def test_a_batch_of_ordinary_parameters_is_its_items(form):
    batch = Model(form, X[:5], batch_shape=[2])
    single = Model(form, X[:5])
    for of_batch, of_single in zip(batch.variational_parameters(), single.variational_parameters(), strict=True):
        of_batch.data += 0.1 * torch.randn_like(of_batch)
        of_single.data = of_batch.data[1]
    same_marginals(batch(X)[1], single(X))
    close(batch.variational_strategy.kl_divergence()[1], single.variational_strategy.kl_divergence())


@pytest.mark.parametrize("x", [X, X.expand(2, -1, -1)])
def test_a_batched_kernel_may_not_share_one_distribution(x):
    model = Model("real", X[:5])
    assert model(x).batch_shape == x.shape[:-2]  # a batch of inputs to one function is fine
    model.covar_module = gc.kernels.ScaleKernel(kernel_of("real"), batch_shape=[2]).double()
    with pytest.raises(ValueError, match=r"batch_shape=\[2\]"):
        model(x)


def test_natural_parameters_that_have_diverged_say_so():
    model = Model("complex", X[:5], natural=True)
    take_a_natural_step(model, likelihood_of(), Y, -1.0)
    with pytest.raises(NotPSDError, match="NGD"):
        model(X)


@pytest.mark.parametrize("m", [3, 4])
def test_a_stock_strategy_is_refused_by_name(m):
    class Stock(Model):
        def __init__(self):
            values = gpytorch.variational.CholeskyVariationalDistribution(m)
            gpytorch.models.ApproximateGP.__init__(
                self, gpytorch.variational.VariationalStrategy(self, X[:m].real, values)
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
