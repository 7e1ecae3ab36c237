"""The streaming GP, with and without a budget."""

import copy

import numpy as np
import pytest
import reference
import torch
from cases import NOISE, close, data, kernel_of, likelihood_of, model_of, numpy_moments, rbf, same_marginals
from channel_equalisation import CHANNELS, learned_gp, transmit

import gpytorch_complex as gc

X, Y = data(150)
X_NEW = data(6, seed=1)[0]
proper_forms = pytest.mark.parametrize("form", ["real", "complex"])


def stream_of(form, **kwargs):
    return gc.OnlineGP(kernel_of(form), likelihood_of(), **kwargs)


@proper_forms
@pytest.mark.parametrize("budget", [None, 150])
def test_a_stream_that_keeps_everything_is_the_exact_gp(form, budget):
    stream = stream_of(form, budget=budget)
    exact = model_of(form, X, Y).eval()
    close(stream(X_NEW).covariance, numpy_moments(form, X_NEW)[0])
    close(stream.update(X, Y), exact.one_step_ahead().mean)
    same_marginals(stream(X_NEW), exact(X_NEW))
    close(stream(X_NEW).covariance, exact(X_NEW).covariance)


@proper_forms
@pytest.mark.parametrize("budget", [None, 20])
@pytest.mark.parametrize("forgetting", [1.0, 0.97])
def test_blocks_and_single_samples_agree(form, budget, forgetting):
    whole, single = (stream_of(form, budget=budget, forgetting=forgetting) for _ in range(2))
    predictions = []
    for x, y in zip(X.split(1), Y.split(1), strict=True):
        expected = single(x).mean
        predictions.append(single.update(x, y))
        close(1 + predictions[-1], 1 + expected)
    close(whole.update(X, Y), torch.cat(predictions))
    same_marginals(whole(X_NEW), single(X_NEW))
    assert len(whole.centres) == (budget or 150)


def published_recursion(k, y, budget, forgetting):
    """Kernel recursive least squares with an explicit inverse, on indices into k."""
    kept = []
    mean = np.zeros(0)
    spread = np.zeros((0, 0))
    predictions = []
    for i, target in enumerate(y):
        column = k[kept, i]
        q = np.linalg.solve(k[np.ix_(kept, kept)], column)
        h = spread @ q
        latent = (k[i, i] - column.conj() @ q + q.conj() @ h).real
        predictions.append(q.conj() @ mean)
        gain = np.r_[h, latent]
        mean = np.r_[mean, predictions[-1]] + gain * (target - predictions[-1]) / (latent + NOISE)
        spread = np.block([[spread, h[:, None]], [h.conj(), latent]]) - np.outer(gain, gain.conj()) / (latent + NOISE)
        kept.append(i)
        if len(kept) > budget:
            inverse = np.linalg.inv(k[np.ix_(kept, kept)])
            stay = np.arange(len(kept)) != np.abs(inverse @ mean / inverse.diagonal()).argmin()
            kept = list(np.array(kept)[stay])
            mean = mean[stay]
            spread = spread[np.ix_(stay, stay)]
        mean = np.sqrt(forgetting) * mean
        spread = forgetting * spread + (1 - forgetting) * k[np.ix_(kept, kept)]
    return np.array(predictions)


@proper_forms
@pytest.mark.parametrize(("budget", "forgetting"), [(12, 1.0), (12, 0.95), (None, 0.95)])
def test_budget_and_forgetting_follow_the_published_recursion(form, budget, forgetting):
    expected = published_recursion(numpy_moments(form, X)[0], Y.numpy(), budget or 150, forgetting)
    close(stream_of(form, budget=budget, forgetting=forgetting).update(X, Y), expected)


@pytest.mark.parametrize("channel", CHANNELS)
def test_a_budget_of_200_is_within_0_3_db_of_the_full_gp(channel):
    x, y, _ = transmit(*channel, 3000, torch.Generator().manual_seed(0))
    full = learned_gp(x, y)
    predictions = gc.OnlineGP(full.covar_module, full.likelihood, 200).update(x, y), full.one_step_ahead().mean
    budgeted, exact = ((p - y)[-1000:].abs().square().mean() for p in predictions)
    assert 10 * (budgeted / exact).log10() < 0.3


def test_forgetting_recovers_after_the_channel_switches():
    x = torch.randn(1200, dtype=torch.complex128)
    y = x * (1 + 0.2 * x.abs()) * torch.where(torch.arange(1200) < 800, 1, -1j) + 0.05 * torch.randn_like(x)
    tracking, fixed = (
        (gc.OnlineGP(rbf(2.0), likelihood_of(0.01), 40, forgetting=factor).update(x, y) - y)[-200:]
        .abs()
        .square()
        .mean()
        for factor in (0.999, 1.0)
    )
    assert tracking < 0.05 and fixed > 0.5


