"""The GP models: exact, sparse, variational, and one that learns from a stream."""

from .exact import ComplexExactGP
from .multitask import ComplexMultitaskGP
from .nearest import ComplexNearestNeighborGP
from .online import OnlineGP
from .sparse import ComplexSparseGP
from .variational import ComplexVariationalStrategy

__all__ = [
    "ComplexExactGP",
    "ComplexMultitaskGP",
    "ComplexNearestNeighborGP",
    "ComplexSparseGP",
    "ComplexVariationalStrategy",
    "OnlineGP",
]
