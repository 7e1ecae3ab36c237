"""Every public kernel and kind of model, as a function that works on a device and returns all that it computed."""

from functools import partial

import gpytorch
import numpy as np
import torch
from cases import StockGP, data, log_likelihood
from gpytorch import kernels as stock

import gpytorch_complex as gc
from gpytorch_complex import kernels


def real_rbf(**kwargs):
    return kernels.RealValuedKernel(stock.RBFKernel(), **kwargs)


def sweep():
    poles = kernels.ResonanceKernel(2).initialize(poles=[2 + 0.3j, 3 + 0.5j], weights=0.1)
    return kernels.DelayedKernel(kernels.SzegoKernel() + poles).initialize(delay=0.4)


def modulated():
    burst = kernels.BurstKernel(kernels.SpectralMixtureKernel(nu=1.5)).initialize(centre=3.0)
    notch = kernels.PoleZeroKernel(kernels.SpectralMixtureKernel(nu=0.5)).initialize(poles=[2 + 0.3j], zeros=[2 + 0.1j])
    echoes = kernels.RippleKernel(kernels.DelayProfileKernel([0.0, 0.25]))
    return kernels.GainProfileKernel(burst + notch + echoes, [1, 3, 5], [0, 0.5j, -0.5])


ON_COMPLEX_INPUTS = {
    "real": lambda: kernels.ScaleKernel(real_rbf()),
    "stock": lambda: stock.ScaleKernel(kernels.RealValuedKernel(stock.RQKernel() + stock.MaternKernel())),
    "convolution": lambda: kernels.ConvolutionKernel(2),
    "improper": lambda: kernels.WidelyLinearKernel(kernels.ConvolutionKernel(2)),
    "paper": lambda: kernels.IndependentKernel(stock.RBFKernel()).conj() + kernels.BlockKernel(stock.RBFKernel()),
    "growing": lambda: kernels.ComplexGaussianKernel().initialize(lengthscale=6.0) * kernels.LinearKernel(2),
    "equivariant": lambda: kernels.PhaseEquivariantKernel(2),
}
ON_A_LINE = {
    "lines": lambda: kernels.SpectralMixtureKernel(2),
    "state space": lambda: kernels.SpectralMixtureKernel(2, nu=1.5) + kernels.ResonanceKernel(),
    "low rank": sweep,
    "modulated": modulated,
    "diffuse": lambda: kernels.HelmholtzKernel(1).initialize(wavenumber=3.0),
    "mirrored": lambda: kernels.MirroredKernel(kernels.SzegoKernel()) + kernels.LogInputKernel(real_rbf()),
}
KERNELS = (
    ON_COMPLEX_INPUTS
    | ON_A_LINE
    | {"tasks": lambda: real_rbf(active_dims=[0]) * kernels.IndexKernel(2, active_dims=[1])}
    | {
        "tabulated": lambda: (
            real_rbf(active_dims=[0]) * kernels.TabulatedKernel([[1, 0.5j], [-0.5j, 2]], active_dims=[1])
        )
    }
    | {"grid": lambda: real_rbf(active_dims=[0]) * kernels.SzegoKernel(active_dims=[1])}
)


