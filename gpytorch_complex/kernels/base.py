"""The base class of complex kernels, and their algebra: scaling, sums, products and conjugates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from linear_operator.utils.errors import NanError
from torch import Tensor, nn

from .._compat.private_api import own_batch_shape
from .._compat.refusals import refuse_inducing_points
from .._compat.stack_guards import refuse_stock_product
from .._helpers.modules import ComplexModule
from .._helpers.precision import in_full_precision
from .._helpers.tensors import (
    as_inputs,
    broadcast_shapes,
    cast,
    device_for,
    precision_of,
    refuse_unless_finite,
    require_columns,
)
from ..distributions.strategy import prediction_strategy
from ..embedding import Moments, as_complex, embed_diagonal
from ..operators import EmbeddingOperator, KernelOperator
from ..operators.deferred import points_as_batch
from ..operators.forms import is_complex_kernel
from ..operators.terms import Term
from ..parameters import Hyperparameter, Unit, copy_with, declare
from .separable import column_groups


class ComplexKernel(ComplexModule, Kernel):
    """The base of covariance functions $k(x, x') = E[f(x) f(x')^*]$ of real or complex inputs; $*$ is the conjugate.

    A subclass writes `formula`, and `pseudo_formula` if it is improper. Calling the kernel gives the lazy real 2n x 2m
    embedding, which GPyTorch works with. `covariance` and `pseudo_covariance` give the complex matrices.

    Args:
        batch_shape: The shape of a batch, each of whose entries has its own hyperparameters.
        active_dims: The columns of x to use.
        ard_num_dims: The number of columns that the kernel insists on, if any.

    Examples:
        >>> class Rotating(gc.kernels.ComplexKernel):
        ...     def formula(self, x1, x2):
        ...         d = x1 - x2.mT
        ...         return torch.exp(-d.abs() + 2j * d)
        >>> x = torch.linspace(0, 1, 3)
        >>> Rotating().covariance(x).shape, Rotating()(x).shape
        (torch.Size([3, 3]), torch.Size([6, 6]))
    """

    def __init__(
        self,
        *,
        batch_shape: Sequence[int] | None = None,
        active_dims: Sequence[int] | Tensor | None = None,
        ard_num_dims: int | None = None,
    ) -> None:
        super().__init__(ard_num_dims=ard_num_dims, batch_shape=torch.Size(batch_shape or ()), active_dims=active_dims)

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Return the covariance k(x1, x2). A subclass must implement this.

        Args:
            x1: The first inputs, (..., n, d), after `active_dims`.
            x2: The second inputs, (..., m, d).

        Returns:
            The matrix, (..., n, m). If it has a real dtype, the fastest solver is used.
        """
        raise NotImplementedError(f"{type(self).__name__} must define formula(x1, x2), which returns k(x1, x2).")

    def pseudo_formula(self, x1: Tensor, x2: Tensor) -> Tensor | None:
        """Return the pseudo-covariance E[f(x1) f(x2)], with the shape of `formula`, or None for a proper process."""
        return None

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        """Return both matrices. A kernel that computes them together overrides this in place of the two formulas."""
        return Moments(self.formula(x1, x2), self.pseudo_formula(x1, x2))

    def _terms(self, x: Tensor) -> list[Term] | None:
        """Return the kernel at x, (n, 1), as terms for the solvers that take linear time, or None if it has no such
        form.
        """
        return None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "_terms" not in vars(cls) and {"formula", "pseudo_formula", "_formulas", "forward"} & set(vars(cls)):
            cls._terms = ComplexKernel._terms  # type: ignore[method-assign]  # the parent's terms are another kernel's

    @staticmethod
    def terms_of(root: Kernel, x: Tensor) -> list[Term] | None:
        """Return the `terms` of a kernel whose `active_dims` have been applied to x.

        The operators cannot import this module, so they reach `terms` through this method.
        """
        return terms(root, cast(x, precision_of(x, *root.parameters())))

    @staticmethod
    def factors_of(root: Kernel, num_dims: int) -> tuple[list[list[int]], Callable[[Tensor], Tensor] | None]:
        """Return the groups of columns over which a kernel is a product, and the carrier in front of it, if any.

        The operators call this to find out whether the Kronecker form applies.
        """
        return [sorted(group) for group in column_groups(root, list(range(num_dims)), selected=True)], None

    def covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        """Return the dense complex covariance K.

        Args:
            x1: The inputs, (n,) or (..., n, d).
            x2: The other inputs, (m,) or (..., m, d). By default they are x1.

        Returns:
            The matrix E[f(x1) f(x2)^H], (..., n, m).
        """
        return as_complex(moments(self, *_as_input_pair(self, x1, x2)).covariance)

    def pseudo_covariance(self, x1: Tensor, x2: Tensor | None = None) -> Tensor:
        """Return the dense complex pseudo-covariance P.

        Args:
            x1: The inputs, (n,) or (..., n, d).
            x2: The other inputs, (m,) or (..., m, d). By default they are x1.

        Returns:
            The matrix E[f(x1) f(x2)^T], (..., n, m), which is zero for a proper kernel.
        """
        return moments(self, *_as_input_pair(self, x1, x2)).dense_pseudo_covariance()

    def conj(self) -> ComplexKernel:
        """Return the kernel of conj(f). It shares this kernel's hyperparameters."""
        return ConjugateKernel(self)

    def __add__(self, other: Kernel) -> ComplexKernel:
        return SumKernel(*_operands(self, SumKernel), *_operands(other, SumKernel))

    def __mul__(self, other: Kernel) -> ComplexKernel:
        return ProductKernel(*_operands(self, ProductKernel), *_operands(other, ProductKernel))

    # GPyTorch's interface

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        """Return the lazy real embedding between the inputs, (..., 2n, 2m), or with `diag` its diagonal, (..., 2n)."""
        x1, x2 = _active_columns(self, *_as_input_pair(self, x1, x2))
        if diag or gpytorch.settings.lazily_evaluate_kernels.off():
            return self.forward(x1, x2, diag=diag, **params)
        return KernelOperator(x1, x2, kernel=self, **params)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> LinearOperator | Tensor:
        """Return the embedding, (..., 2n, 2m), or with `diag` its diagonal. GPyTorch calls this; do not override it."""
        if last_dim_is_batch:
            raise NotImplementedError("Complex kernels do not support GPyTorch's deprecated last_dim_is_batch.")
        if diag:
            refuse_stock_product(is_complex_kernel)
            return embed_diagonal(_diagonal(selected_moments, self, x1, x2))
        return EmbeddingOperator.from_moments(selected_moments(self, x1, x2))

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return 2, which tells GPyTorch that each point has a real and an imaginary part."""
        return 2

    def prediction_strategy(self, *args: Any) -> Any:
        """Return the object with which a GPyTorch `ExactGP` conditions on its training data."""
        return prediction_strategy(*args)

    def expand_batch(self, *sizes: Any) -> ComplexKernel:
        """Return a copy with a larger batch shape. Gradients reach this kernel's parameters."""
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        return self._map_batch(lambda tensor: tensor.expand(*shape, tensor.size(-1)))

    def __getitem__(self, index: Any) -> ComplexKernel:
        entries = index if isinstance(index, tuple) else (index,)
        return self._map_batch(lambda tensor: tensor[(*entries, slice(None))]) if self.batch_shape else self

    def _map_batch(self, function: Callable[[Tensor], Tensor]) -> ComplexKernel:
        """Return a copy in which the function has reshaped each parameter, viewed as (*batch_shape, entries)."""
        # GPyTorch's own versions index active_dims as if it were a batch, and cut the gradient.
        shape = self.batch_shape
        new_shape = function(torch.empty(*shape, 1, device=self.device or "cpu")).shape[:-1]

        def replace(owner: nn.Module, parameter: Tensor) -> Tensor:
            if not isinstance(owner, Kernel):
                return parameter
            own = parameter.shape[len(owner.batch_shape) :]
            return function(parameter.expand(shape + own).reshape(*shape, -1)).reshape(new_shape + own).clone()

        kernel = copy_with(self, replace)
        for module in kernel.modules():
            if isinstance(module, Kernel):
                module.batch_shape = new_shape
        return kernel


