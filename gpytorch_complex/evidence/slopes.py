"""The loss of a model, and its gradient and curvature, from whichever solver suits it."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import reduce
from operator import add

import torch
from torch import Tensor

from ..fitting.objective import TooSlowError, noise_floor
from ..operators import linear_time
from ..operators.terms import CAUCHY, CONSTANT
from . import constants
from .data import GAP
from .dense import Dense, Improper
from .linear_time import LowRank, StateSpace
from .model import Model
from .on_grid import OnGrid
from .product import Product
from .solver import Solver


def solver_for(model: Model) -> Solver:
    """The fastest that applies. It raises `TooSlowError` if none is within the budget."""
    data, (_, most_to_compete, most_to_refit) = model.data, constants.SUBSETS
    is_improper = model.is_widely_linear or model.pseudo_noise is not None
    if isinstance(model.components[0], Product):
        return OnGrid(model, model.components[0])
    if data.is_one_axis and len(data) >= linear_time.FEWEST_POINTS and not is_improper:
        forms = [form for component in model.components if (form := component.linear_time_form())]
        shapes = {shape for shape, _ in forms}
        if len(forms) == len(model.components) and shapes <= {CAUCHY, CONSTANT}:
            with suppress(TooSlowError):
                return LowRank(model, forms)
        elif len(forms) == len(model.components) and not shapes & {CAUCHY, CONSTANT}:
            return StateSpace(model, forms)
    if len(data) > (most_to_compete if data.is_one_axis or is_improper else most_to_refit):
        raise TooSlowError
    return Improper(model) if is_improper else Dense(model)


def loss_of(solver: Solver) -> float:
    """Minus the log marginal likelihood, with the constant mean integrated out."""
    data = solver.model.data
    num_gaps = data.y.numel() - data.num_observed
    return solver.loss + data.num_observed * math.log(math.pi) - num_gaps * math.log(GAP)


def slopes_of(solver: Solver, factors: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's gradient, (c, p), and curvature, (c, p, p).

    With a = C^-1 y and v = dC a for each hyperparameter, the gradient is tr(dC C^-1) - a^H v. The curvature is the
    average information Re(v^H C^-1 v) of Gilmour, Thompson and Cullis (1995). A place moves the signal as a
    parameter of the mean would, and for those it is twice that: `factors`, (p, 1), holds the roots.
    """
    signal = _signal_slopes(solver)
    signal_products = solver.out_of_signal(torch.cat([products for products, _ in signal], 1))
    others = solver.other_slopes()
    products = torch.cat([signal_products, *(products for products, _ in others)], 1)
    traces = torch.cat([traces for _, traces in (*signal, *others)], 1)
    gradient = traces - torch.linalg.vecdot(solver.weights[:, None], products).real
    return gradient, solver.inner_products(products, factors)


def _signal_slopes(solver: Solver) -> list[tuple[Tensor, Tensor]]:
    """v and the trace for the values of each component, and then for the delay.

    If h is the slope of the log gain, dK = h K + K conj(h).
    """
    model, x = solver.model, solver.model.data.x
    weights = solver.into_signal(solver.weights)[:, None, None]
    # The noise floor rises with each gain.
    pull_on_floor = (solver.precisions - solver.weights.abs().square()).mean(-1)[:, None, None]
    delay_slopes = [-2j * math.pi * x[:, 0]] if model.is_delayed else []
    slopes, of_delay = [], []
    for index, (component, power) in enumerate(zip(model.components, model.powers, strict=True)):
        changes = [*component.place_slopes(x), *delay_slopes]
        h = weights.new_ones(*power.shape[:2], 1 + len(changes), x.size(0))
        for i, change in enumerate(changes, 1):
            h[:, :, i] = change
        found = solver.sensitivity(index, h.conj() * weights)  # the row of ones gives K a
        h[:, :, 0] = 0.5  # the slope in the log variance
        products = torch.addcmul(found.products, h, found.products[:, :, :1])
        products[:, :, 0] = found.products[:, :, 0]
        diagonals = torch.addcmul(found.diagonals, power, pull_on_floor, value=noise_floor(power.dtype))
        traces = 2 * (h * diagonals[:, :, None]).sum(-1).real
        if model.is_delayed or not component.gain_values.numel():
            of_delay.append((products[:, :, -1:].sum(1), traces[:, :, -1:].sum(1)))
            products, traces = (part[:, :, : component.gain_values.size(-1)] for part in (products, traces))
        slopes.append((products.flatten(1, 2), traces.flatten(1)))
        if found.shape_products is not None and found.shape_traces is not None:
            slopes.append((found.shape_products.flatten(1, 2), found.shape_traces.flatten(1)))
    if model.is_delayed:
        slopes.append((reduce(add, (each[0] for each in of_delay)), reduce(add, (each[1] for each in of_delay))))
    return slopes
