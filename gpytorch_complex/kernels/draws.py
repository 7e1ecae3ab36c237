"""Drawing whole functions from a kernel's prior. They can be evaluated anywhere, in time linear in the points.

Each kernel here is written as what it does to a function: a delay multiplies it by a carrier, a sum adds two, and so
on. The stationary kernels at the bottom are sums of `waves`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import torch
from gpytorch import kernels as stock
from torch import Tensor

from .._helpers import decompositions
from .._helpers.formulas import phasor
from ..embedding import as_complex
from . import base, modulated, waves
from .delay_profile import DelayProfileKernel
from .field import FieldKernel
from .helmholtz import HelmholtzKernel
from .improper import MirroredKernel, WidelyLinearKernel
from .index import IndexKernel, checked_indices
from .linear import LinearKernel, PhaseEquivariantKernel
from .paper import ComplexGaussianKernel, ConvolutionKernel, IndependentKernel
from .phase import phase
from .radial import real_features
from .rational import DelayedKernel, ResonanceKernel, SzegoKernel
from .real_valued import RealValuedKernel, on_circles
from .spectral import SpectralMixtureKernel
from .tabulated import TabulatedKernel
from .warped import LogInputKernel
from .waves import Functions, Sampler

Rule = Callable[[Any, Tensor, Sampler], Functions]
"""A function of a kernel, an origin and a sampler, which draws from that kernel."""

_RULES: dict[type, Rule] = {}
_FORMULAS = {"formula", "pseudo_formula", "_formulas", "forward"}
"""A subclass that defines one of these is another kernel than its parent."""
_PRODUCTS_PER_GROUP = 3 * waves.GROUP_SIZE
"""How many products of functions are mixed into each group of functions of a product of kernels."""


class NoPathsError(NotImplementedError):
    """Sample paths cannot be drawn for this kernel or model."""


def draw(kernel: stock.Kernel, origin: Tensor, sampler: Sampler, selected: bool = False) -> Functions:
    """Return independent functions with this kernel. Those of a real kernel are proper.

    Args:
        kernel: A kernel without a batch, whose hyperparameters will not change.
        origin: One input among the data, (1, d). Phases count from there, so that a large offset costs no digits.
        sampler: The source of random numbers.
        selected: Whether the kernel's `active_dims` have been applied to the origin and to later inputs.
    """
    rule = _rule_for(kernel)
    if kernel.active_dims is None or selected:
        return rule(kernel, origin, sampler)
    functions = rule(kernel, origin[:, kernel.active_dims], sampler)
    return lambda x: functions(x[:, kernel.active_dims])


def _rule_for(kernel: stock.Kernel) -> Rule:
    """Return the rule of the kernel's class, or of the parent that it has its formula from."""
    for kind in type(kernel).__mro__:
        if kind in _RULES:
            return _RULES[kind]
        if _FORMULAS & set(vars(kind)):
            break
    raise _no_paths(type(kernel).__name__)


def _no_paths(name: str) -> NoPathsError:
    return NoPathsError(
        f"Sample paths cannot be drawn for {name}, since they need a kernel's spectrum or its features. "
        "Draw at a fixed set of points instead, with model(x).rsample() or the estimator's sample_y."
    )


def _rule(*kinds: type) -> Callable[[Rule], Rule]:
    """Return a decorator that makes a function the rule of these classes."""

    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(kinds, rule))
        return rule

    return register


# Sums, products and wrappers


def _sum_of(terms: Sequence[Functions]) -> Functions:
    return lambda x: reduce(torch.add, (term(x) for term in terms))


def _product_of(factors: Sequence[Callable[[Sampler], Functions]], sampler: Sampler) -> Functions:
    """Return functions whose moments are the products of the factors' moments. Each factor draws from a sampler.

    A product of independent functions has those moments, but is not Gaussian. A random mixture of many products is.
    """
    many = replace(sampler, count=sampler.num_groups * _PRODUCTS_PER_GROUP)
    drawn = [factor(many) for factor in factors]
    mixing = sampler.real_normal(sampler.num_groups, _PRODUCTS_PER_GROUP, sampler.group_size)
    mixing = as_complex(mixing / math.sqrt(_PRODUCTS_PER_GROUP))

    def functions(x: Tensor) -> Tensor:
        products = reduce(torch.mul, (factor(x) for factor in drawn)).split(_PRODUCTS_PER_GROUP, -1)
        return torch.cat([group @ weights for group, weights in zip(products, mixing, strict=True)], -1)[
            :, : sampler.count
        ]

    return functions


@_rule(base.SumKernel, stock.AdditiveKernel)
def _sum(kernel: Any, origin: Tensor, sampler: Sampler) -> Functions:
    return _sum_of([draw(term, origin, sampler) for term in kernel.kernels])


