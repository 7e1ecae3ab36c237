"""Stock tools that assume real outputs work or are refused by name, and what each error advises works."""

import os
import re
import subprocess
import sys
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from cases import StockGP, close, log_likelihood, same_marginals
from every_model import KERNELS, Variational, data_for, noise
from gpytorch import likelihoods, variational
from torch.optim.optimizer import _global_optimizer_pre_hooks

import gpytorch_complex as gc
from gpytorch_complex._compat import stack_guards

X, Y, NEW = data_for("lines", 12, "cpu", torch.float32)
STANDARD = gc.ComplexMultivariateNormal(torch.zeros(3, dtype=torch.complex64), gc.kernels.SzegoKernel()(X[:3]))


@pytest.mark.parametrize("kind", ["Laplace", "StudentT", "Bernoulli", "Beta", "Gaussian"])
@pytest.mark.parametrize("is_training", [True, False])
@pytest.mark.parametrize("make", [lambda: STANDARD, lambda: Variational(X[:2], KERNELS["lines"]())(X[:3])])
def test_real_likelihoods(kind, is_training, make):
    likelihood = getattr(likelihoods, f"{kind}Likelihood")().train(is_training)
    for method in (likelihood.expected_log_prob, likelihood.log_marginal, lambda _, normal: likelihood(normal)):
        with pytest.raises(TypeError, match=f"{kind}Likelihood would.*PartwiseLikelihood"):
            method(torch.zeros(3), make())


def test_a_real_likelihood_works_on_the_parts():
    laplace = likelihoods.LaplaceLikelihood()
    scale = laplace.noise.item() ** 0.5
    found = gc.PartwiseLikelihood(laplace).expected_log_prob(torch.zeros(3), STANDARD)
    close(found / 2, np.full(3, -np.log(2 * scale) - np.pi**-0.5 / scale), 0.02)  # E|Re f| at variance 1/2


def test_a_users_likelihood_gets_complex_samples_or_is_refused():
    class Power(likelihoods.Likelihood):
        def forward(self, samples):
            return torch.distributions.Normal(samples.abs() ** 2, 1.0)

    with gpytorch.settings.num_likelihood_samples(4000):
        close(Power().eval()(STANDARD).mean.mean(0), np.ones(3), 0.06)
        with pytest.raises(TypeError, match="Power would"):  # in training GPyTorch draws the samples itself
            Power()(STANDARD)


def test_inducing_point_kernels():
    def inducing(base):
        return gpytorch.kernels.InducingPointKernel(base, X[:3].clone(), noise())

    real = gpytorch.kernels.ScaleKernel(inducing(gpytorch.kernels.RBFKernel()))
    around_ours = inducing(gc.kernels.SzegoKernel())
    for use in (
        lambda: gc.kernels.RealValuedKernel(real),
        lambda: gc.kernels.IndependentKernel(real),
        lambda: gc.kernels.BlockKernel(real),
        lambda: gc.ComplexExactGP(X, Y, noise(), around_ours),
        lambda: log_likelihood(StockGP(X, Y, noise(), around_ours)),
        lambda: StockGP(X, Y, noise(), around_ours).eval()(NEW),
    ):
        with pytest.raises(TypeError, match="InducingPointKernel.*ComplexSparseGP"):
            use()


@pytest.mark.parametrize(("kind", "name"), [("Cholesky", "variational_root"), ("Natural", "natural_mat")])
def test_a_stock_variational_distribution_states_the_batch_and_the_parametrisation(kind, name):
    values = getattr(variational, f"{kind}VariationalDistribution")(3, batch_shape=torch.Size([2]))
    model = torch.nn.Module()
    for strategy in (
        gc.ComplexVariationalStrategy(model, X[:3], values, False),
        gc.ComplexVariationalStrategy(model, X[:3], variational_distribution=values, learn_inducing_locations=False),
    ):
        assert getattr(strategy.values, name).shape[:3] == (2, 3, 3)
        assert not strategy.inducing_points.requires_grad
    assert list(map(id, values.parameters())) == list(map(id, strategy.variational_parameters()))
    with pytest.raises(TypeError, match="MeanFieldVariationalDistribution does not"):
        gc.ComplexVariationalStrategy(model, X[:3], variational.MeanFieldVariationalDistribution(3))


@pytest.mark.parametrize("wrapper", ["LMCVariationalStrategy", "IndependentMultitaskVariationalStrategy"])
def test_strategies_for_several_outputs(wrapper):
    model = Variational(X[:3], KERNELS["lines"](), batch_shape=[1])
    with pytest.raises(TypeError, match=f"{wrapper}.*IndexKernel"):
        model.variational_strategy = getattr(variational, wrapper)(model.variational_strategy, num_tasks=2)
        model(X)


