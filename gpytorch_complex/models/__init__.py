"""Conditioning on data: exact, online, sparse and variational."""

from .exact import ComplexExactGP
from .online import OnlineGP
from .sparse import ComplexSparseGP
from .variational import ComplexVariationalStrategy

__all__ = ["ComplexExactGP", "ComplexSparseGP", "ComplexVariationalStrategy", "OnlineGP"]
