"""The complex Gaussian distribution, and Gaussian conditioning."""

from .normal import ComplexMultivariateNormal

__all__ = ["ComplexMultivariateNormal"]
