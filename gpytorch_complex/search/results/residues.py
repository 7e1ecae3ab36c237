"""The residue of each resonance and the background under it, with their errors.

Near its resonances a response is y = background(x) + gain(x) sum_k r_k / (x - p_k), where the gain is that of the fit's
cable and ripple. Given the poles, y is linear in the residues r. So they follow from generalised least squares, in
which the background is the fitted GP with those poles taken out of its kernel. The errors of the poles and of the
cable's delay are then added to first order.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...distributions import ComplexMultivariateNormal
from ...kernels.base import children_of, moments
from ...operators import evaluate
from ...operators.cholesky import without_jitter_warnings
from ...settings import iterative_solvers
from ..evidence.newton import NUMERICAL_ERRORS
from ..families import reporting
from .ensemble import Member
from .report import Report
from .resonances import Resonance

_MAX_DENSE_POINTS = 2000
"""A model without a structured solver is given at most this many points: those that lie nearest to the resonances."""
_SIDES = (-1.0, 0.0, 1.0)
"""Where the background is read, in half-widths from each resonance's centre."""
_STEP = 0.01
"""The rows of an `Expansion` move by this share of each error, so that what is computed from them stays linear."""


class Expansion(NamedTuple):
    """A response near each of k resonances, on the kernel's axis. Each array has the shape (1 + errors, k, ...).

    The first row is the estimate. Each later row is the estimate moved by one of its independent errors.

    Attributes:
        poles: The poles.
        residues: Their residues, which include the gain at the resonance's centre.
        backgrounds: What remains of the response at each of `_SIDES`, (1 + errors, k, 3), with that same gain. The
            other resonances are part of it.
        is_log: Whether the axis is ln x.
    """

    poles: np.ndarray
    residues: np.ndarray
    backgrounds: np.ndarray
    is_log: bool

    def residues_in_x(self) -> np.ndarray:
        """Return the residues as those of r / (x - p), also if the axis is ln x."""
        return self.residues * np.exp(self.poles) if self.is_log else self.residues

    def zeros(self) -> np.ndarray:
        """Return the zero of the response that lies beside each pole, where background(z) (z - p) + r = 0."""
        below, centre, above = np.moveaxis(self.backgrounds, -1, 0)
        zeros = self.poles - self.residues / centre
        for _ in range(3):  # the background changes little from the centre to the zero
            offsets = (zeros - self.poles[0].real) / abs(self.poles[0].imag)
            offsets = offsets / np.maximum(1, abs(offsets))  # further away its slope says nothing
            zeros = self.poles - self.residues / (centre + offsets * (above - below) / 2)
        return zeros


def error_of(rows: np.ndarray) -> np.ndarray:
    """Return the root of E|error|^2 of a quantity that was computed from each row of an `Expansion`."""
    return np.linalg.norm(rows[1:] - rows[0], axis=0) / _STEP


def with_residues(report: Report, member: Member) -> Report:
    """Return the report with the residue of each of its resonances. `member` is the model that it describes."""
    if not report.resonances:
        return report
    residues = expansion(member, report, report.resonances).residues_in_x()
    found = zip(report.resonances, residues[0].tolist(), error_of(residues).tolist(), strict=True)
    return replace(report, resonances=[each.with_residue(residue, std) for each, residue, std in found])


@torch.no_grad()
def expansion(member: Member, report: Report, resonances: Sequence[Resonance]) -> Expansion:
    """Return a column's response near these resonances, which need not be its own.

    All is NaN if the member's kernel is improper, since each pole then has an image, or if the numbers fail.
    """
    poles = np.array([_pole_of(each, report) for each in resonances])
    errors = np.array([complex(each.frequency_std, each.width_std / 2) for each in resonances])
    if report.is_log:
        errors = errors / abs(poles)
        poles = np.log(poles)
    x = member.model.train_inputs[0]
    try:
        if moments(member.model.covar_module, x[:1], x[:1]).pseudo_covariance is None:
            with iterative_solvers(False), without_jitter_warnings(), np.errstate(invalid="ignore"):
                return _Regression(member, report, poles, errors).expansion()
    except (*NUMERICAL_ERRORS, np.linalg.LinAlgError):
        pass
    unknown = np.full((2, len(poles), len(_SIDES)), complex(math.nan, math.nan))
    return Expansion(np.stack([poles, poles]), unknown[..., 0], unknown, report.is_log)


