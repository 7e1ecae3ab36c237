"""What GPyTorch's and torch's users do every day."""

import copy
import pickle

import gpytorch
import numpy as np
import pyro
import pytest
import reference
import torch
from cases import (
    FORMS,
    StockGP,
    close,
    data,
    each_form,
    kernel_of,
    likelihood_of,
    log_likelihood,
    rbf,
    same_marginals,
)
from gpytorch import kernels as stock
from gpytorch.priors import GammaPrior, LogNormalPrior
from pyro.infer.mcmc.util import initialize_model

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.operators import blockwise

X = torch.linspace(0, 5, 20, dtype=torch.float64)
Y = torch.exp(-2j * X)
NEW = X[:7] + 0.1
Z, W = data(10)
Fixed = gc.FixedNoiseComplexGaussianLikelihood


def exact(kernel=None, y=Y, likelihood=None):
    return gc.ComplexExactGP(X, y, likelihood or likelihood_of(), kernel or kernels.SzegoKernel())


def assert_derivative(function, at):
    at = torch.tensor(at, dtype=torch.float64, requires_grad=True)
    for _ in range(2):  # a cached graph would fail the second time
        [grad] = torch.autograd.grad(function(at), at)
    close(grad, (function(at + 1e-5) - function(at - 1e-5)) / 2e-5, 1e-5)


# Complex parameters


class Pole(kernels.ComplexKernel):
    def __init__(self):
        super().__init__()
        self.pole = torch.nn.Parameter(torch.tensor(2 + 0.5j))
        self.register_buffer("gain", torch.tensor(1 + 2j))

    def formula(self, x1, x2):
        return self.gain.abs() / (x1 - self.pole) / (x2.mT - self.pole).conj()


def test_complex_parameters_buffers_and_layers_keep_their_imaginary_parts(tmp_path):
    model = exact(Pole())
    layer = torch.nn.Linear(1, 1, dtype=torch.complex64)
    weight = layer.weight.detach().clone()
    model.layer = layer
    model.set_train_data(X[:9], Y[:9], strict=False)
    gc.save(model, tmp_path / "model.pt")
    for convert, dtype in [
        (lambda m: m, torch.complex128),
        (lambda m: m.float(), torch.complex64),
        (lambda m: m.to(torch.float64), torch.complex128),
        (lambda m: gc.load(tmp_path / "model.pt", classes=[Pole]), torch.complex128),
    ]:
        model = convert(model)
        values = model.covar_module.pole, model.covar_module.gain, model.layer.weight
        assert [(v.item(), v.dtype) for v in values] == [(v, dtype) for v in (2 + 0.5j, 1 + 2j, weight.item())]
    for learner in (gc.OnlineGP(Pole(), likelihood_of()), gc.adaptive.NCKLMS(Pole())):
        learner.update(X, Y)
        assert 2 + 0.5j in [parameter.item() for parameter in learner.parameters()]


def test_a_complex_parameter_is_fitted():
    y = 1 / (X - 2.4 - 0.3j) + 1e-3 * torch.randn_like(Y)
    model = exact(Pole(), y)
    gc.fit(model)
    close(model.covar_module.pole, 2.4 + 0.3j, 1e-3)
    close(gc.ComplexGPRegressor(stock.ScaleKernel(Pole())).fit(X, y).kernel_.base_kernel.pole, 2.4 + 0.3j, 1e-3)


# Products, and several inputs


@pytest.mark.parametrize("other", FORMS)
@each_form
@pytest.mark.parametrize("lazy", [True, False])
def test_the_product_of_covariances_is_that_of_the_product_kernel(form, other, lazy):
    a = kernel_of(form)
    b = kernel_of(other)
    with gpytorch.settings.lazily_evaluate_kernels(lazy):
        for inputs in ((Z,), (Z, Z[:3])):
            expected = (a * b)(*inputs).to_dense()
            close(a(*inputs).mul(b(*inputs)).to_dense(), expected)
            close((a(*inputs) * b(*inputs).evaluate_kernel()).to_dense(), expected)
        close((a(Z) * b(Z)).diagonal(), (a * b)(Z, diag=True))