def data_for(name, n, device, precision):
    """x, y and new inputs. float32 holds them exactly, so every precision sees the same data."""
    x, y = data(n + 5)
    if name not in ON_COMPLEX_INPUTS:
        x = torch.from_numpy(np.random.default_rng(0).uniform(1, 5, (n + 5, 1)))
        y = torch.exp(2j * x[:, 0]) + 0.1 * y
    if name in ("tasks", "tabulated"):
        x = torch.cat([x, torch.arange(n + 5)[:, None] % 2], 1)
    if name == "grid":  # with gaps, and the new points beside it
        cells = torch.randperm(n + 20, generator=torch.Generator().manual_seed(0))[: n + 5]
        x = torch.stack([cells % 16 / 4, cells // 16 / 4], 1) + 0.1 * (torch.arange(n + 5) >= n)[:, None]
    x, y = (t.to(torch.complex64 if t.is_complex() else torch.float32) for t in (x, y))
    x, y = (t.to(precision.to_complex() if t.is_complex() else precision).to(device) for t in (x, y))
    return x[:n], y[:n], x[n:]


def noise():
    return gc.ComplexGaussianLikelihood().initialize(noise=0.03)


def readings(normal):
    white = torch.ones_like(normal.loc)
    return [normal.mean, normal.variance, normal.covariance, normal.rsample(base_samples=white), normal.entropy()]


def gradient(value, module):
    found = torch.autograd.grad(value, [p for p in module.parameters() if p.requires_grad], materialize_grads=True)
    return torch.cat([part.flatten() for part in found])


def trained_and_asked(model, new):
    value = log_likelihood(model)
    results = [value, gradient(value, model)]
    new = new.clone().requires_grad_()
    measured = model.likelihood(model.eval()(new))
    return [*results, *readings(measured), *torch.autograd.grad(measured.variance.sum(), new)]


def exact(name, x, y, new):
    model = gc.ComplexExactGP(x, y, noise(), KERNELS[name](), gc.means.ComplexConstantMean())
    results = trained_and_asked(model, new)
    fantasy = model.get_fantasy_model(new[:2], y[:2])
    return [*results, fantasy(new).variance, model.one_step_ahead().mean, model.leave_one_out().variance]


def known_noise(name, x, y, new):
    likelihood = gc.FixedNoiseComplexGaussianLikelihood(np.full(len(y), 0.05), 0.01j, learn_additional_noise=True)
    model = gc.ComplexExactGP(x, y, likelihood, KERNELS[name](), gc.means.ComplexLinearMean(x.size(-1)))
    fantasy = model.get_fantasy_model(new[:2], y[:2], noise=0.1, pseudo_noise=0.02j)
    return [log_likelihood(model), *readings(likelihood(fantasy(new), noise=0.02, pseudo_noise=0.01))]


def stock_model(name, x, y, new):
    model = StockGP(x, y, noise(), KERNELS[name]()).to(x.device, x.dtype)
    value = log_likelihood(model)
    posterior = model.eval()(new)
    return [value, gradient(value, model), posterior.mean, posterior.variance]


def sparse(name, x, y, new):
    likelihood = noise()
    if name == "improper":
        likelihood = gc.ImproperGaussianLikelihood().to(x.device).initialize(noise=0.05, pseudo_noise=0.01j)
    model = gc.ComplexSparseGP(x, y, likelihood, KERNELS[name](), inducing_points=x[:4], chunk_size=16)
    return trained_and_asked(model, new)


def channels(name, x, y, new):
    likelihood = gc.ComplexGaussianLikelihood(batch_shape=torch.Size([8])).initialize(
        noise=torch.logspace(-1, 0, 8)[:, None]
    )
    model = gc.ComplexExactGP(x, torch.stack([y.roll(shift) for shift in range(8)]), likelihood, KERNELS[name]())
    value = log_likelihood(model).sum()
    posterior = model.eval()(new)
    return [value, gradient(value, model), posterior.mean, posterior.variance]


def nearest(name, x, y, new):
    return trained_and_asked(gc.ComplexNearestNeighborGP(x, y, noise(), KERNELS[name](), num_neighbors=6), new)


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, inducing_points, kernel, **options):
        super().__init__(gc.ComplexVariationalStrategy(self, inducing_points, **options))
        self.mean_module = gc.means.ComplexZeroMean()
        self.covar_module = kernel

    def forward(self, x):
        return gc.ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x))


def variational(name, x, y, new):
    model = Variational(x[:4], KERNELS[name](), proper=name != "improper")
    elbo = gpytorch.mlls.VariationalELBO(noise(), model, len(y)).to(x.device, y.dtype.to_real())
    for parameter in model.variational_parameters():
        parameter.data.mul_(0.2).add_(0.01)
    value = elbo(model(x), y)
    return [value, gradient(value, elbo), *readings(elbo.likelihood(model.eval()(new)))]


def natural(build_likelihood, name, x, y, new):
    model = Variational(x[:3], KERNELS[name](), proper=name != "improper", batch_shape=[2], natural=True)
    elbo = gpytorch.mlls.VariationalELBO(build_likelihood(), model, len(y)).to(x.device, y.dtype.to_real())
    targets = torch.stack([y, 2j * y])
    targets = targets.abs() if build_likelihood is gc.MagnitudeLikelihood else targets
    model.variational_strategy.values.natural_vec.data.add_(0.3)
    (-elbo(model(x), targets).sum()).backward()
    gpytorch.optim.NGD(model.variational_parameters(), len(y), 0.05).step()
    value = elbo(model(x), targets).sum()
    return [value, gradient(value, elbo), elbo.likelihood.log_marginal(targets, model(x)), *readings(model.eval()(new))]


