"""The loss of a model, its gradient and its average information, from whichever evaluator suits the model."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import reduce
from operator import add

import torch
from torch import Tensor

from ...heuristics.limits import TooSlowError, noise_floor
from ...operators import linear_time
from ...operators.terms import CAUCHY, CONSTANT
from .. import constants
from .data import GAP
from .dense import DenseEvaluator, ImproperEvaluator
from .evaluator import Evaluator
from .linear_time import LowRankEvaluator, StateSpaceEvaluator
from .model import Model


def evaluator_for(model: Model) -> Evaluator:
    """Factorise the model's covariance in the fastest form that applies.

    Raises:
        TooSlowError: If only the dense form applies, and there are too many points for it.
    """
    if (evaluator := model.components[0].own_evaluator(model)) is not None:
        return evaluator
    data = model.data
    is_improper = model.is_widely_linear or model.pseudo_noise is not None
    if data.is_one_axis and len(data) >= linear_time.MIN_POINTS_FOR_STRUCTURE and not is_improper:
        forms = [form for component in model.components if (form := component.linear_time_form())]
        all_have_forms = len(forms) == len(model.components)
        shapes = {shape for shape, _ in forms}
        if all_have_forms and shapes <= {CAUCHY, CONSTANT}:
            with suppress(TooSlowError):
                return LowRankEvaluator(model, forms)
        elif all_have_forms and not shapes & {CAUCHY, CONSTANT}:
            return StateSpaceEvaluator(model, forms)
    _, max_to_compete, max_to_refit = constants.SUBSET_SIZES
    if len(data) > (max_to_compete if data.is_one_axis or is_improper else max_to_refit):
        raise TooSlowError
    return ImproperEvaluator(model) if is_improper else DenseEvaluator(model)


def loss_of(evaluator: Evaluator) -> float:
    """Return the negative log marginal likelihood, in nats, with the constant mean integrated out."""
    data = evaluator.model.data
    num_gaps = data.y.numel() - data.num_observed
    return evaluator.loss + data.num_observed * math.log(math.pi) - num_gaps * math.log(GAP) - data.log_jacobian


def gradient_and_information(evaluator: Evaluator, factors: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's gradient of the loss, (c, p), and its average information, (c, p, p).

    With a = C^-1 y and v = dC a for each hyperparameter, the gradient is tr(dC C^-1) - a^H v. The average information
    is Re(v^H C^-1 v), after Gilmour, Thompson and Cullis (1995). It approximates the Hessian, and needs no second
    derivatives of C.

    Args:
        evaluator: The factorised model.
        factors: A factor on each v, (p, 1). It is sqrt(2) for a location parameter, which moves the signal as a
            parameter of the mean would and so has twice the information. For the others it is 1.
    """
    signal = _signal_derivatives(evaluator)
    signal_products = evaluator.out_of_signal(torch.cat([products for products, _ in signal], 1))
    others = evaluator.other_derivatives()
    products = torch.cat([signal_products, *(products for products, _ in others)], 1)
    traces = torch.cat([traces for _, traces in (*signal, *others)], 1)
    gradient = traces - torch.linalg.vecdot(evaluator.weights[:, None], products).real
    return gradient, evaluator.inner_products(products, factors)


def _signal_derivatives(evaluator: Evaluator) -> list[tuple[Tensor, Tensor]]:
    """Return dC a, (c, k, n), and tr(dC C^-1), (c, k), for each group of the signal's hyperparameters.

    The groups are in the order of `Model.values`: each component's gain and shape, and then the delay. If h is the
    derivative of the log gain, then dK = diag(h) K + K diag(conj h).
    """
    model = evaluator.model
    x = evaluator.model.data.x
    weights = evaluator.into_signal(evaluator.weights)[:, None, None]
    # The noise floor rises with each gain.
    noise_gradient = (evaluator.precisions - evaluator.weights.abs().square()).mean(-1)[:, None, None]
    delay_derivatives = [-2j * math.pi * x[:, 0]] if model.is_delayed else []
    derivatives = []
    of_delay = []
    for index, (component, power) in enumerate(zip(model.components, model.powers, strict=True)):
        changes = [*component.log_gain_derivatives(x), *delay_derivatives]
        h = weights.new_ones(*power.shape[:2], 1 + len(changes), x.size(0))
        for i, change in enumerate(changes, 1):
            h[:, :, i] = change
        found = evaluator.sensitivity(index, h.conj() * weights)  # the row of ones gives K a
        h[:, :, 0] = 0.5  # the derivative in the log variance
        products = torch.addcmul(found.products, h, found.products[:, :, :1])
        products[:, :, 0] = found.products[:, :, 0]
        diagonals = torch.addcmul(found.diagonals, power, noise_gradient, value=noise_floor(power.dtype))
        traces = 2 * (h * diagonals[:, :, None]).sum(-1).real
        if model.is_delayed or not component.gain_values.numel():
            of_delay.append((products[:, :, -1:].sum(1), traces[:, :, -1:].sum(1)))
            products, traces = (part[:, :, : component.gain_values.size(-1)] for part in (products, traces))
        derivatives.append((products.flatten(1, 2), traces.flatten(1)))
        if found.shape_products is not None and found.shape_traces is not None:
            derivatives.append((found.shape_products.flatten(1, 2), found.shape_traces.flatten(1)))
    if model.is_delayed:
        derivatives.append((reduce(add, (each[0] for each in of_delay)), reduce(add, (each[1] for each in of_delay))))
    return derivatives