def test_products_with_stock_operators():
    a = kernel_of("improper")
    scaled = stock.ScaleKernel(kernel_of("complex")).double()
    for product in (a(Z).mul(scaled(Z)), scaled(Z) * a(Z)):
        close(product.to_dense(), (a * scaled)(Z).to_dense())
    real = stock.RBFKernel().double()(X[:10])
    k, p = (m * real.to_dense() for m in (a.covariance(Z), a.pseudo_covariance(Z)))
    close(a(Z).mul(real).to_dense(), reference.embed(k.detach().numpy(), p.detach().numpy()))
    with pytest.raises(TypeError, match="on the left"):
        scaled(Z).mul(a(Z))


class TwoInputs(gc.ComplexExactGP):
    def __init__(self, inputs, y):
        super().__init__(inputs, y, likelihood_of())
        self.signal = kernels.SpectralMixtureKernel(1)
        self.task = rbf()

    def forward(self, x, task):
        return gc.ComplexMultivariateNormal(0j * x[..., 0], self.signal(x).mul(self.task(task)))


def test_a_model_takes_several_inputs():
    task = torch.arange(20) % 2
    two = TwoInputs((X, task), Y + 0.05 * torch.randn_like(Y))
    assert two.train_inputs[1].dtype == torch.long
    gc.fit(two, restarts=1)
    close(two.signal.frequencies.squeeze(), -1 / np.pi, 0.02)
    signal, tie = copy.deepcopy([two.signal, two.task])
    signal.active_dims = torch.tensor([0])
    tie.active_dims = torch.tensor([1])
    one = gc.ComplexExactGP(torch.stack([X, task], 1), two.train_targets, two.likelihood, signal * tie)
    close(log_likelihood(two), log_likelihood(one))
    expected = one.eval()(torch.stack([NEW, task[:7]], 1))
    same_marginals(two.eval()(NEW, task[:7]), expected, 1e-6)
    two.set_train_data([X[:15], task[:15]], one.train_targets[:15], strict=False)
    same_marginals(two.get_fantasy_model([X[15:], task[15:]], one.train_targets[15:])(NEW, task[:7]), expected, 1e-6)
    with pytest.raises(TypeError, match="trained on 2 inputs"):
        two(NEW)
    with pytest.raises(TypeError, match="forward does not take"):
        gc.ComplexExactGP((X, X), Y, likelihood_of(), rbf())


# Gradients and priors


def kernels_with_priors():
    def szego():
        return kernels.SzegoKernel(decay_prior=LogNormalPrior(0.0, 1.0))

    def real():
        return kernels.RealValuedKernel(stock.MaternKernel(lengthscale_prior=LogNormalPrior(0.0, 1.0)))

    return [szego(), real(), szego() + rbf(), real() * kernels.SzegoKernel(), stock.AdditiveKernel(real(), rbf())]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("kernel", kernels_with_priors())
def test_pyro_sees_the_gradient_of_the_likelihood(kernel, sparse, monkeypatch):
    monkeypatch.setattr(blockwise, "BLOCK_ENTRIES", 100)
    model = gc.ComplexSparseGP(X, Y, likelihood_of(), kernel, inducing_points=X[::3]) if sparse else exact(kernel)

    def program():
        sampled = model.pyro_sample_from_prior()
        pyro.factor("y", sampled.likelihood(sampled(X)).log_prob(Y))

    start, potential, *_ = initialize_model(program)
    [(name, value)] = start.items()
    assert_derivative(lambda at: potential({name: at.expand(value.shape)}), 0.1)