@proper_forms
def test_a_long_stream_with_repeated_inputs_stays_sound_and_flat(form):
    n = 12_000 if form == "real" else 4_000
    x = torch.randn(n, 2, dtype=torch.complex128) / 3
    x[::2] = x[:40].repeat(n // 80, 1)
    stream = stream_of(form, budget=30)
    stream.update(x[:100], x[:100, 0].sin())
    shapes = {name: value.shape for name, value in stream.get_extra_state().items() if torch.is_tensor(value)}
    stream.update(x, x[:, 0].sin() + 0.2 * torch.randn(n, dtype=x.dtype))
    state = stream.get_extra_state()
    assert all(state[name].shape == shape for name, shape in shapes.items())
    assert torch.linalg.eigvalsh(state["spread"]).min() > 0
    posterior = stream(x[:500])
    assert posterior.variance.min() > 0
    assert (posterior.mean - x[:500, 0].sin()).abs().square().mean() < 0.2**2 / 4


@pytest.mark.parametrize("budget", [None, 100])
def test_crowded_inputs_under_a_smooth_kernel_match_the_exact_gp(budget):
    rng = np.random.default_rng(0)
    x = torch.from_numpy(np.r_[np.linspace(0, 5, 300), rng.uniform(0, 5, 500).round(1)])
    y = torch.exp(2j * x) + torch.from_numpy(0.2 * reference.complex_normal(rng, 800))
    stream = gc.OnlineGP(rbf(), likelihood_of(), budget)
    exact = gc.ComplexExactGP(x, y, likelihood_of(), rbf()).eval()
    tolerance = 1e-6 if budget is None else 1e-3
    close(stream.update(x, y), exact.one_step_ahead().mean, tolerance)
    same_marginals(stream(x[::9]), exact(x[::9]), tolerance)


@pytest.mark.parametrize("budget", [None, 10])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["x", "y"])
def test_a_non_finite_sample_is_refused_and_the_stream_goes_on(budget, bad, name):
    stream = stream_of("complex", budget=budget)
    stream.update(X[:30], Y[:30])
    twin = copy.deepcopy(stream)
    block = {"x": X[30:40].clone(), "y": Y[30:40].clone()}
    block[name][5] = bad
    with pytest.raises(ValueError, match=f"^{name} .*(NaN|infinite)"):
        stream.update(**block)
    close(stream.update(X[30:], Y[30:]), twin.update(X[30:], Y[30:]), 0)


@pytest.mark.parametrize("budget", [None, 10])
def test_state_travels_with_state_dict_and_precision(budget):
    stream = stream_of("complex", budget=budget)
    loaded = stream_of("complex", budget=budget)
    stream.likelihood.noise = 0.2
    stream.update(X[:30], Y[:30])
    loaded.load_state_dict(stream.state_dict())
    close(loaded.update(X[30:60], Y[30:60]), stream.update(X[30:60], Y[30:60]), 0)
    assert loaded.float()(X_NEW).mean.dtype == torch.complex64
    same_marginals(loaded(X_NEW), stream(X_NEW), 1e-3)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="proper kernel"):
        stream_of("improper").update(X, Y)
    with pytest.raises(ValueError, match="proper likelihood"):
        gc.OnlineGP(rbf(), gc.ImproperGaussianLikelihood()).update(X, Y)
    stream = stream_of("real")
    stream.update(X, Y)
    stream.likelihood.noise = 1.0
    with pytest.raises(RuntimeError, match="mid-stream"):
        stream(X_NEW)
    stream.reset()
    close(stream(X_NEW).variance, np.ones(6))


@pytest.mark.parametrize("form", ["real", "complex"])
def test_one_sample_a_call_is_the_block_and_leaves_earlier_results_alone(form):
    x, y = data(30)
    mean = gc.means.ComplexConstantMean().initialize(constant=0.3j)
    block, single = (gc.OnlineGP(kernel_of(form), likelihood_of(), 8, forgetting=0.98, mean_module=mean) for _ in "ab")
    first = single.update(x[:10], y[:10])
    posterior = single(x)
    state = single.state_dict()
    expected = single(x).variance
    with pytest.raises(ValueError, match="NaN"):
        single.update(x[:1], y[:1] * torch.nan)
    rest = [single.update(x[i : i + 1].numpy(), y[i : i + 1]) for i in range(10, 30)]
    close(torch.cat([first, *rest]), block.update(x, y))
    close(posterior.variance, expected, 0)
    single.load_state_dict(state)
    close(single(x).variance, expected, 0)
