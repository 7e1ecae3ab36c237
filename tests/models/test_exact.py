"""The exact GP, against its equations in NumPy."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import (
    NOISE,
    StockGP,
    close,
    data,
    each_form,
    kernel_of,
    likelihood_of,
    log_likelihood,
    model_of,
    numpy_log_likelihood,
    numpy_moments,
    numpy_posterior,
    rbf,
    same_marginals,
)
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from torch.nn.utils.stateless import _reparametrize_module

import gpytorch_complex as gc
from gpytorch_complex import operators
from gpytorch_complex.distributions import posterior as posterior_module
from gpytorch_complex.operators import cholesky

X_NEW = data(7, seed=1)[0]


@pytest.mark.parametrize("n", [60, 1200])
@pytest.mark.parametrize("form", ["real", "complex"])
@pytest.mark.parametrize("stock", [False, True])
def test_proper_models_follow_the_papers_equations(form, n, stock):
    x, y = data(n)
    k = numpy_moments(form, np.r_[x, X_NEW])[0]
    c = k[:n, :n] + NOISE * np.eye(n)
    mean, covariance = reference.proper_posterior(c, k[n:, :n], k[n:, n:], y.numpy())
    model = StockGP(x, y, likelihood_of(), kernel_of(form)) if stock else model_of(form, x, y)
    close(log_likelihood(model), reference.proper_log_likelihood(c, y.numpy()))
    posterior = model.eval()(X_NEW)
    close(torch.view_as_complex(posterior.mean) if stock else posterior.mean, mean)
    close(posterior.covariance_matrix, reference.embed(covariance))
    close(posterior.variance.sum(-1) if stock else posterior.variance, covariance.diagonal().real)
    close(model.likelihood(posterior).covariance_matrix, reference.embed(covariance + NOISE * np.eye(7)))


@pytest.mark.parametrize("n", [60, 450])
def test_improper_model_follows_the_augmented_equations(n):
    x, y = data(n)
    model = model_of("improper", x, y)
    close(log_likelihood(model), numpy_log_likelihood("improper", x, y))
    posterior = model.eval()(X_NEW)
    mean, k, p = numpy_posterior("improper", x, y, X_NEW)
    close(posterior.variance, k.diagonal().real)
    close(posterior.pseudo_variance, p.diagonal())
    close(posterior.mean, mean)
    close(posterior.covariance, k)
    close(posterior.pseudo_covariance, p)


def test_real_kernel_agrees_with_scikit_learn():
    x, y = data(60)
    features = [torch.view_as_real(v).flatten(1).numpy() for v in (x, X_NEW)]
    peer = GaussianProcessRegressor(0.5 * RBF(0.9), alpha=NOISE / 2, optimizer=None)
    mean, std = peer.fit(features[0], torch.view_as_real(y).numpy()).predict(features[1], return_std=True)
    model = model_of("real", x, y)
    close(log_likelihood(model), peer.log_marginal_likelihood_value_)
    close(torch.view_as_real(model.eval()(X_NEW).mean), mean)
    close(model(X_NEW).variance, (std**2).sum(-1))


@pytest.mark.parametrize("stock", [False, True])
def test_stock_scale_and_sum_stay_small_and_exact_past_800_rows(stock):
    x, y = data(450)
    scale = gpytorch.kernels.ScaleKernel
    kernel = (scale(kernel_of("real")) + scale(kernel_of("complex"))).double()
    k = np.log(2) * sum(numpy_moments(form, np.r_[x, X_NEW])[0] for form in ("real", "complex"))
    mean, covariance, _ = reference.posterior(k, 0 * k, NOISE, 0, y.numpy())
    model = (StockGP if stock else gc.ComplexExactGP)(x, y, likelihood_of(), kernel)
    assert type(model.likelihood(model(x)).lazy_covariance_matrix.evaluate_kernel()) is operators.ComplexOperator
    close(log_likelihood(model), reference.proper_log_likelihood(k[:450, :450] + NOISE * np.eye(450), y.numpy()))
    posterior = model.eval()(X_NEW)
    close(posterior.loc, np.c_[mean.real, mean.imag].ravel())
    close(posterior.covariance_matrix, reference.embed(covariance))


@each_form
def test_first_and_second_derivatives_pass_gradcheck(form):
    x, y = data(6)
    model = model_of(form, x, y)
    model.mean_module = gc.means.ComplexLinearMean(2)
    names, values = zip(*model.named_parameters(), strict=True)

    def loss(*parameters):
        with _reparametrize_module(model, dict(zip(names, parameters, strict=True))):
            return log_likelihood(model)

    assert torch.autograd.gradcheck(loss, values)
    assert torch.autograd.gradgradcheck(loss, values, fast_mode=True)


def test_gradient_is_the_papers_wirtinger_formula():
    x, y = data(30)
    model = model_of("complex", x, y)
    log_likelihood(model).backward()
    kernel = model.covar_module
    x = x.numpy()
    inverse = np.linalg.inv(numpy_moments("complex", x)[0] + NOISE * np.eye(30))
    a = inverse @ y.numpy()
    delay = kernel.delay.detach().numpy()
    ahead = reference.gaussian(x, x, 0.9, delay)
    behind = reference.gaussian(x, x, 0.9, -delay)
    d = (x[:, None] - x)[..., 0].imag

    def trace(derivative):
        return np.trace((np.outer(a, a.conj()) - inverse) @ derivative).real

    close(kernel.raw_cross_gain.grad, trace(2 * 0.6 * reference.gaussian(x, x, 0.9) + 1.1j * (ahead - behind)))
    close(
        kernel.raw_delay.grad[0, 1], trace(0.66j * ((d - delay[0].imag) * ahead + (d + delay[0].imag) * behind) / 0.81)
    )
    close(model.likelihood.raw_noise.grad[0], trace(NOISE * np.eye(30)))


@each_form
def test_predictions_are_differentiable_in_their_inputs(form):
    model = model_of(form, *data(10)).eval()
    assert torch.autograd.gradcheck(lambda x: (model(x).mean, model(x).variance), X_NEW[:2].clone().requires_grad_())


@each_form
@pytest.mark.parametrize("grad", [False, True])
def test_chunks_change_neither_predictions_nor_gradients(form, grad, monkeypatch):
    model = model_of(form, *data(10)).eval()
    x = data(600, seed=2)[0].requires_grad_()
    whole = model(x)
    expected = torch.autograd.grad((whole.mean.real + whole.variance).sum(), x)[0]
    monkeypatch.setattr(posterior_module, "CHUNK_ENTRIES", 1)
    with torch.set_grad_enabled(grad):
        chunked = model(x)
    same_marginals(chunked, whole)
    if grad:
        close(torch.autograd.grad((chunked.mean.real + chunked.variance).sum(), x)[0], expected)


def test_one_factorisation_serves_all_predictions(monkeypatch):
    model = model_of("complex", *data(20)).eval()
    calls = []
    factorise = torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda m: calls.append(m.shape) or factorise(m))
    for x in (X_NEW, X_NEW + 1):
        assert model.likelihood(model(x)).variance.min() > NOISE
    model.one_step_ahead()
    assert calls == [(20, 20)]


def test_marginals_at_many_points_never_form_their_covariance():
    model = model_of("real", *data(5)).eval()
    with torch.no_grad():  # the covariance would take 720 GB
        lower, upper = model.likelihood(model(data(300_000)[0])).confidence_region()
    assert (upper - lower).real.min() > 4 * np.sqrt(NOISE / 2)


@each_form
def test_batched_model_equals_separate_models(form):
    x, y = (torch.stack(pair) for pair in zip(data(9), data(9, seed=3), strict=True))
    for inputs in (x, x[0]):
        batched = model_of(form, inputs, y)
        single = model_of(form, inputs.expand_as(x)[1], y[1])
        close(log_likelihood(batched)[1], log_likelihood(single))
        same_marginals(batched.eval()(X_NEW)[1], single.eval()(X_NEW))
        close(batched(X_NEW).covariance[1], single(X_NEW).covariance)
        same_marginals(batched.leave_one_out()[1], single.leave_one_out())


def test_a_subclass_takes_its_precision_from_the_data_and_trains_with_adam():
    class Model(gc.ComplexExactGP):
        def __init__(self, x, y, likelihood):
            super().__init__(x, y, likelihood)
            self.mean_module = gc.means.ComplexConstantMean()
            self.covar_module = gc.kernels.ConvolutionKernel(num_dims=2)

        def forward(self, x):
            return gc.ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x))

    x, y = data(30)
    model = Model(x, y + 2j, gc.ComplexGaussianLikelihood())
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float64}
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    before = log_likelihood(model)
    for _ in range(40):
        optimiser.zero_grad()
        (-log_likelihood(model)).backward()
        optimiser.step()
    assert log_likelihood(model) > before + 10
    assert abs(model.mean_module.constant - 2j) < 0.5


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.likelihood.initialize(noise=0.3),
        lambda model: model.covar_module.base_kernel.initialize(lengthscale=2.0),
        lambda model: model.set_train_data(targets=model.train_targets * 1j),
        lambda model: model.set_train_data(*data(13, seed=4), strict=False),
        lambda model: model.train_targets.mul_(2),
        lambda model: setattr(model, "covar_module", model.covar_module * rbf(3.0)),
        lambda model: model.load_state_dict(model_of("real", *data(3), likelihood_of(0.7)).state_dict()),
    ],
)
def test_no_prediction_comes_from_a_stale_cache(change):
    model = model_of("real", *data(10)).eval()
    earlier = model(X_NEW)
    expected_earlier = model_of("real", *data(10)).eval()(X_NEW)
    change(model)
    fresh = gc.ComplexExactGP(model.train_inputs[0], model.train_targets, model.likelihood, model.covar_module)
    same_marginals(model(X_NEW), fresh.eval()(X_NEW))
    same_marginals(earlier, expected_earlier)


@pytest.mark.parametrize("convert", [lambda m: m.to(torch.float32), lambda m: m.float()])
def test_changing_precision_keeps_imaginary_parts(convert):
    x, y = data(10)
    model = model_of("complex", x, y).eval()
    expected = model(X_NEW)
    convert(model)
    assert model.train_inputs[0].dtype == model.train_targets.dtype == model(X_NEW).mean.dtype == torch.complex64
    same_marginals(model(X_NEW), expected, 1e-4)
    assert model.double()(X_NEW).variance.dtype == torch.float64
    with pytest.raises(TypeError, match="precision"):
        model.to(torch.float16)


@pytest.mark.parametrize("stock", [False, True])
@pytest.mark.parametrize("predict_first", [False, True])
def test_copies_predict_the_same(stock, predict_first):
    def build():
        kernel = gc.kernels.ConvolutionKernel(2, lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 2.0)).double()
        return (StockGP if stock else gc.ComplexExactGP)(*data(10), likelihood_of(), kernel).eval()

    model = build()
    loaded = build()
    model.covar_module.delay = 0.3j
    if predict_first:
        model(X_NEW).variance.sum().backward()
    loaded.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded):
        close(twin(X_NEW).mean, model(X_NEW).mean)
        close(twin(X_NEW).variance, model(X_NEW).variance)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_blocked_inverse_is_torchs(dtype, monkeypatch):
    monkeypatch.setattr(cholesky, "_BLOCK", 4)
    root = torch.randn(45, 60, dtype=dtype)
    lower = torch.linalg.cholesky(root @ root.mH)
    for largest in (0, 100):
        monkeypatch.setattr(cholesky, "_LARGEST_IN_PLANES", largest)
        close(cholesky.inverse(lower), torch.cholesky_inverse(lower), 1e-12)