def test_the_index_kernel_gives_a_variational_model_several_outputs():
    x, y, new = data_for("tasks", 12, "cpu", torch.float64)
    model = Variational(x, KERNELS["tasks"]()).double()
    model.variational_strategy.inducing.requires_grad_(False)
    gpytorch.mlls.VariationalELBO(noise(), model, 12).double()(model(x), y).backward()
    close(model(new).covariance, model.covar_module.covariance(new), 1e-6)  # it starts as the prior


def test_no_hook_is_put_on_torchs_optimisers():
    Variational(X[:3], KERNELS["lines"]())(X)
    assert not _global_optimizer_pre_hooks


def stock_product():
    return gpytorch.kernels.ScaleKernel(KERNELS["lines"]()) * gpytorch.kernels.ScaleKernel(gc.kernels.SzegoKernel())


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, gpytorch.kernels.ScaleKernel, gc.kernels.ScaleKernel])
def test_a_stock_product_is_the_complex_product_in_our_models(wrap):
    product = stock_product()
    found, expected = (
        gc.ComplexExactGP(X.double(), Y, noise(), wrap(kernel))
        for kernel in (product, gc.kernels.base.ProductKernel(*product.kernels))
    )
    close(log_likelihood(found), log_likelihood(expected))
    close(found(X).lazy_covariance_matrix.diagonal(), expected(X).lazy_covariance_matrix.diagonal())
    same_marginals(found.eval()(NEW), expected.eval()(NEW))
    assert gc.fit(found, restarts=1, max_iterations=5).log_marginal_likelihood > log_likelihood(expected)


def test_a_stock_product_is_refused_where_gpytorch_evaluates_it():
    for use in (
        lambda kernel: kernel(X, NEW).to_dense(),
        lambda kernel: kernel(X, diag=True),
        lambda kernel: kernel.forward(X, NEW),
        lambda kernel: kernel.forward(X, X),
        lambda kernel: StockGP(X, Y, noise(), kernel).eval()(NEW),
    ):
        with pytest.raises(TypeError, match="gc.kernels.ScaleKernel"):
            use(stock_product())


def test_the_other_roots_of_an_embedding_still_work():
    covariance = STANDARD.add_jitter(0.1).lazy_covariance_matrix.evaluate_kernel()
    close(covariance.root_decomposition("pivoted_cholesky").to_dense(), covariance.to_dense(), 1e-5)


ORDINARY = {
    "exact": lambda kernel: gc.ComplexExactGP(X, Y, noise(), kernel),
    "stock": lambda kernel: StockGP(X, Y, noise(), kernel),
    "sparse": lambda kernel: gc.ComplexSparseGP(X, Y, noise(), kernel, inducing_points=X[:3]),
    "multitask": lambda kernel: gc.ComplexMultitaskGP(X, Y[:, None], gc.MultitaskComplexGaussianLikelihood(1), kernel),
    "variational": lambda kernel: Variational(X[:3], kernel),
}


@pytest.mark.parametrize("kind", ORDINARY)
@pytest.mark.parametrize("scale", [gpytorch.kernels.ScaleKernel, gc.kernels.WidelyLinearKernel])
def test_an_ordinary_step_and_prediction_read_no_stack_frame(kind, scale, monkeypatch):
    monkeypatch.setattr(stack_guards, "_callers", None)
    model = ORDINARY[kind](scale(KERNELS["lines"]()))
    likelihood = getattr(model, "likelihood", noise())
    if kind == "variational":
        gpytorch.mlls.VariationalELBO(likelihood, model, 12)(model(X), Y).backward()
    else:
        log_likelihood(model).backward()
    measured = likelihood(model.eval()(NEW))
    assert all(each.isfinite().all() for each in (measured.mean, measured.variance, measured.sample()))


def test_only_one_module_reads_stack_frames():
    sources = Path(gc.__file__).parent.rglob("*.py")
    readers = [path.name for path in sources if re.search("_getframe|currentframe|f_back", path.read_text("utf-8"))]
    assert readers == ["stack_guards.py"]


def test_botorchs_observation_noise_and_default_acquisition():
    folder = Path(__file__).parent
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, [folder.parents[1], folder.parents[1] / "examples"])),
    }
    subprocess.run([sys.executable, folder / "botorch_habits.py"], env=environment, check=True)


def test_noise_on_a_two_output_prediction_is_otherwise_that_of_the_complex_value():
    model = StockGP(X, Y, noise(), KERNELS["lines"]()).eval()
    latent = model(NEW)
    added = model.likelihood(latent, NEW, noise=torch.ones(5)).variance - latent.variance
    close(added, np.full((5, 2), 0.5), 1e-6)
