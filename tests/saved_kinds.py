"""One small object of each kind that can be saved. Run this file to write a new format version's fixtures."""

import copy
import pickle
from functools import cache
from pathlib import Path

import fields
import gpytorch
import numpy as np
import skrf
import torch
from cases import data, kernel_of, likelihood_of, smooth_estimator

import gpytorch_complex as gc
from gpytorch_complex import kernels

X, Y = data(12)
LINE = np.linspace(1, 4, 12)
RESPONSE = 0.2 / (LINE - 2.4 - 0.1j) + 0.01 * Y.numpy()


def exact():
    noise = torch.linspace(0.1, 0.2, 12)
    likelihood = gc.FixedNoiseComplexGaussianLikelihood(noise, -0.5j * noise, learn_additional_noise=True)
    return gc.ComplexExactGP(X, Y, likelihood, kernel_of("improper"), gc.means.ComplexLinearMean(2))


def complex_input_kernels():
    matern = gpytorch.kernels.MaternKernel(
        1.5,
        ard_num_dims=2,
        lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 3.0),
        lengthscale_constraint=gpytorch.constraints.Interval(0.1, 5),
    )
    kernel = (
        kernels.ScaleKernel(kernels.RealValuedKernel(matern)) * kernels.LinearKernel(2)
        + kernels.IndependentKernel(gpytorch.kernels.RBFKernel()).conj()
        + kernels.ComplexGaussianKernel(active_dims=[1]).initialize(lengthscale=4.0)
        + kernels.BlockKernel(gpytorch.kernels.RBFKernel(), gpytorch.kernels.RQKernel())
        + kernels.PhaseEquivariantKernel(2)
    )
    return gc.ComplexExactGP(X, Y, gc.ImproperGaussianLikelihood(), gpytorch.kernels.ScaleKernel(kernel))


def frequency_kernels():
    kernel = (
        kernels.SzegoKernel(convention="physics", real_impulse_response=True)
        + kernels.DelayedKernel(kernels.MirroredKernel(kernels.ResonanceKernel(2))).initialize(delay=0.3)
        + kernels.LogInputKernel(kernels.SpectralMixtureKernel(2, nu=1.5))
    )
    return gc.ComplexExactGP(LINE, RESPONSE, likelihood_of(), kernel, gc.means.ComplexConstantMean())


@cache
def network_set():
    networks = [
        skrf.Network(f=fields.HERTZ, s=s, f_unit="Hz", z0=75, params={"length": length, "temperature": 25})
        for length, s in zip(fields.LENGTHS, fields.lines(np.random.default_rng(0)), strict=True)
    ]
    return gc.rf.NetworkSetRegressor(random_state=0).fit(skrf.networkSet.NetworkSet(networks))


def modulated_kernels():
    smooth = [kernels.ScaleKernel(kernels.RealValuedKernel(gpytorch.kernels.MaternKernel())) for _ in range(3)]
    kernel = (
        kernels.BurstKernel(smooth[0]).initialize(centre=2.0, width=0.5)
        + kernels.PoleZeroKernel(smooth[1]).initialize(poles=[2.4 + 0.1j], zeros=[2.3 - 0.2j])
        + kernels.GainProfileKernel(smooth[2], [1, 2, 4], [0, 1j, -1])
        + kernels.DelayProfileKernel([0.0, 0.5], [0.2, 0.4]).initialize(powers=[0.3, 0.1])
        + kernels.RippleKernel(kernels.SzegoKernel()).initialize(amplitude=0.2j, delay=0.7, centre=2.0)
    )
    return gc.ComplexExactGP(LINE, RESPONSE, likelihood_of(), kernel)


def multitask():
    y = np.c_[RESPONSE, 2j * RESPONSE, Y]
    y[3, 1] = np.nan
    likelihood = gc.MultitaskComplexGaussianLikelihood(3).initialize(noise=[0.01, 0.1, 1])
    return gc.ComplexMultitaskGP(LINE, y, likelihood, kernels.SzegoKernel(), 1, gc.means.ComplexConstantMean([3]))


def estimator_of_log_y():
    x = np.linspace(LINE.min(), LINE.max(), 30)
    wander = np.random.default_rng(0).standard_normal((30, 2)).cumsum(0) @ [0.05, 0.05j]
    estimator = gc.ComplexGPRegressor(random_state=0).fit(x, np.exp(12 * x / np.ptp(x) + wander))
    assert "of log y" in estimator.report_.winner
    return estimator