class WrapperKernel(ComplexKernel):
    """A kernel made from one other complex kernel."""

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.base_kernel = require_complex(base_kernel)


class ScaleKernel(WrapperKernel):
    r"""The kernel $\text{outputscale} \cdot k(x, x')$.

    Unlike GPyTorch's `ScaleKernel` it is again a complex kernel, so it can be multiplied with others.

    Args:
        base_kernel: The complex kernel k.

    Attributes:
        outputscale: The factor on the variance, in units of |y|^2.

    Examples:
        >>> smooth = gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel())
        >>> kernel = gc.kernels.ScaleKernel(smooth).initialize(outputscale=4.0)
        >>> round(kernel.covariance(torch.zeros(1)).real.item(), 3)
        4.0
    """

    _combines = "product"
    outputscale = Hyperparameter(Unit(y=2), positive=True)

    def __init__(
        self, base_kernel: Kernel, *, batch_shape: Any = None, active_dims: Any = None, **options: Any
    ) -> None:
        super().__init__(base_kernel, batch_shape=batch_shape, active_dims=active_dims)
        declare(self, options, outputscale=torch.tensor(1.0))

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        return _scaled(moments(self.base_kernel, x1, x2), self.outputscale)

    def _terms(self, x: Tensor) -> list[Term] | None:
        return terms_times(terms(self.base_kernel, x), self.outputscale.sqrt())