def multitask(gaps, name, x, y, new):
    table = torch.stack([y, 2j * y, y * y], 1)
    table[gaps, 1] = torch.nan
    likelihood = gc.MultitaskComplexGaussianLikelihood(3).initialize(noise=[0.05, 0.1, 0.2])
    model = gc.ComplexMultitaskGP(x, table, likelihood, KERNELS[name](), mean_module=gc.means.ComplexConstantMean([3]))
    return trained_and_asked(model, new)


def linear_observation(name, x, y, new):
    matrix = np.fft.fft(np.eye(len(x)))[:9] / 8
    matrix = matrix.astype(np.complex64).real if name == "real" else matrix.astype(np.complex64)
    return trained_and_asked(gc.ComplexLinearObservationGP(x, matrix, y[:9], noise(), KERNELS[name]()), new)


def functionals(name, x, y, new):
    term = KERNELS[name]()
    model = gc.ComplexExactGP(x, y, noise(), term + kernels.ResonanceKernel())
    mapped = np.array([[1, -1j, 0, 2, 1]]) @ (model.eval()(new) * y[:5]) + 1j
    found = model.predict_derivative(new), model.predict_component(new, term), mapped
    return [moment for each in found for moment in (each.mean, each.variance, each.covariance)]


def online(budget, name, x, y, new):
    model = gc.OnlineGP(KERNELS[name](), noise(), budget, forgetting=0.99)
    return [model.update(x[:-1], y[:-1]), model.update(x[-1:], y[-1:]), *readings(model.likelihood(model(new)))]


def tracking(name, x, y, new):
    model = gc.OnlineGP(KERNELS[name](), noise(), 5, forgetting=0.99)
    predictions = model.update(x.sort(0).values, y)
    return [predictions, *(moment for at in (new, new + 5) for moment in (model(at).mean, model(at).variance))]


def filters(name, x, y, new):
    learners = gc.adaptive.NCLMS(), gc.adaptive.NCKLMS(KERNELS[name]()), gc.adaptive.ACKLMS(KERNELS[name]())
    return [result for learner in learners for result in (learner.update(x, y), learner(new))]


CASES = {
    f"{kind}-{name}-{n}": (work, name, n)
    for kind, work, names, n in [
        ("exact", exact, KERNELS, 25),
        ("exact", exact, ["state space", "low rank", "grid"], 300),
        ("known noise", known_noise, ["convolution"], 25),
        ("stock", stock_model, ["lines"], 25),
        ("stock", stock_model, ["state space", "low rank", "grid"], 300),
        ("sparse", sparse, ["real", "convolution", "improper", "low rank"], 25),
        ("channels", channels, ["real", "convolution"], 25),
        ("nearest", nearest, ["real", "convolution", "improper", "lines"], 25),
        ("variational", variational, ["real", "convolution", "improper", "lines"], 25),
        ("student", partial(natural, gc.ComplexStudentTLikelihood), ["real", "convolution"], 25),
        ("magnitude", partial(natural, gc.MagnitudeLikelihood), ["improper"], 25),
        ("multitask", partial(multitask, slice(0)), ["real", "lines"], 25),
        ("multitask with gaps", partial(multitask, slice(4, 9)), ["real", "lines"], 25),
        ("linear observation", linear_observation, ["real", "convolution", "improper"], 25),
        ("functionals", functionals, ["lines", "mirrored"], 25),
        ("functionals", functionals, ["state space"], 300),
        ("online", partial(online, None), ["real", "lines"], 25),
        ("tracking", tracking, ["state space"], 25),
        ("budget", partial(online, 5), ["real", "convolution"], 25),
        ("filters", filters, ["convolution"], 25),
    ]
    for name in names
}


def results_of(case, device="cpu", precision=torch.float64):
    work, name, n = CASES[case]
    return work(name, *data_for(name, n, device, precision))


def assert_alike(found, expected, tolerance):
    for i, (actual, wanted) in enumerate(zip(found, expected, strict=True)):
        actual, wanted = (t.detach().cpu().resolve_conj().numpy() for t in (actual, wanted))
        np.testing.assert_allclose(actual, wanted, 0, tolerance * np.abs(wanted).max(), False, f"result {i}")
