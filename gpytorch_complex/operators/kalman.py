"""The state-space solver on a CPU: a sequential Kalman filter, whose loops Numba compiles.

`state_space.StateSpace` solves the same systems in torch, in parallel over the points. It serves wherever compiled
loops cannot: on other devices, without Numba, inside a trace or a transform, for all derivatives but the likelihood's
first, and for predictions at new points, which must be differentiable in those points.
"""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._compat.private_api import is_in_function_transform
from .._helpers.precision import in_full_precision, outside_torch_compile
from ..embedding import as_complex
from .kalman_gradients import DERIVATIVE_IN_LOG_RATE, MATERN, QuadraticAndLogdet
from .state_space import FORGOTTEN, Smoother, StateSpace, as_matern_terms
from .state_space_gradients import Sensitivities
from .terms import CONSTANT, Term


@outside_torch_compile
def state_space_solver(terms: list[Term], x: Tensor, noise: Tensor) -> StateSpaceSolver:
    """Return the faster solver for Matérn and constant terms at the points x, (n,), plus noise, (n,)."""
    if _can_compile(noise, *_tensors_of(as_matern_terms(terms))):
        solver = KalmanFilter(terms, x, noise)
        if solver.is_positive_definite():  # else the solver in torch adds jitter, or says what is wrong
            return solver
    return StateSpace(terms, x, noise)


@cache
def _loops() -> Any:
    """Return the module of the compiled loops, or None if Numba cannot be imported."""
    try:
        from . import kalman_loops
    except (ImportError, OSError):  # the second, if its compiler's library does not load
        return None
    return kalman_loops


def _can_compile(*tensors: Tensor) -> bool:
    """Return whether compiled loops may work on these tensors, out of torch's sight."""
    if torch.jit.is_tracing() or is_in_function_transform():
        return False
    return all(tensor.is_cpu and unpack_dual(tensor).tangent is None for tensor in tensors) and _loops() is not None


def _tensors_of(terms: list[Term]) -> list[Tensor]:
    """Return the gain, the position and the rate of each Matérn term, in one list."""
    return [tensor for term in terms for tensor in (term.gain, term.position, term.rate)]


