"""Stock tools that assume real outputs are refused by name, and what each error advises works."""

import gpytorch
import numpy as np
import pytest
import torch
from cases import StockGP, close, log_likelihood
from every_model import KERNELS, Variational, data_for, noise
from gpytorch import likelihoods, variational

import gpytorch_complex as gc

X, Y, NEW = data_for("lines", 12, "cpu", torch.float32)
STANDARD = gc.ComplexMultivariateNormal(torch.zeros(3, dtype=torch.complex64), gc.kernels.SzegoKernel()(X[:3]))


@pytest.mark.parametrize("kind", ["Laplace", "StudentT", "Bernoulli", "Beta", "Gaussian"])
@pytest.mark.parametrize("is_training", [True, False])
def test_real_likelihoods(kind, is_training):
    likelihood = getattr(likelihoods, f"{kind}Likelihood")().train(is_training)
    for method in (likelihood.expected_log_prob, likelihood.log_marginal, lambda _, normal: likelihood(normal)):
        with pytest.raises(TypeError, match=f"{kind}Likelihood would.*to_multitask"):
            method(torch.zeros(3), STANDARD)


def test_a_real_likelihood_works_on_the_parts():
    laplace = likelihoods.LaplaceLikelihood()
    scale = laplace.noise.item() ** 0.5
    found = laplace.expected_log_prob(torch.zeros(3, 2), STANDARD.to_multitask())
    close(found, np.full((3, 2), -np.log(2 * scale) - np.pi**-0.5 / scale), 0.02)  # E|Re f| at variance 1/2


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


def test_the_stock_order_of_a_strategys_arguments():
    values = variational.CholeskyVariationalDistribution(3)
    model = torch.nn.Module()
    for args, kwargs in [
        ([values], {}),
        ([values], {"learn_inducing_locations": True}),
        ([], {"variational_distribution": values}),
    ]:
        with pytest.raises(TypeError, match="leave variational_distribution out"):
            gc.ComplexVariationalStrategy(model, X[:3], *args, **kwargs)


@pytest.mark.parametrize("wrapper", ["LMCVariationalStrategy", "IndependentMultitaskVariationalStrategy"])
def test_strategies_for_several_outputs(wrapper):
    model = Variational(X[:3], KERNELS["lines"]())
    with pytest.raises(TypeError, match=f"{wrapper}.*IndexKernel"):
        model.variational_strategy = getattr(variational, wrapper)(model.variational_strategy, num_tasks=2)
        model(X)


def test_the_index_kernel_gives_a_variational_model_several_outputs():
    x, y, new = data_for("tasks", 12, "cpu", torch.float64)
    model = Variational(x, KERNELS["tasks"]()).double()
    model.variational_strategy.inducing.requires_grad_(False)
    gpytorch.mlls.VariationalELBO(noise(), model, 12).double()(model(x), y).backward()
    close(model(new).covariance, model.covar_module.covariance(new), 1e-6)  # it starts as the prior


@pytest.mark.parametrize("collect", [iter, list])
def test_natural_gradients_are_stopped_before_their_step(collect):
    model = Variational(X[:3], KERNELS["lines"]())
    optimiser = gpytorch.optim.NGD(collect(model.variational_parameters()), num_data=12)
    gpytorch.mlls.VariationalELBO(noise(), model, 12)(model(X), Y).backward()
    with pytest.raises(TypeError, match="NGD.*Adam"):
        optimiser.step()
    assert not model.variational_strategy.variational_distribution.mean.any()
    unrelated = torch.nn.Parameter(torch.ones(1))
    unrelated.sum().backward()
    gpytorch.optim.NGD([unrelated], num_data=1).step()
    assert unrelated.item() == pytest.approx(0.9)