@pytest.mark.parametrize("kernel", kernels_with_priors())
def test_pyros_samples_load_as_a_batch(kernel):
    model = exact(kernel)
    [(name, module, _, closure, setter)] = model.named_priors()
    samples = torch.stack([closure(module).detach() * factor for factor in (0.5, 1, 2)])
    singles = []
    for sample in samples:
        setter(module, sample)
        singles.append((log_likelihood(model), model.eval()(NEW)))
    model.pyro_load_from_samples({name: samples})
    close(log_likelihood(model), torch.stack([value for value, _ in singles]))
    for i, (_, expected) in enumerate(singles):
        same_marginals(model.eval()(NEW)[i], expected)


def test_a_sparse_model_passes_gradients_to_its_data():
    model = gc.ComplexSparseGP(X, Y, likelihood_of(), kernels.SzegoKernel(), inducing_points=X[::3], chunk_size=8)

    def changed(x, y):
        model.set_train_data(x, y)
        return model

    assert_derivative(lambda s: log_likelihood(changed(s * X, Y)), 1.0)
    assert_derivative(lambda s: log_likelihood(changed(X, Y + s)), 0.3)
    assert_derivative(lambda s: changed(s * X, s * Y).eval()(NEW).mean.real.sum(), 1.0)


def test_a_fantasy_passes_gradients_to_its_location_and_target():
    model = exact().eval()
    pairs = StockGP(X, Y, likelihood_of(), kernels.SzegoKernel().double()).eval()
    pairs(NEW)
    assert_derivative(lambda at: model.get_fantasy_model(at[None], Y[:1])(NEW).variance.sum(), 1.2)
    assert_derivative(lambda at: model.get_fantasy_model(X[:1] + 0.2, at[None])(NEW).mean.real.sum(), 1.2)
    assert_derivative(lambda at: pairs.get_fantasy_model(at[None], torch.view_as_real(Y[:1]))(NEW).mean.sum(), 1.2)


@pytest.mark.parametrize("batch", [(2,), (3,), (3, 2)])
def test_a_shared_prior_counts_whole_in_each_batch_entry(batch):
    kernel = kernels.SpectralMixtureKernel(2, weights_prior=GammaPrior(2.0, 3.0)).initialize(weights=[0.1, 3.0])
    kernel = kernel + kernels.RealValuedKernel(stock.RBFKernel(lengthscale_prior=GammaPrior(2.0, 3.0)))
    close(log_likelihood(exact(kernel, Y.expand(*batch, -1))), log_likelihood(exact(kernel)).expand(batch))


@pytest.mark.parametrize("nu", [1.5, 2.5])
@pytest.mark.parametrize("num_columns", [1, 2])
def test_matern_has_second_derivatives_even_at_equal_points(nu, num_columns):
    kernel = kernels.RealValuedKernel(stock.MaternKernel(nu)).double()
    x = Z.real[:3, :num_columns]
    assert torch.autograd.gradgradcheck(lambda at: kernel.covariance(at, x).real, (x + 0.05).requires_grad_())
    hessian = torch.autograd.functional.hessian(lambda at: kernel.covariance(at[None], x[:1]).real.sum(), x[0])
    close(hessian, -nu / (nu - 1) / kernel.base_kernel.lengthscale**2 * torch.eye(num_columns))


# The cache


@pytest.mark.parametrize(
    "change",
    [
        lambda k: setattr(k[0], "base_kernel", stock.RBFKernel().double()),
        lambda k: setattr(k[0].base_kernel, "nu", 0.5),
        lambda k: setattr(k[1], "convention", "physics"),
        lambda k: setattr(k[1], "real_impulse_response", True),
        lambda k: setattr(k[2], "nu", 1.5),
    ],
)
def test_a_changed_kernel_is_noticed(change):
    kernel = kernels.RealValuedKernel(stock.MaternKernel()) + kernels.SzegoKernel() + kernels.SpectralMixtureKernel()
    model = exact(kernel).eval()
    stream = gc.OnlineGP(kernel, likelihood_of())
    model(NEW), stream.update(X, Y)
    change(kernel.kernels)
    same_marginals(model(NEW), copy.deepcopy(model)(NEW))
    with pytest.raises(RuntimeError, match="mid-stream"):
        stream(NEW)


