"""The GP models: exact, sparse, variational, and one that learns from a stream."""

from .exact import ComplexExactGP
from .linear_observation import ComplexLinearObservationGP
from .multitask import ComplexMultitaskGP
from .nearest import ComplexNearestNeighborGP
from .online import OnlineGP
from .sparse import ComplexSparseGP
from .variational import ComplexVariationalStrategy

__all__ = [
    "ComplexExactGP",
    "ComplexLinearObservationGP",
    "ComplexMultitaskGP",
    "ComplexNearestNeighborGP",
    "ComplexSparseGP",
    "ComplexVariationalStrategy",
    "OnlineGP",
]
