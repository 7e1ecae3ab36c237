"""Refusing GPyTorch's tools that assume real outputs, by the objects that they hand us. Each error names the fix."""

from typing import Any

from gpytorch.kernels import InducingPointKernel
from linear_operator.operators import TriangularLinearOperator
from torch import nn

from .private_api import VariationalStrategyBase


def refuse_inducing_points(kernel: Any) -> None:
    """Raise if the kernel is, or contains, an `InducingPointKernel`."""
    if isinstance(kernel, nn.Module) and any(isinstance(m, InducingPointKernel) for m in kernel.modules()):
        raise TypeError("InducingPointKernel assumes real outputs. Give its base kernel to gc.ComplexSparseGP.")


def refuse_wrapping_strategy(strategy: Any) -> None:
    """Raise if the argument is a stock variational strategy, which is then wrapped around ours."""
    if isinstance(strategy, VariationalStrategyBase):
        raise TypeError(
            f"{type(strategy).__name__} assumes real outputs, so it cannot wrap ComplexVariationalStrategy. For "
            "independent outputs, leave it out and keep the batch_shape. For correlated ones, put the task in a column "
            "of x and multiply the kernel by gc.kernels.IndexKernel."
        )


def real_likelihood_error(name: str) -> TypeError:
    """Return the error for a stock likelihood that has been given a complex distribution."""
    return TypeError(
        f"{name} would treat a complex distribution as a real one. Use gc.ComplexGaussianLikelihood or its kin; or, "
        "for independent noise on each part, wrap it in gc.PartwiseLikelihood. A likelihood of two outputs takes "
        "distribution.to_multitask()."
    )


class RootSizeOfEmbedding(int):
    """The number of columns that a root of an embedding may have, which refuses to be compared with another such.

    That comparison is the first thing that linear_operator does when it multiplies two operators entry by entry, and
    nothing else makes it.
    """

    def __lt__(self, other: int) -> bool:
        if isinstance(other, RootSizeOfEmbedding):
            raise TypeError(
                "A stock operator multiplies embeddings entry by entry, which is not the product of complex "
                "covariances. Put a gc kernel's covariance on the left, or use gc.kernels.ScaleKernel."
            )
        return super().__lt__(other)


class FactorOfEmbedding(TriangularLinearOperator):
    """The Cholesky factor of an embedding, which explains itself when it is asked to solve for one row a point.

    GPyTorch's `LeaveOneOutPseudoLikelihood` does that.
    """

    def _cholesky_solve(self, rhs: Any, upper: bool | None = False) -> Any:
        if rhs.is_complex() or (rhs.dim() > 1 and rhs.size(-2) != self.size(-1)):
            raise NotImplementedError(
                "The embedding solves for real columns with two rows for each point, which LeaveOneOutPseudoLikelihood "
                "does not give it. In place of that, with a gc.ComplexExactGP, minimise "
                "-model.leave_one_out().log_prob(y) inside gpytorch.settings.detach_test_caches(False)."
            )
        return super()._cholesky_solve(rhs, upper)