def test_a_kernels_own_counter_is_no_change():
    class Counting(kernels.SzegoKernel):
        calls = 0

        def formula(self, x1, x2):
            self.calls += 1
            return super().formula(x1, x2)

    stream = gc.OnlineGP(Counting(), likelihood_of())
    predictions = torch.cat([stream.update(x, y) for x, y in zip(X.split(5), Y.split(5), strict=True)])
    close(predictions, exact().one_step_ahead().mean)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda model: model,
        lambda model: model.get_fantasy_model(NEW[:1] + 1, Y[:1]),
    ],
)
def test_inference_mode_leaves_a_model_usable(prepare):
    model = exact().eval()
    stream = gc.OnlineGP(kernels.SzegoKernel(), likelihood_of(), 5)
    pairs = StockGP(X, Y, likelihood_of(), kernels.SzegoKernel().double()).eval()
    with torch.inference_mode():
        stream.update(X, Y)
        models = prepare(model), stream, pairs
        first = [each(NEW).mean for each in models]
    for each, expected in zip(models, first, strict=True):
        posterior = each(NEW.clone().requires_grad_())
        (posterior.mean.abs().sum() + posterior.variance.sum()).backward()
        close(posterior.mean, expected.clone())


# Noise, and stock routines


@pytest.mark.parametrize("old", [0.1, [0.1] * 15])
@pytest.mark.parametrize("new", [0.25, [0.25] * 5])
def test_one_noise_stands_for_all_old_or_new_points(old, new):
    expected = exact(likelihood=Fixed([0.1] * 15 + [0.25] * 5)).eval()(NEW)
    model = gc.ComplexExactGP(X[:15], Y[:15], Fixed(old), kernels.SzegoKernel())
    same_marginals(model.get_fantasy_model(X[15:], Y[15:], noise=new)(NEW), expected)
    pairs = StockGP(X[:15], Y[:15], Fixed(old), kernels.SzegoKernel().double()).eval()
    pairs(NEW)
    close(pairs.get_fantasy_model(X[15:], torch.view_as_real(Y[15:]), noise=new)(NEW).loc, expected.loc)


def test_noise_covar_reaches_the_noise():
    model = exact().initialize(**{"likelihood.noise_covar.noise": 0.3})
    assert model.likelihood.noise_covar.noise.item() == model.likelihood.noise.item() == pytest.approx(0.3)
    assert pickle.loads(pickle.dumps(model)).likelihood.noise_covar.raw_noise == model.likelihood.raw_noise
    with pytest.raises(TypeError, match="pass noise="):
        model.likelihood.noise_covar = gpytorch.likelihoods.GaussianLikelihood().noise_covar


def test_real_models_may_call_a_complex_one():
    fitted = exact().eval().requires_grad_(False)

    class Warped(stock.RBFKernel):
        def forward(self, x1, x2, **params):
            return super().forward(*(fitted(x).mean.real[:, None] for x in (x1, x2)), **params)

    class Real(gpytorch.models.ApproximateGP):
        def __init__(self):
            values = gpytorch.variational.CholeskyVariationalDistribution(5, mean_init_std=0)
            super().__init__(gpytorch.variational.VariationalStrategy(self, X[:5, None], values))
            self.kernel = Warped() * stock.RBFKernel()

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(fitted(x).mean.abs(), self.kernel(x))

    close(Real().double()(NEW).mean, fitted(NEW).mean.abs())