class KalmanFilter:
    """A solver for C = K + diag(noise), with the arguments and the methods of `StateSpace`.

    It computes in float64, and returns the precision of the noise. Its arrays are in the order of x.
    """

    def __init__(self, terms: list[Term], x: Tensor, noise: Tensor) -> None:
        self.terms = as_matern_terms(terms)
        self.x = x
        self.noise = noise
        places = x.numpy(force=True)
        self.order = None if (places[1:] >= places[:-1]).all() else places.argsort(kind="stable")
        steps = np.zeros((len(self.terms), len(x)))
        gains = np.empty(steps.shape, np.complex128)
        for index, term in enumerate(self.terms):
            position = self.in_order(term.position)
            steps[index, 1:] = np.diff(position) * term.rate.item()
            gains[index] = self.in_order(term.gain[:, 0])
        np.minimum(steps, FORGOTTEN, out=steps)
        offsets = np.cumsum([0] + [term.states_per_column for term in self.terms])
        self.system = _loops().System(offsets, steps, np.exp(-steps), gains)
        self.factor = _loops().factorise(self.system, self.in_order(noise), np.zeros((offsets[-1], offsets[-1])))

    def __reduce__(self) -> tuple:
        """Pickle only the arguments, so that the result opens without Numba too."""
        return state_space_solver, (self.terms, self.x, self.noise)

    def is_positive_definite(self) -> bool:
        """Return whether the variance of every innovation is positive and finite."""
        return bool(self.factor.variances.min() > 0 and self.factor.variances.max() < np.inf)

    @outside_torch_compile
    def quadratic_and_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return y^H C^-1 y for each column y of (n, k), and log det C."""
        if not _can_compile(columns):
            return self.in_torch().quadratic_and_logdet(columns)
        columns = as_complex(columns)
        return QuadraticAndLogdet.apply(KalmanSmoother(self, columns), columns, self.noise, *_tensors_of(self.terms))

    def condition(self, columns: Tensor) -> KalmanSmoother | Smoother:
        """Return the posterior, given targets (n, k)."""
        return self.in_torch().condition(columns) if self._needs_torch(columns) else KalmanSmoother(self, columns)

    def whiten(self, columns: Tensor) -> Tensor:
        """Return the standardised innovations, (n, k), in the points' own order."""
        if self._needs_torch(columns):
            return self.in_torch().whiten(columns)
        return KalmanSmoother(self, columns).whitened()

    def in_torch(self) -> StateSpace:
        """Return the solver in torch for the same covariance."""
        return StateSpace(self.terms, self.x, self.noise)

    def _needs_torch(self, columns: Tensor) -> bool:
        """Return whether torch must see how a result is computed from these columns, above all to differentiate it."""
        inputs = columns, self.noise, *_tensors_of(self.terms)
        return not _can_compile(columns) or (torch.is_grad_enabled() and any(each.requires_grad for each in inputs))

    @cached_property
    def inverse(self) -> Any:
        """The parts of C^-1 that `kalman_loops.Inverse` describes."""
        return _loops().invert(self.system, self.factor)

    def off_diagonal_products(
        self, index: int, polynomials: dict, rows: np.ndarray, sign_of_later: float = 1.0
    ) -> np.ndarray:
        """Return `kalman_loops.decayed_sums` of the rows, (k, n), with the polynomial for one term's smoothness."""
        polynomial = polynomials[self.terms[index].shape]
        return _loops().decayed_sums(
            self.system.steps[index], self.system.decays[index], polynomial, rows, sign_of_later
        )

    def in_order(self, values: Tensor) -> np.ndarray:
        """Return values at the points, (n, ...), as a contiguous array of double precision in the order of x."""
        return _as_array(values) if self.order is None else _as_array(values)[self.order]

    def by_point(self, values: np.ndarray) -> Tensor:
        """Undo `in_order`."""
        if self.order is not None:
            unsorted = np.empty_like(values)
            unsorted[self.order] = values
            values = unsorted
        return self.as_tensor(values)

    def as_tensor(self, values: np.ndarray) -> Tensor:
        """Return the values as a tensor with the precision of the noise."""
        precision = self.noise.dtype
        return torch.from_numpy(np.asarray(values)).to(precision.to_complex() if np.iscomplexobj(values) else precision)


StateSpaceSolver = KalmanFilter | StateSpace
"""Either solver for a sum of Matérn terms."""