class ConjugateKernel(WrapperKernel):
    """The kernel conj(k(x, x')), which is that of conj(f)."""

    _combines = "product"

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        return moments(self.base_kernel, x1, x2).map(torch.conj)

    def _terms(self, x: Tensor) -> list[Term] | None:
        found = terms(self.base_kernel, x)
        return found and [term.conj() for term in found]


class _CombinedKernel(ComplexKernel):
    """The base of kernels that are made from a list of complex kernels."""

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__()
        self.kernels = nn.ModuleList(map(require_complex, kernels))


class SumKernel(_CombinedKernel):
    """The kernel of a sum of independent processes."""

    _combines = "sum"

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        return _summed(self.kernels, x1, x2)

    def _terms(self, x: Tensor) -> list[Term] | None:
        return all_terms(terms(kernel, x) for kernel in self.kernels)


class ProductKernel(_CombinedKernel):
    """The kernel of a product of independent processes. It is proper if any factor is."""

    _combines = "product"

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        return _multiplied(self.kernels, x1, x2)


OPERATIONS = ConjugateKernel, ProductKernel, SumKernel
"""The classes that `conj`, `*` and `+` return."""


def moments(kernel: Kernel, x1: Tensor, x2: Tensor) -> Moments:
    """Return K and P of a complex kernel, or of GPyTorch's combinations of such. K is real where it can be."""
    return selected_moments(kernel, *_active_columns(kernel, x1, x2))


def terms(kernel: Kernel, x: Tensor) -> list[Term] | None:
    """Return a kernel's terms at one real column x, (n, 1), or None if no solver in linear time can take it."""
    if isinstance(kernel, ComplexKernel):
        return kernel._terms(x) if kernel.ard_num_dims in (None, 1) else None
    return stock_terms(kernel, x, terms)


def stock_terms(kernel: Kernel, x: Tensor, inner: Callable[[Kernel, Tensor], list[Term] | None]) -> list[Term] | None:
    """Return the terms of GPyTorch's scaling or sum, given the function that finds those of its parts, or else None."""
    if type(kernel).forward is gpytorch.kernels.ScaleKernel.forward:
        return terms_times(inner(kernel.base_kernel, x), kernel.outputscale.sqrt())
    if type(kernel).forward is gpytorch.kernels.AdditiveKernel.forward:
        return all_terms(inner(part, x) for part in kernel.kernels)
    return None


def terms_times(found: list[Term] | None, factor: Tensor) -> list[Term] | None:
    """Return the terms with their gains multiplied by the factor. None stays None."""
    return found and [term.times(factor) for term in found]


def all_terms(parts: Iterable[list[Term] | None]) -> list[Term] | None:
    """Return the parts' terms as one list, or None if any part has none."""
    joined: list[Term] = []
    for part in parts:
        if part is None:
            return None
        joined += part
    return joined


def variances(kernel: Kernel, x: Tensor) -> Tensor:
    """Return the real variances k(x, x), (..., n)."""
    return _diagonal(moments, kernel, x, x).covariance.real


def require_complex(kernel: Any) -> Kernel:
    """Return the kernel if `moments` can evaluate it, and otherwise raise a `TypeError` that names the fix."""
    if isinstance(kernel, gpytorch.kernels.ScaleKernel):
        require_complex(kernel.base_kernel)
    elif isinstance(kernel, gpytorch.kernels.AdditiveKernel | gpytorch.kernels.ProductKernel):
        for term in kernel.kernels:
            require_complex(term)
    elif not isinstance(kernel, ComplexKernel):
        refuse_inducing_points(kernel)
        raise TypeError(
            f"{type(kernel).__name__} is not a complex kernel. Wrap a stock real kernel in "
            "gc.kernels.RealValuedKernel; scale, add and multiply complex ones with gc.kernels.ScaleKernel, + and *."
        )
    return kernel