def test_the_stock_leave_one_out_loss_is_refused_and_the_way_round_has_gradients():
    model = exact()
    with pytest.raises(NotImplementedError, match="leave_one_out"):
        gpytorch.mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model)(model(X), Y)

    def loss(decay):
        model.covar_module.decay = decay
        return model.leave_one_out().log_prob(Y)

    with gpytorch.settings.detach_test_caches(False):
        loss(0.5).backward()
    close(model.covar_module.raw_decay.grad, 0.5 * (loss(0.50001) - loss(0.49999)) / 2e-5, 1e-5)


def test_what_a_stock_model_would_get_wrong_is_named():
    class Lenient(StockGP):
        def forward(self, x, **_):
            return super().forward(x)

    summed = stock.AdditiveKernel(kernel_of("real"), kernel_of("complex"))
    model = Lenient(Z[:7], W[:7], Fixed([0.1] * 7), summed).eval()
    pairs = torch.view_as_real(W[7:])
    model(Z[7:])
    with pytest.raises(NotImplementedError, match="one two-output fantasy point at a time"):
        model.get_fantasy_model(Z[7:], pairs, noise=[0.1] * 3)
    with pytest.raises(TypeError, match="drops pseudo_noise=.*ComplexExactGP"):
        model.get_fantasy_model(Z[7:8], pairs[:1], noise=0.1, pseudo_noise=0.05)
    half_gap = StockGP(Z, torch.where(W.real > 0, W, torch.nan), likelihood_of(), kernel_of("real"))
    with gpytorch.settings.observation_nan_policy("mask"):
        with pytest.warns(UserWarning, match=r"complex\(nan, nan\)"):
            log_likelihood(half_gap)
        close(model(Z[7:]).loc, gc.ComplexExactGP(Z[:7], W[:7], Fixed(0.1), summed).eval()(Z[7:]).loc)


@pytest.mark.parametrize(
    "make",
    [lambda: stock.SpectralMixtureKernel(2), lambda: stock.RFFKernel(8), lambda: stock.RFFKernel(8, ard_num_dims=1)],
)
def test_stock_spectral_and_random_feature_kernels_on_complex_inputs(make):
    kernel = kernels.RealValuedKernel(make()).double()
    z = Z[:, :1]
    assert kernels.check_kernel(kernel, z)
    close(kernel.covariance(z[:3], z), kernel.covariance(z)[:3])


def test_features_built_for_one_frequency_a_column_cover_both_parts():
    features = stock.RFFKernel(20_000, num_dims=2).double().initialize(lengthscale=2.0)
    close(kernels.RealValuedKernel(features).covariance(Z), rbf(2.0).covariance(Z), 0.03)
    deltas = kernels.RealValuedKernel(stock.SpectralDeltaKernel(2, 8)).double()
    assert kernels.check_kernel(deltas, Z)
    deltas.covariance(1j * Z.real).real.sum().backward()
    assert deltas.base_kernel.raw_Z.grad.all()
    with pytest.raises(ValueError, match="num_dims=2"):
        kernels.RealValuedKernel(stock.RFFKernel(8, num_dims=3)).covariance(Z)


@pytest.mark.parametrize(
    ("policy", "gaps", "warns"), [("mask", [3, 5], True), ("mask", [3, 3], False), ("fill", [3, 5], False)]
)
@pytest.mark.parametrize("is_training", [False, True])
def test_a_mask_that_deletes_another_items_targets_says_so(policy, gaps, warns, is_training, recwarn):
    x = torch.linspace(0, 3, 10, dtype=torch.float64)
    y = torch.exp(2j * x).repeat(2, 1)
    y[[0, 1], gaps] = complex("nan+nanj")
    with gpytorch.settings.observation_nan_policy(policy):
        model = gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood(), gc.kernels.SpectralMixtureKernel())
        found = model.likelihood(model(x)).log_prob(y) if is_training else model.eval()(x + 0.1).mean
    assert found.isfinite().all()
    assert any('policy "fill"' in str(each.message) for each in recwarn) == warns
