"""The loops of a sequential Kalman filter and its smoother, compiled by Numba. Importing this module imports Numba.

A Matérn function of smoothness nu is k(r) = [1, 0, 0] A(r) p, cut to its first nu + 1/2 states, with

    A(r) = exp(-r) [[1, r, r^2 / 2], [0, 1, r], [0, 0, 1]]    and    p = [1, 1, 2 / 3].

So A is the transition over the distance r, and p is the prior covariance of the states with the first of them, which is
the function itself. The state of a sum of q terms is their d states in a row, and point i observes the sum of each
term's first state times its gain.

In place of the state's covariance, the filter tracks the part E of the prior's that the data have explained. That needs
no process noise, since E moves on as A E A^T. The smoother is that of Bryson and Frazier, as modified by Bierman
(1973), which inverts no matrix.

A Hermitian matrix is stored as the one real matrix Re + Im, whose symmetric and antisymmetric parts they are. A real
transition acts on that as on the matrix itself, at half the work.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from .terms import PRIOR_COVARIANCES

CHECKPOINT_SPACING = 128
"""The filter keeps E at one point in this many. The smoother computes the others again, which bounds its memory."""


class System(NamedTuple):
    """A sum of q Matérn terms at n sorted points.

    Attributes:
        offsets: Where each term's states begin, followed by their total number d, (q + 1,).
        steps: The distance r from the point before, in units of each term's 1 / rate, (q, n).
        decays: The values exp(-r), (q, n).
        gains: The complex gains, (q, n).
    """

    offsets: np.ndarray
    steps: np.ndarray
    decays: np.ndarray
    gains: np.ndarray


class Factor(NamedTuple):
    """What the filter finds without the targets. It amounts to the Cholesky factor of the noisy covariance C.

    Attributes:
        variances: The variance of each innovation, (n,).
        kalman_gains: How much an innovation of one moves the state's mean, (n, d).
        checkpoints: The matrix E before each stretch of `CHECKPOINT_SPACING` points, (stretches, d, d).
    """

    variances: np.ndarray
    kalman_gains: np.ndarray
    checkpoints: np.ndarray


class Inverse(NamedTuple):
    """Parts of the inverse of the noisy covariance C.

    Attributes:
        precisions: The diagonal of C^-1, (n,).
        responses: How much each term's smoothed function at a point moves with the target there, (q, n). Times the
            term's gain, this is the diagonal of K C^-1, where K is the term's matrix.
        step_derivatives: The derivative of log det C in each step, (q, n).
    """

    precisions: np.ndarray
    responses: np.ndarray
    step_derivatives: np.ndarray


def _compiled(function: Callable) -> Any:
    """Compile the function on its first call, and keep the result on disk if Numba finds a folder that it can write."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


_inlined = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"})


@_inlined
def _advance(rows: np.ndarray, system: System, i: int, is_backwards: bool) -> None:
    """Multiply the real rows, (d, k), by the transition A into point i, or by A^T, in place."""
    way = -1 if is_backwards else 1
    for term in range(len(system.offsets) - 1):
        size = system.offsets[term + 1] - system.offsets[term]
        a = system.offsets[term + 1] - 1 if is_backwards else system.offsets[term]
        b = a + way
        c = b + way
        r = system.steps[term, i]
        decay = system.decays[term, i]
        for k in range(rows.shape[1]):
            if size == 1:
                rows[a, k] *= decay
            elif size == 2:
                rows[a, k] = decay * (rows[a, k] + r * rows[b, k])
                rows[b, k] *= decay
            else:
                rows[a, k] = decay * (rows[a, k] + r * (rows[b, k] + r / 2 * rows[c, k]))
                rows[b, k] = decay * (rows[b, k] + r * rows[c, k])
                rows[c, k] *= decay


@_inlined
def _entry(matrix: np.ndarray, a: int, b: int) -> complex:
    """Return an entry of a Hermitian matrix that is stored as Re + Im."""
    return complex((matrix[a, b] + matrix[b, a]) / 2, (matrix[a, b] - matrix[b, a]) / 2)


@_inlined
def _row_times(matrix: np.ndarray, a: int, vector: np.ndarray) -> complex:
    """Return the product of row a of a Hermitian matrix, which is stored as Re + Im, with a complex vector."""
    total = 0j
    for b in range(len(vector)):
        total += _entry(matrix, a, b) * vector[b]
    return total