class KalmanSmoother:
    """The posterior of a `KalmanFilter` given targets, (n, k), with the methods of `Smoother` and `Sensitivities`."""

    def __init__(self, solver: KalmanFilter, columns: Tensor) -> None:
        self.solver = solver
        self.columns = as_complex(columns).detach()

    def __reduce__(self) -> tuple:
        """Pickle only the arguments, so that the result opens without Numba too."""
        return _conditioned, (self.solver, self.columns)

    @cached_property
    def errors(self) -> np.ndarray:
        """The innovations in the order of x, (n, k)."""
        solver = self.solver
        mean = np.zeros((solver.system.offsets[-1], self.columns.size(1)), np.complex128)
        return _loops().innovations(solver.system, solver.factor, solver.in_order(self.columns), mean)

    @cached_property
    def solved(self) -> np.ndarray:
        """The weights C^-1 y in the order of x, (n, k)."""
        return _loops().weights(self.solver.system, self.solver.factor, self.errors)

    @cached_property
    @in_full_precision
    def _in_torch(self) -> Smoother:
        with torch.inference_mode(False), torch.no_grad():  # a model's cache outlives the caller's mode
            return self.solver.in_torch().condition(self.columns)

    def predict(self, terms: list[Term], x: Tensor) -> tuple[Tensor, Tensor]:
        """Return how much the data raise the mean, (m, k), and lower the variance, (m,), at points with these terms."""
        return self._in_torch.predict(terms, x)

    @outside_torch_compile
    def whitened(self) -> Tensor:
        """Return the standardised innovations, (n, k)."""
        return self.solver.by_point(self.errors * (self.solver.factor.variances**-0.5)[:, None])

    @outside_torch_compile
    def weights(self) -> Tensor:
        """Return C^-1 y, (n, k)."""
        return self.solver.by_point(self.solved.copy())

    @outside_torch_compile
    def precisions(self) -> Tensor:
        """Return the diagonal of C^-1, (n,)."""
        return self.solver.by_point(self.solver.inverse.precisions.copy())

    @outside_torch_compile
    def innovations(self) -> tuple[Tensor, Tensor]:
        """Return the error, (n, k), and its variance, (n,), of predicting each point from those at smaller x."""
        return self.solver.by_point(self.errors.copy()), self.solver.by_point(self.solver.factor.variances.copy())

    def whiten(self, columns: Tensor) -> Tensor:
        """Return the standardised innovations of other columns, (n, k)."""
        return self.solver.whiten(columns)

    def of_term(self, index: int, columns: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the four results of `Sensitivities.of_term`."""
        solver = self.solver
        gain = solver.system.gains[index]
        rows = np.multiply(solver.in_order(columns).T, gain.conj(), order="C")
        products = gain * (rows + solver.off_diagonal_products(index, MATERN, rows))
        diagonal = gain * solver.inverse.responses[index]
        rate_product = gain * solver.off_diagonal_products(index, DERIVATIVE_IN_LOG_RATE, rows[:1])[0]
        trace = solver.as_tensor(solver.inverse.step_derivatives[index] @ solver.system.steps[index])
        return solver.by_point(products.T), solver.by_point(diagonal), solver.by_point(rate_product), trace


@outside_torch_compile
def filtered_onwards(
    terms: list[Term], mean: Tensor, explained: Tensor, residual: Tensor, noise: Tensor, forgetting: float
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Carry a filter's state through k more points, or return None where that must be done in torch.

    Args:
        terms: The terms at the state's own point and then at the k others. Each column of a gain has its own states.
        mean: The mean of the state, (d, 1).
        explained: The part of its prior covariance that the data have explained, (d, d).
        residual: The targets less the prior mean, (k,).
        noise: Their noise variances, (k,).
        forgetting: The factor by which `explained` shrinks after each point.

    Returns:
        The new mean, the new `explained`, and the prediction of each residual from those before it.
    """
    if not _can_compile(residual):
        return None
    sizes = []
    steps = []
    for term in terms:
        is_constant = term.shape == CONSTANT
        step = np.zeros(len(noise)) if is_constant else np.diff(_as_array(term.position)) * term.rate.item()
        steps += [np.minimum(step, FORGOTTEN)] * term.gain.size(1)
        sizes += [term.states_per_column] * term.gain.size(1)
    all_steps = np.stack(steps)
    decays = np.exp(-all_steps)
    decays[:, 1:] *= forgetting**0.5
    gains = np.concatenate([_as_array(as_complex(term.gain[1:]).mT) for term in terms])
    system = _loops().System(np.cumsum([0, *sizes]), all_steps, decays, gains)
    packed = _as_array(explained.real + explained.imag)
    factor = _loops().factorise(system, _as_array(noise), packed)
    if not factor.variances.min() > 0:
        return None
    new_mean = _as_array(mean).copy()
    errors = _loops().innovations(system, factor, _as_array(residual[:, None]), new_mean)
    unpacked = (packed + packed.T) / 2 + 0.5j * (packed - packed.T)
    return (
        torch.from_numpy(new_mean * forgetting**0.5).to(mean.dtype),
        torch.from_numpy(unpacked * forgetting).to(mean.dtype),
        residual - torch.from_numpy(errors[:, 0]).to(mean.dtype),
    )


def _as_array(values: Tensor) -> np.ndarray:
    """Return the values as a contiguous array of double precision, which may share their memory."""
    return np.ascontiguousarray(values.numpy(force=True), np.complex128 if values.is_complex() else np.float64)


def _conditioned(solver: StateSpaceSolver, columns: Tensor) -> KalmanSmoother | Smoother:
    """Return the solver's posterior, given these targets. Pickled caches name this function."""
    with torch.no_grad():
        return solver.condition(columns)


def sensitivities(solver: StateSpaceSolver, terms: list[Term], y: Tensor) -> KalmanSmoother | Sensitivities:
    """Return what gives the derivatives in closed form, for a solver of these terms and targets, (n, 1)."""
    smoother = solver.condition(y)
    return smoother if isinstance(smoother, KalmanSmoother) else Sensitivities(smoother, terms)
