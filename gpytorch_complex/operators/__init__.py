"""Linear operators that are the real 2n x 2n embedding and store the least that defines it."""

from .deferred import (
    DeferredOperator,
    IndependentOperator,
    KernelOperator,
    NoisyOperator,
    ProductOperator,
    marginals,
    select,
    snapshot,
)
from .forms import ComplexOperator, EmbeddingOperator, ImproperOperator, RealOperator, evaluate, widest
from .structured import StructuredOperator, with_noise

__all__ = [
    "ComplexOperator",
    "DeferredOperator",
    "EmbeddingOperator",
    "ImproperOperator",
    "IndependentOperator",
    "KernelOperator",
    "StructuredOperator",
    "NoisyOperator",
    "ProductOperator",
    "RealOperator",
    "evaluate",
    "marginals",
    "select",
    "snapshot",
    "widest",
    "with_noise",
]
