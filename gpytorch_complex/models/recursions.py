"""The two recursions of a streaming GP: one that keeps every sample, and one with a budget.

Both work in the stored matrices of a proper form, on residuals that are packed as (k, columns). Forgetting moves the
posterior back towards the prior after each sample (Van Vaerenbergh, Lázaro-Gredilla and Santamaría, IEEE TNNLS 23(8),
2012).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..distributions.posterior import Conditional
from ..distributions.strategy import whiten_scaled
from ..embedding import squared_modulus
from ..operators import cholesky
from ..operators.forms import Form
from ..operators.memory import MATRICES_PER_STEP, require_free_memory

Covariance = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Growing:
    """The state of the exact GP, which is a Cholesky factor that each block of samples extends.

    Forgetting by lambda is the exact GP whose kernel also decays as lambda^(|t - t'| / 2) in time.

    Attributes:
        centres: All the inputs so far, (n, d).
        lower: The factor L of their noisy covariance, (n, n).
        whitened: L^-1 times their residuals, (n, columns).
    """

    centres: Tensor
    lower: Tensor
    whitened: Tensor

    BLOCK_SIZE = 1024

    @classmethod
    def empty(cls, x: Tensor, residual: Tensor, budget: None) -> Growing:
        """Return the state before any sample, with the shapes and dtypes of these."""
        return cls(x[:0], residual.new_zeros(0, 0), residual[:0])

    def absorb(
        self, covariance: Covariance, x: Tensor, residual: Tensor, noise: Tensor, forgetting: float
    ) -> tuple[Growing, Tensor]:
        """Return the state after k more samples, and the prediction of each before it was seen.

        This one is unchanged.
        """
        n = len(self.centres)
        centres = torch.cat([self.centres, x])
        columns = covariance(centres, x)
        if forgetting < 1:
            times = torch.arange(len(centres), dtype=noise.dtype, device=x.device)
            columns = columns * forgetting ** ((times[:, None] - times[n:]).abs() / 2)
        lower = cholesky.extend(self.lower, columns[:n], cholesky.add_to_diagonal(columns[n:], noise))
        from_before = lower[n:, :n] @ self.whitened
        whitened = cholesky.whiten(lower[n:, n:], residual - from_before)
        predictions = from_before + lower[n:, n:].tril(-1) @ whitened
        return Growing(centres, lower, torch.cat([self.whitened, whitened])), predictions

    def conditional(self, form: Form, forgetting: float) -> tuple[Tensor, Conditional]:
        """Return the centres, and the `Conditional` that predicts from them."""
        ages = torch.arange(len(self.centres), 0, -1, dtype=self.lower.dtype.to_real(), device=self.lower.device)
        decay = forgetting ** (ages[:, None] / 2)
        weights = decay * cholesky.back_substitute(self.lower, self.whitened)
        return self.centres, Conditional(form, weights, partial(whiten_scaled, self.lower, decay))


@dataclass
class Budgeted:
    """The state of a GP with a fixed number of centres (Boloix-Tortosa and others, arXiv:1511.05710), in square-root
    form.

    The published form keeps K^-1, whose rounding grows with the condition number of K. Here the function at the centres
    is a linear map of a vector w that is standard normal a priori, and a matrix T with T^H T = K^-1 stands in for K^-1.
    There is one slot more than the budget, and an empty slot has a zero column in T.

    Attributes:
        centres: The input in each slot, (slots, d).
        transform: The matrix T, (slots, slots).
        mean: The posterior mean of w, (slots, columns).
        spread: The posterior covariance of w, (slots, slots).
        vacant: A unit vector along which no centre depends on w. The next centre takes it.
        free_slot: The slot that the next centre goes into.
        count: The number of centres.
    """

    centres: Tensor
    transform: Tensor
    mean: Tensor
    spread: Tensor
    vacant: Tensor
    free_slot: int
    count: int

    BLOCK_SIZE = 128

    @classmethod
    def empty(cls, x: Tensor, residual: Tensor, budget: int) -> Budgeted:
        """Return the state before any sample, with the shapes and dtypes of these."""
        require_free_memory(f"budget={budget:,}", MATRICES_PER_STEP * budget**2, x)
        identity = torch.eye(budget + 1, dtype=residual.dtype, device=x.device)
        mean = residual.new_zeros(budget + 1, residual.size(-1))
        return cls(x[:1].repeat(budget + 1, 1), torch.zeros_like(identity), mean, identity, identity[0].clone(), 0, 0)

    def absorb(
        self, covariance: Covariance, x: Tensor, residual: Tensor, noise: Tensor, forgetting: float
    ) -> tuple[Budgeted, Tensor]:
        """Return the state after k more samples, and the prediction of each before it was seen.

        This one is unchanged.
        """
        state = replace(
            self, **{name: getattr(self, name).clone() for name in ("centres", "transform", "mean", "spread")}
        )
        slots = len(self.centres)
        columns = covariance(torch.cat([self.centres, x]), x).mT.contiguous()
        to_centres = columns[:, :slots]
        to_block = columns[:, slots:]
        variances = to_block.diagonal().real.tolist()
        predictions = []
        for i, (k, target, variance, sample_noise) in enumerate(
            zip(to_centres, residual, variances, noise.tolist(), strict=True)
        ):
            prediction, slot = state._step(k, variance, target, sample_noise)
            predictions.append(prediction)
            if slot is not None:
                state.centres[slot] = x[i]
                to_centres[:, slot] = to_block[:, i]
            state._forget(forgetting)
        return state, torch.stack(predictions)

    def absorb_one(
        self, covariance: Covariance, x: Tensor, residual: Tensor, noise: float, forgetting: float
    ) -> Tensor:
        """Learn from one sample in place, and return its prediction. Any error is raised before the first change."""
        self.centres[self.free_slot] = x  # where it stays if it is kept, and meanwhile gives its own variance
        k = covariance(self.centres, x).view(-1)
        prediction, _ = self._step(k, k[self.free_slot].item().real, residual, noise)
        self._forget(forgetting)
        return prediction

    def _forget(self, forgetting: float) -> None:
        """Move the posterior of w towards its prior."""
        if forgetting < 1:
            self.mean *= math.sqrt(forgetting)
            self.spread.mul_(forgetting).diagonal().add_(1 - forgetting)

    def _step(self, k: Tensor, variance: float, target: Tensor, noise: float) -> tuple[Tensor, int | None]:
        """Learn from one sample by a Kalman update of w. Return its prediction, and its slot if it became a centre.

        `k` is its covariance with the centres, (slots,), and `variance` is its own prior variance.
        """
        features = self.transform @ k
        conjugate = features.conj_physical()
        gain = self.spread @ features
        nugget = torch.finfo(k.dtype).eps ** (2 / 3) * variance  # bounds the condition number of K
        novelty = variance + nugget - torch.dot(conjugate, features).item().real
        if novelty < -0.1 * variance:
            raise NotPSDError(
                "The kernel is not positive semi-definite. Test it with gc.kernels.check_kernel(kernel, x)."
            )
        total = noise + max(novelty, 0) + max(torch.dot(conjugate, gain).item().real, 0)
        prediction = conjugate @ self.mean
        error = (target - prediction) / total
        self.mean.addr_(gain, error)
        self.spread.addr_(gain, gain.conj_physical(), alpha=-1 / total)
        if novelty <= 4 * nugget:  # the centres already span this input
            return prediction, None

        root = math.sqrt(novelty)
        slot = self.free_slot
        projection = conjugate @ self.transform
        victim = self._least_useful(projection, novelty, error) if self.count == len(k) - 1 else None
        if victim == slot:
            return prediction, None
        self.transform.addr_(self.vacant, projection, alpha=-1 / root)
        self.transform[:, slot] = self.vacant / root
        self.mean.addr_(self.vacant, error, alpha=root)
        self._add_symmetric(self.vacant, (gain + self.vacant * (root / 2)) * (-root / total))
        if victim is None:
            self.count = self.free_slot = self.count + 1
            self.vacant = torch.zeros_like(self.vacant)
            self.vacant[self.count] = 1
        else:
            self._drop(victim)
        return prediction, slot

    def _least_useful(self, projection: Tensor, novelty: float, error: Tensor) -> int:
        """Return the slot, perhaps the new sample's own, whose removal would change the mean at its input least."""
        conjugate_weights = (self.mean.mH @ self.transform).addr_(error.conj_physical(), projection, alpha=-1)
        precisions = _column_norms(self.transform).add_(squared_modulus(projection), alpha=1 / novelty)
        changes = _column_norms(conjugate_weights).div_(precisions.square_())
        changes[self.free_slot] = sum(abs(part) ** 2 for part in error.tolist()) * novelty**2
        return int(changes.argmin())

    def _drop(self, slot: int) -> None:
        """Empty the slot, and reset the one direction of w that only its centre needs to the prior."""
        direction = self.transform[:, slot] / torch.linalg.vector_norm(self.transform[:, slot])
        conjugate = direction.conj_physical()
        self.transform.addr_(direction, conjugate @ self.transform, alpha=-1)
        self.transform[:, slot] = 0
        self.mean.addr_(direction, conjugate @ self.mean, alpha=-1)
        along = self.spread @ direction
        self._add_symmetric(direction, direction * ((torch.dot(conjugate, along).real + 1) / 2) - along)
        self.vacant = direction
        self.free_slot = slot

    def _add_symmetric(self, u: Tensor, v: Tensor) -> None:
        """Add u v^H + v u^H to the covariance of w."""
        self.spread.addmm_(torch.stack([u, v], 1), torch.stack([v, u]).conj_physical())

    def conditional(self, form: Form, forgetting: float) -> tuple[Tensor, Conditional]:
        """Return the centres, and the `Conditional` that predicts from them."""
        used = torch.arange(self.count, device=self.centres.device)
        used = used + (used >= self.free_slot)
        transform = self.transform[:, used]
        shrink = partial(_shrink, self.spread.clone())
        return self.centres[used], Conditional(form, transform.mH @ self.mean, transform.matmul, shrink)


def _column_norms(matrix: Tensor) -> Tensor:
    """Return the squared norm of each column."""
    if matrix.is_complex():
        return torch.view_as_real(matrix).square().sum(0).sum(-1)
    return torch.linalg.vecdot(matrix, matrix, dim=0)


def _shrink(spread: Tensor, whitened: Tensor) -> Tensor:
    """Return (I - spread) times the whitened columns."""
    return whitened - spread @ whitened