@_inlined
def _real_product(left: np.ndarray, a: int, right: np.ndarray, b: int) -> float:
    """Return the real part of the entry (a, b) of a product of Hermitian matrices that are stored as Re + Im."""
    total = 0.0
    for c in range(len(left)):
        total += left[a, c] * right[b, c] + left[c, a] * right[c, b]
    return total / 2


@_inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy a matrix. An assignment to a slice takes seconds longer to compile."""
    for a in range(len(source)):
        for b in range(len(source)):
            target[a, b] = source[a, b]


@_inlined
def _add_outer(matrix: np.ndarray, vector: np.ndarray, weight: float) -> None:
    """Add weight v v^H to a Hermitian matrix that is stored as Re + Im."""
    for a in range(len(vector)):
        with_real = weight * (vector[a].imag + vector[a].real)
        with_imaginary = weight * (vector[a].imag - vector[a].real)
        for b in range(len(vector)):
            matrix[a, b] += with_real * vector[b].real + with_imaginary * vector[b].imag


@_compiled
def factorise(system: System, noise: np.ndarray, explained: np.ndarray) -> Factor:
    """Run the filter's recursion for the covariances, given the noise variances, (n,).

    The matrix E, (d, d), is carried in place from before the first point to after the last.
    """
    offsets = system.offsets
    q, n = system.gains.shape
    d = offsets[-1]
    variances = np.empty(n)
    kalman_gains = np.empty((n, d), np.complex128)
    checkpoints = np.empty((-(-n // CHECKPOINT_SPACING), d, d))
    transposed = explained.T
    cross = np.empty(d, np.complex128)  # the covariance of the state with the innovation
    for i in range(n):
        if i % CHECKPOINT_SPACING == 0:
            _copy(explained, checkpoints[i // CHECKPOINT_SPACING])
        _advance(explained, system, i, False)
        _advance(transposed, system, i, False)
        variance = noise[i]
        for term in range(q):
            for a in range(offsets[term], offsets[term + 1]):
                total = PRIOR_COVARIANCES[a - offsets[term]] * np.conj(system.gains[term, i])
                for other in range(q):
                    total -= _entry(explained, a, offsets[other]) * np.conj(system.gains[other, i])
                cross[a] = total
            variance += (system.gains[term, i] * cross[offsets[term]]).real
        precision = 1 / variance
        _add_outer(explained, cross, precision)
        variances[i] = variance
        for a in range(d):
            kalman_gains[i, a] = cross[a] * precision
    return Factor(variances, kalman_gains, checkpoints)


@_compiled
def innovations(system: System, factor: Factor, columns: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return the error of predicting each point from those before it, for each column of targets, (n, k).

    The state's mean, (d, k), is carried in place from before the first point to after the last.
    """
    errors = columns.copy()
    parts = mean.view(np.float64)
    for i in range(len(columns)):
        _advance(parts, system, i, False)
        for term in range(len(system.gains)):
            for k in range(columns.shape[1]):
                errors[i, k] -= system.gains[term, i] * mean[system.offsets[term], k]
        for a in range(len(mean)):
            for k in range(columns.shape[1]):
                mean[a, k] += factor.kalman_gains[i, a] * errors[i, k]
    return errors


@_compiled
def weights(system: System, factor: Factor, errors: np.ndarray) -> np.ndarray:
    """Return C^-1 y, (n, k), from the innovations of y, by the smoother's backward pass."""
    solved = np.empty_like(errors)
    adjoint_mean = np.zeros((system.offsets[-1], errors.shape[1]), np.complex128)
    parts = adjoint_mean.view(np.float64)
    for i in range(len(errors) - 1, -1, -1):
        for k in range(errors.shape[1]):
            weight = errors[i, k] * (1 / factor.variances[i])
            for a in range(len(adjoint_mean)):
                weight -= np.conj(factor.kalman_gains[i, a]) * adjoint_mean[a, k]
            for term in range(len(system.gains)):
                adjoint_mean[system.offsets[term], k] += np.conj(system.gains[term, i]) * weight
            solved[i, k] = weight
        _advance(parts, system, i, True)
    return solved