@in_full_precision
def selected_moments(kernel: Kernel, x1: Tensor, x2: Tensor) -> Moments:
    """Return what `moments` does for inputs whose columns are already selected, with the shape and values checked."""
    if isinstance(kernel, gpytorch.kernels.ScaleKernel):  # it has taken over its base's active_dims
        return _scaled(selected_moments(kernel.base_kernel, x1, x2), kernel.outputscale)
    if isinstance(kernel, gpytorch.kernels.AdditiveKernel):
        return _summed(kernel.kernels, x1, x2)
    if isinstance(kernel, gpytorch.kernels.ProductKernel):
        return _multiplied(kernel.kernels, x1, x2)
    name = type(require_complex(kernel)).__name__
    if kernel.ard_num_dims is not None:
        require_columns(x1, kernel.ard_num_dims, name)
    result = kernel._formulas(*_in_common_dtype(kernel, x1, x2))
    shape = (x1.size(-2), x2.size(-2))
    for matrix in result:
        if matrix is not None and matrix.shape[-2:] != shape:
            raise ValueError(f"{name}'s formula must return shape (..., {shape[0]}, {shape[1]}), got {matrix.shape}.")
        if matrix is not None:
            refuse_unless_finite(matrix, partial(_overflow, name))
    # The children's batch shapes are in the result already, and `batch_shape` would walk them again.
    batch = broadcast_shapes(x1.shape[:-2], x2.shape[:-2], result.covariance.shape[:-2], own_batch_shape(kernel))
    return result.map(lambda matrix: matrix if matrix.shape[:-2] == batch else matrix.expand(*batch, *shape))


def _overflow(name: str) -> NanError:
    return NanError(
        f"{name} overflows or gives NaN on these inputs. Scale x down, raise the lengthscale, or use float64."
    )


def _diagonal(evaluate: Callable[..., Moments], kernel: Kernel, x1: Tensor, x2: Tensor) -> Moments:
    """Return the moments between each point of x1 and the matching point of x2, (..., n), in O(n)."""
    batch = broadcast_shapes(x1.shape[:-2], x2.shape[:-2], kernel.batch_shape)
    pointwise = evaluate(kernel, *on_both(lambda x: points_as_batch(x, batch), x1, x2))
    return pointwise.map(lambda matrix: matrix[..., 0, 0].movedim(0, -1))


def on_both(function: Callable[[Tensor], Tensor], x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """Return the function of each input. One tensor that is given twice stays one, which formulas use to save work."""
    first = function(x1)
    return first, first if x2 is x1 else function(x2)


def _as_input_pair(kernel: Kernel, x1: Tensor, x2: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return both inputs as checked tensors on one device. If x2 is None, it is x1."""
    device = device_for([x1, x2], kernel)
    x1, x2 = on_both(lambda x: as_inputs(x).to(device), x1, x1 if x2 is None else x2)
    require_columns(x2, x1.size(-1), "the other input")
    return x1, x2


def _active_columns(kernel: Kernel, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    return (x1, x2) if kernel.active_dims is None else on_both(lambda x: x[..., kernel.active_dims], x1, x2)


def _in_common_dtype(kernel: Kernel, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """Return both inputs in the highest precision of them and the parameters, and complex if either is."""
    if x1.dtype == x2.dtype and x1.dtype in (torch.float64, torch.complex128):
        return x1, x2
    precision = precision_of(x1, x2, *kernel.parameters())
    dtype = precision.to_complex() if x1.is_complex() or x2.is_complex() else precision
    return on_both(lambda x: cast(x, precision).to(dtype), x1, x2)


def _scaled(base: Moments, outputscale: Tensor) -> Moments:
    return base.map(lambda matrix: matrix * outputscale[..., None, None])


def _summed(kernels: nn.ModuleList, x1: Tensor, x2: Tensor) -> Moments:
    return reduce(Moments.plus, (moments(kernel, x1, x2) for kernel in kernels))


def _multiplied(kernels: nn.ModuleList, x1: Tensor, x2: Tensor) -> Moments:
    return reduce(Moments.times, (moments(kernel, x1, x2) for kernel in kernels))


def _operands(kernel: Kernel, combination: type[_CombinedKernel]) -> list[Kernel]:
    """Return the kernel's own operands if it is such a combination, so that `a + b + c` is one flat sum."""
    return list(kernel.kernels) if isinstance(kernel, combination) else [kernel]


def real_inputs(kernel: Kernel, x: Tensor) -> Tensor:
    """Return x, after checking that it is real, as this kernel needs."""
    if x.is_complex():
        raise TypeError(f"{type(kernel).__name__} takes real inputs, but x is complex. Pass x.real, or another kernel.")
    return x


def children_of(kernel: nn.Module) -> list[nn.Module]:
    """Return the kernels that this one is directly made of: the terms of a sum or product, or a wrapper's base."""
    return list(getattr(kernel, "kernels", [child for child in kernel.children() if isinstance(child, Kernel)]))