@_rule(base.ProductKernel, stock.ProductKernel)
def _product(kernel: Any, origin: Tensor, sampler: Sampler) -> Functions:
    return _product_of([partial(draw, factor, origin) for factor in kernel.kernels], sampler)


@_rule(FieldKernel)
def _field(kernel: FieldKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = _product_of([partial(draw, side, origin) for side in (kernel.settings_kernel, kernel.sweep_kernel)], sampler)
    return g if kernel.delay is None else lambda x: kernel.carrier(x)[:, None] * g(x)


@_rule(base.ScaleKernel, stock.ScaleKernel)
def _scale(kernel: Any, origin: Tensor, sampler: Sampler) -> Functions:
    # GPyTorch's scaling has taken over its base's active_dims.
    g = draw(kernel.base_kernel, origin, sampler, selected=isinstance(kernel, stock.ScaleKernel))
    return lambda x: kernel.outputscale.sqrt() * g(x)


@_rule(RealValuedKernel)
def _real_valued(kernel: RealValuedKernel, origin: Tensor, sampler: Sampler) -> Functions:
    return draw(kernel.base_kernel, origin, sampler)


@_rule(base.ConjugateKernel)
def _conjugate(kernel: Any, origin: Tensor, sampler: Sampler) -> Functions:
    g = draw(kernel.base_kernel, origin, sampler)
    return lambda x: g(x).conj_physical()


@_rule(modulated.BurstKernel, modulated.GainProfileKernel, modulated.PoleZeroKernel, modulated.RippleKernel)
def _gain(kernel: Any, origin: Tensor, sampler: Sampler) -> Functions:
    g = draw(kernel.base_kernel, origin, sampler)
    return lambda x: kernel.gain(x) * g(x)


@_rule(DelayedKernel)
def _delayed(kernel: DelayedKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = draw(kernel.base_kernel, origin, sampler)
    return lambda x: kernel.carrier(x) * g(x)


@_rule(LogInputKernel)
def _log_input(kernel: LogInputKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = draw(kernel.base_kernel, kernel.warp(origin), sampler)
    return lambda x: g(kernel.warp(x))


@_rule(WidelyLinearKernel)
def _widely_linear(kernel: WidelyLinearKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = draw(kernel.base_kernel, origin, sampler)

    def functions(x: Tensor) -> Tensor:
        values = g(x)
        return values + kernel.mixing * values.conj()

    return functions


@_rule(MirroredKernel)
def _mirrored(kernel: MirroredKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = draw(kernel.base_kernel, origin, sampler)
    return lambda x: (g(x) + g(2 * kernel.centre - x).conj()) / math.sqrt(2)


@_rule(IndependentKernel)
def _independent(kernel: IndependentKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = draw(kernel.base_kernel, origin.real, sampler)
    return lambda x: g(x.real) - 1j * g(as_complex(x).imag)


# Stationary kernels


def radial_functions(
    origin: Tensor, lengthscale: Tensor, sampler: Sampler, nu: float = math.inf, alpha: float | None = None
) -> Functions:
    """Return functions with a kernel of the distance between real or complex inputs, as in `waves.radial_waves`."""
    is_for_each_part = lengthscale.size(-1) > origin.size(-1)

    def scaled(x: Tensor) -> Tensor:
        return (
            real_features(x - origin) / lengthscale if is_for_each_part else real_features((x - origin) / lengthscale)
        )

    g = waves.radial_waves(sampler, scaled(origin).size(-1), nu, alpha)
    return lambda x: g(scaled(x))


@_rule(stock.RBFKernel, stock.MaternKernel, stock.RQKernel)
def _stock_radial(kernel: Any, origin: Tensor, sampler: Sampler) -> Functions:
    alpha = kernel.alpha.item() if isinstance(kernel, stock.RQKernel) else None
    return radial_functions(origin, kernel.lengthscale, sampler, getattr(kernel, "nu", math.inf), alpha)


@_rule(stock.PeriodicKernel)
def _periodic(kernel: stock.PeriodicKernel, origin: Tensor, sampler: Sampler) -> Functions:
    if origin.is_complex():
        raise _no_paths("PeriodicKernel on complex inputs")
    g = waves.radial_waves(sampler, 2 * origin.size(-1), math.inf)
    return lambda x: g(on_circles(kernel, x - origin))


@_rule(SpectralMixtureKernel)
def _spectral_mixture(kernel: SpectralMixtureKernel, origin: Tensor, sampler: Sampler) -> Functions:
    def line(weight: Tensor, frequency: Tensor, lengthscale: Tensor) -> Functions:
        envelope = radial_functions(origin, lengthscale, sampler, kernel.nu)
        return lambda x: weight.sqrt() * phasor(phase(x, frequency, origin).sum(-1, keepdim=True)) * envelope(x)

    return _sum_of(list(map(line, kernel.weights, kernel.frequencies, kernel.lengthscales)))


@_rule(ConvolutionKernel)
def _convolution(kernel: ConvolutionKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = radial_functions(as_complex(origin), kernel.lengthscale, sampler)
    return lambda x: kernel.direct_gain * g(x) + 1j * kernel.cross_gain * g(x - kernel.delay)


@_rule(ComplexGaussianKernel)
def _complex_gaussian(kernel: ComplexGaussianKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = waves.radial_waves(sampler, origin.size(-1), math.inf)
    return lambda x: g((x - origin.real) / kernel.lengthscale)


@_rule(HelmholtzKernel)
def _helmholtz(kernel: HelmholtzKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = waves.diffuse_waves(sampler, origin.size(-1))
    return lambda x: g((x - origin) * kernel.wavenumber)


@_rule(SzegoKernel)
def _szego(kernel: SzegoKernel, origin: Tensor, sampler: Sampler) -> Functions:
    g = waves.causal_waves(sampler, kernel.real_impulse_response)
    zero = torch.zeros_like(origin) if kernel.real_impulse_response else origin  # the symmetry is about x = 0
    width = 2 * kernel.decay
    sign = 1 if kernel.convention == "engineering" else -1
    return lambda x: (kernel.outputscale / width).sqrt() * g(sign * (x - zero) / width)


@_rule(DelayProfileKernel)
def _delay_profile(kernel: DelayProfileKernel, origin: Tensor, sampler: Sampler) -> Functions:
    delays, widths, powers = (each.cpu().double().numpy() for each in (kernel.delays, kernel.widths, kernel.powers))
    g = waves.boxed_waves(sampler, -2 * math.pi * delays, 2 * math.pi * widths, powers)
    return lambda x: g(x - origin)


# Kernels of finitely many features, which are drawn exactly


def _of_features(features: Callable[[Tensor], Tensor], origin: Tensor, sampler: Sampler) -> Functions:
    """Return functions with the kernel features(x) features(x')^H."""
    coefficients = sampler.normal(features(origin).size(-1), sampler.count)
    return lambda x: as_complex(features(x)) @ coefficients


@_rule(ResonanceKernel)
def _resonance(kernel: ResonanceKernel, origin: Tensor, sampler: Sampler) -> Functions:
    def features(x: Tensor) -> Tensor:
        fractions = kernel.weights.sqrt() / (x - kernel.poles)
        return torch.cat([fractions, fractions * kernel.pole_std / (x - kernel.poles)], -1)

    return _of_features(features, origin, sampler)


@_rule(LinearKernel)
def _linear(kernel: LinearKernel, origin: Tensor, sampler: Sampler) -> Functions:
    return _of_features(lambda x: x * kernel.weights.sqrt(), origin, sampler)


@_rule(stock.LinearKernel)
def _stock_linear(kernel: stock.LinearKernel, origin: Tensor, sampler: Sampler) -> Functions:
    return _of_features(lambda x: real_features(x * kernel.variance.sqrt()), origin, sampler)


@_rule(stock.ConstantKernel)
def _constant(kernel: stock.ConstantKernel, origin: Tensor, sampler: Sampler) -> Functions:
    return _of_features(lambda x: kernel.constant.sqrt().expand(len(x), 1), origin, sampler)


@_rule(IndexKernel, TabulatedKernel)
def _table(kernel: Any, origin: Tensor, sampler: Sampler) -> Functions:
    values, vectors = decompositions.eigh(kernel.covar_matrix)
    root = vectors * values.clamp_min(0).sqrt()
    advice = "Pass the numbers that the model was trained with."
    return _of_features(lambda x: root[checked_indices(x, len(root), "An index", advice)[:, 0]], origin, sampler)


@_rule(PhaseEquivariantKernel)
def _phase_equivariant(kernel: PhaseEquivariantKernel, origin: Tensor, sampler: Sampler) -> Functions:
    def linear(weights: Tensor, own: Sampler) -> Functions:
        return _of_features(lambda x: x * weights.sqrt(), origin, own)

    def envelope(own: Sampler) -> Functions:
        g = radial_functions(origin.abs(), kernel.lengthscale, own)
        return lambda x: g(x.abs())

    nonlinear = _product_of([partial(linear, kernel.nonlinear_weights), envelope], sampler)
    return _sum_of([nonlinear, linear(kernel.linear_weights, sampler)])