@_inlined
def _replay(system: System, factor: Factor, stretch: int, history: np.ndarray) -> None:
    """Write the matrix E just before each point of this stretch is observed into `history`."""
    explained = factor.checkpoints[stretch].copy()
    transposed = explained.T
    first = stretch * CHECKPOINT_SPACING
    for i in range(first, min(first + CHECKPOINT_SPACING, len(factor.variances))):
        _advance(explained, system, i, False)
        _advance(transposed, system, i, False)
        _copy(explained, history[i - first])
        _add_outer(explained, factor.kalman_gains[i], factor.variances[i])


@_compiled
def invert(system: System, factor: Factor) -> Inverse:
    """Return the parts of C^-1 that the derivatives of log det C need, by the smoother's backward pass."""
    offsets = system.offsets
    q, n = system.gains.shape
    d = offsets[-1]
    inverse = Inverse(np.empty(n), np.empty((q, n), np.complex128), np.zeros((q, n)))
    history = np.empty((CHECKPOINT_SPACING, d, d))
    information = np.zeros((d, d))  # the adjoint information matrix J
    transposed = information.T
    later = np.empty(d, np.complex128)  # J times the Kalman gain
    for i in range(n - 1, -1, -1):
        if i == n - 1 or (i + 1) % CHECKPOINT_SPACING == 0:
            _replay(system, factor, i // CHECKPOINT_SPACING, history)
        explained = history[i % CHECKPOINT_SPACING]
        kalman_gain = factor.kalman_gains[i]
        precision = 1 / factor.variances[i]
        for a in range(d):
            later[a] = _row_times(information, a, kalman_gain)
            precision += (np.conj(kalman_gain[a]) * later[a]).real
        inverse.precisions[i] = precision

        for term in range(q):
            first = offsets[term]
            response = kalman_gain[first] * (factor.variances[i] * precision) + _row_times(explained, first, later)
            for a in range(first, offsets[term + 1]):
                response -= PRIOR_COVARIANCES[a - first] * later[a]
            inverse.responses[term, i] = response

        # With the observation's row h, J becomes J + w conj(h)^H + conj(h) w^H, for the w that replaces `later` here.
        for a in range(d):
            later[a] = -later[a]
        for term in range(q):
            later[offsets[term]] += precision / 2 * np.conj(system.gains[term, i])
        for term in range(q):
            for a in range(d):
                entry = later[a] * system.gains[term, i]
                information[a, offsets[term]] += entry.real + entry.imag
                information[offsets[term], a] += entry.real - entry.imag

        # The derivative of A in r is (S - I) A, where S moves each of a term's states up by one.
        for term in range(q):
            for a in range(offsets[term], offsets[term + 1]):
                trace = _real_product(explained, a, information, a)
                if a + 1 < offsets[term + 1]:
                    trace -= _real_product(explained, a + 1, information, a)
                inverse.step_derivatives[term, i] += 2 * trace
        _advance(information, system, i, True)
        _advance(transposed, system, i, True)
    return inverse


@_compiled
def decayed_sums(
    steps: np.ndarray, decays: np.ndarray, polynomial: tuple[float, ...], rows: np.ndarray, sign_of_later: float
) -> np.ndarray:
    """Multiply the rows, (k, n), by the matrix that has exp(-r) polynomial(r) off its diagonal, and zeros on it.

    Args:
        steps: The steps of one term, (n,).
        decays: Their decays, (n,).
        polynomial: The coefficients of 1, r, r^2 and r^3, where r is the distance between two points.
        rows: The complex vectors.
        sign_of_later: A factor on the entries that multiply later points.
    """
    n = len(steps)
    sums = np.zeros_like(rows)
    for k in range(len(rows)):
        for is_backwards in (False, True):
            sign = sign_of_later if is_backwards else 1.0
            m0 = m1 = m2 = m3 = 0j  # the sums of exp(-r) r^j times the values that have been passed
            for count in range(1, n):
                i = n - 1 - count if is_backwards else count
                passed = i + 1 if is_backwards else i - 1
                r = steps[max(i, passed)]
                decay = decays[max(i, passed)]
                m0 += rows[k, passed]
                m3 = decay * m3 + 3 * decay * r * m2 + 3 * decay * r**2 * m1 + decay * r**3 * m0
                m2 = decay * m2 + 2 * decay * r * m1 + decay * r**2 * m0
                m1 = decay * m1 + decay * r * m0
                m0 = decay * m0
                sums[k, i] += sign * (polynomial[0] * m0 + polynomial[1] * m1 + polynomial[2] * m2 + polynomial[3] * m3)
    return sums