def estimator_widened():
    x = np.linspace(LINE.min(), LINE.max(), 40)
    estimator = smooth_estimator().fit(x, np.exp(1j * x) + 0.1 * (x > np.quantile(x, 0.8)) * np.cos(1e3 * x**2))
    assert estimator.report_.held_out.widening > 1
    return estimator


def streaming(model, x=X):
    model.update(x, Y)
    return model


KINDS = {
    "exact": exact,
    "complex_input_kernels": complex_input_kernels,
    "frequency_kernels": frequency_kernels,
    "sparse": lambda: gc.ComplexSparseGP(X, Y, likelihood_of(), kernel_of("complex"), num_inducing=5),
    "nearest": lambda: gc.ComplexNearestNeighborGP(X, Y, likelihood_of(), kernel_of("complex"), num_neighbors=5),
    "online_filter": lambda: streaming(gc.OnlineGP(kernels.SpectralMixtureKernel(nu=1.5), likelihood_of(), 5), LINE),
    "online": lambda: streaming(gc.OnlineGP(kernel_of("real"), likelihood_of())),
    "online_budget": lambda: streaming(gc.OnlineGP(kernel_of("complex"), likelihood_of(), 5, forgetting=0.95)),
    "linear_filter": lambda: streaming(gc.adaptive.NCLMS()),
    "kernel_filter": lambda: streaming(gc.adaptive.ACKLMS(kernel_of("complex"), min_error=0.3)),
    "estimator": lambda: gc.ComplexGPRegressor(random_state=0).fit(LINE, RESPONSE),
    "estimator_shared": lambda: gc.ComplexGPRegressor(random_state=0, share=True).fit(
        LINE, np.c_[RESPONSE, RESPONSE * LINE]
    ),
    "network": lambda: gc.rf.NetworkRegressor(random_state=0).fit(skrf.Network(f=LINE, s=0.3 * RESPONSE, f_unit="Hz")),
    "network_set": lambda: copy.deepcopy(network_set()),
    "diffuse": lambda: gc.ComplexExactGP(LINE, RESPONSE, likelihood_of(), kernels.HelmholtzKernel(1)),
    "modulated_kernels": modulated_kernels,
    "multitask": multitask,
    "linear_observation": lambda: gc.ComplexLinearObservationGP(
        X, np.fft.fft(np.eye(12))[:5], Y[:5], likelihood_of(), kernel_of("improper")
    ),
    "estimator_of_log_y": estimator_of_log_y,
    "estimator_widened": estimator_widened,
    "estimator_columns": lambda: smooth_estimator().set_params(num_inducing=6).fit(LINE, np.c_[RESPONSE, Y]),
}


@torch.no_grad()
def behaviour(thing):
    """Predictions as one tensor. A stream first takes more samples, which changes it."""
    x, y = data(4, seed=1)
    if isinstance(thing, gc.ComplexGPRegressor):
        return torch.from_numpy(np.r_[thing.predict(LINE + 0.1, return_std=True)])
    if isinstance(thing, gc.rf.NetworkRegressor):
        return behaviour(thing.estimator_) * torch.from_numpy(thing.predict(LINE[:1]).z0[0])
    if isinstance(thing, gc.rf.NetworkSetRegressor):
        network, std = thing.predict(fields.HERTZ, return_std=True, length=7)
        return torch.from_numpy(np.r_[network.s, std])
    if isinstance(thing, gc.OnlineGP) and not thing.centres.is_complex():
        return torch.cat([thing.update(LINE[-4:] + 9, y), thing(LINE).variance, thing(LINE + 20).variance])
    if isinstance(thing, gc.OnlineGP):
        return torch.cat([thing.update(x, y), thing(X).variance])
    if hasattr(thing, "update"):
        return thing.update(x, y)
    posterior = thing.eval()(x if thing.train_inputs[0].is_complex() else LINE + 0.1)
    return torch.cat([posterior.mean, posterior.variance, posterior.pseudo_variance])


if __name__ == "__main__":
    folder = Path(__file__).parent / "saved" / f"version_{gc.persistence.files.VERSION}"
    folder.mkdir(parents=True)  # released fixtures are never rewritten
    things = {name: build() for name, build in KINDS.items()}
    for name, thing in things.items():
        gc.save(thing, folder / f"{name}.pt")
    for name in ("estimator", "estimator_shared", "estimator_of_log_y", "network", "network_set", "online_budget"):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(things[name]))
    torch.save({name: behaviour(thing) for name, thing in things.items()}, folder / "predictions.pth")