def _pole_of(resonance: Resonance, report: Report) -> complex:
    """Return the resonance's pole. One that was saved without it lies on the side of the nearest of the report's."""
    if not np.isnan(resonance.pole):
        return resonance.pole
    sides = complex(resonance.frequency, resonance.width / 2), complex(resonance.frequency, -resonance.width / 2)
    return min(sides, key=lambda pole: abs(report.poles - pole).min(initial=math.inf))


class _Regression:
    """The least-squares problem of one column. Complex vectors are rows, and are solved for in their real embedding."""

    def __init__(self, member: Member, report: Report, poles: np.ndarray, errors: np.ndarray) -> None:
        model = member.model
        self.member = member
        self.is_log = report.is_log
        self.poles = poles
        self.errors = errors
        self.delay_std = report.delay_stds[0] if len(reporting.gathered(model, "cables")) else 0.0
        self.kernel = _without(model.covar_module, poles, errors)

        x = model.train_inputs[0]
        y = model.train_targets
        noisy = ComplexMultivariateNormal(model.mean_module(x), self.kernel(x)).add_noise(model.likelihood.noise_at(y))
        if len(x) > _MAX_DENSE_POINTS and getattr(noisy.lazy_covariance_matrix, "solver", None) is None:
            distances = (abs(self._axis(x)[:, None] - poles) / abs(poles.imag)).min(1)
            rows = torch.from_numpy(np.sort(distances.argsort()[:_MAX_DENSE_POINTS])).to(x.device)
            x = x[rows]
            y = y[rows]
            noisy = noisy[rows]
        self.x = x
        self.residual = _numpy(y - noisy.mean)
        self.covariance = noisy.lazy_covariance_matrix

        self.sides = poles.real[:, None] + abs(poles.imag)[:, None] * _SIDES
        self.new = x[:1].repeat(self.sides.size, 1)
        self.new[:, member.axis] = torch.from_numpy(np.exp(self.sides) if self.is_log else self.sides).flatten().to(x)

    def expansion(self) -> Expansion:
        k = len(self.poles)
        axis = self._axis(self.x)
        distances = axis - self.poles[:, None]
        fractions = self._gain(self.x) / distances
        turning = -2j * np.pi * (axis - axis.mean()) * self.residual
        basis = _with_quadratures(np.r_[fractions, np.ones((1, len(axis)))])
        targets = np.r_[[self.residual, turning], _with_quadratures(fractions / distances)]
        responses, own_errors = self._solved(basis, targets)

        # An error in a pole or in the delay acts as if the data had moved the other way.
        estimate = responses[0]
        per_pole = responses[2:].reshape(2, k, -1)
        moves = np.stack([self.errors.real, 1j * self.errors.imag])
        sizes = (moves * estimate[:k])[..., None]
        of_poles = -(sizes.real * per_pole[0] + sizes.imag * per_pole[1]).reshape(2 * k, -1)
        places = np.r_[self.poles.real, self.sides.ravel()]
        of_delay = self.delay_std * (-2j * np.pi * (places - axis.mean()) * estimate - responses[1])

        rows = estimate + _STEP * np.r_[[0 * estimate], of_poles, [of_delay], own_errors]
        poles = np.tile(self.poles, (len(rows), 1))
        poles[1 : 2 * k + 1] += _STEP * np.r_[np.diag(moves[0]), np.diag(moves[1])]
        return self._as_expansion(poles, rows[:, :k], rows[:, k:])

    def _solved(self, basis: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residues and then the background at the sides, (rows, 4 k), for each target and for each error.

        The basis holds the k fractions and a constant, and then j times each. The errors are those of the first target.
        """
        k = len(self.poles)
        cross = _numpy(evaluate(self.kernel(self.new, self.x)).embedded())
        prior = _numpy(evaluate(self.kernel(self.new)).embedded())
        design = _embedded(basis)
        observed = _embedded(targets)
        columns = torch.from_numpy(np.r_[design, cross, observed].T).to(self.x.device)
        solved = _numpy(self.covariance.solve(columns)).T
        design_solved, cross_solved, observed_solved = np.split(solved, [len(design), len(design) + len(cross)])

        precision = design_solved @ design.T
        constants = [k, 2 * k + 1]
        precision[constants, constants] += 2 / (self.member.mean_prior or np.finfo(float).tiny ** 0.5)
        scales = precision.diagonal() ** -0.5
        root = np.linalg.inv(np.linalg.cholesky(precision * scales * scales[:, None])) * scales
        coefficients = observed @ design_solved.T @ root.T @ root
        misfit = (observed[0] - coefficients[0] @ design) @ (observed_solved[0] - coefficients[0] @ design_solved)

        def outputs(of_basis: np.ndarray, shifts: np.ndarray) -> np.ndarray:
            values = of_basis[:, : k + 1] + 1j * of_basis[:, k + 1 :]
            unexplained = np.ascontiguousarray(shifts - of_basis @ design_solved @ cross.T).view(complex)
            return np.c_[values[:, :k], values[:, k:] + unexplained]

        variances, vectors = np.linalg.eigh(prior - cross_solved @ cross.T)
        background_errors = (vectors * np.sqrt(variances.clip(0))).T
        errors = np.r_[
            outputs(root, np.zeros((len(root), len(cross)))),
            outputs(np.zeros((len(cross), len(root))), background_errors),
        ]
        # The fit hides some of the noise, and a single pole may describe a peak less well than the fit's several.
        factor = max((1 + self.member.widening) / 2, misfit / design.shape[1])
        return outputs(coefficients, observed @ cross_solved.T), math.sqrt(factor) * errors

    def _as_expansion(self, poles: np.ndarray, residues: np.ndarray, backgrounds: np.ndarray) -> Expansion:
        """Return the expansion, given residues without the gain and backgrounds without the mean and the resonances."""
        k = len(self.poles)
        gains = self._gain(self.new).reshape(self.sides.shape)
        terms = residues[:, None, None] / (self.sides[..., None] - poles[:, None, None])
        others = (terms * ~np.eye(k, dtype=bool)[:, None]).sum(-1)
        backgrounds = (backgrounds + _numpy(self.member.model.mean_module(self.new))).reshape(-1, *gains.shape)
        at_centres = gains[:, len(_SIDES) // 2]
        return Expansion(
            poles, residues * at_centres, (backgrounds / gains + others) * at_centres[:, None], self.is_log
        )

    def _axis(self, x: Tensor) -> np.ndarray:
        values = _numpy(x[:, self.member.axis])
        return np.log(values) if self.is_log else values

    def _gain(self, x: Tensor) -> np.ndarray:
        """Return the factor, (m,), that the cable and the ripple put on the resonances at x."""
        axis = torch.from_numpy(self._axis(x)).to(x)[:, None]
        gain = torch.ones_like(axis)
        kernel: Any = self.kernel
        while kernel is not None:
            gain = gain * reporting.instrument_gain(kernel, axis)
            children = children_of(kernel)
            kernel = next(filter(_has_poles, children), children[0] if len(children) == 1 else None)
        return _numpy(gain[:, 0])


def _has_poles(kernel: Any) -> bool:
    return any("poles" in reporting.reported_values(module) for module in kernel.modules())


def _without(kernel: Any, poles: np.ndarray, errors: np.ndarray) -> Any:
    """Return a copy of the kernel without those of its poles that make up these resonances."""
    copied = copy.deepcopy(kernel)
    reach = abs(poles.imag) + 3 * np.nan_to_num(abs(errors), posinf=0)
    for module in copied.modules():
        if (own := reporting.reported_values(module).get("poles")) is not None:
            is_listed = (abs(_numpy(own)[:, None] - poles) < reach).any(1)
            reporting.remove_poles(module, torch.from_numpy(is_listed).to(own.device))
    return copied


def _with_quadratures(rows: np.ndarray) -> np.ndarray:
    """Return the complex rows, and then j times each."""
    return np.r_[rows, 1j * rows]


def _embedded(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows, complex).view(float)


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().resolve_conj().numpy()
