"""Gaussian-process regression on complex-valued signals, inside GPyTorch."""

from . import adaptive, kernels, means, metrics, plot
from .distributions import ComplexMultivariateNormal
from .estimator import ComplexGPRegressor
from .fitting import fit
from .likelihoods import ComplexGaussianLikelihood, FixedNoiseComplexGaussianLikelihood, ImproperGaussianLikelihood
from .models import ComplexExactGP, ComplexSparseGP, ComplexVariationalStrategy, OnlineGP
from .persistence import load, save
from .settings import iterative_solvers, memory_limit
from .signals import tapped_delay

__version__ = "0.1.0"

__all__ = [
    "ComplexExactGP",
    "ComplexGPRegressor",
    "ComplexGaussianLikelihood",
    "ComplexMultivariateNormal",
    "ComplexSparseGP",
    "ComplexVariationalStrategy",
    "FixedNoiseComplexGaussianLikelihood",
    "ImproperGaussianLikelihood",
    "OnlineGP",
    "adaptive",
    "fit",
    "iterative_solvers",
    "kernels",
    "load",
    "means",
    "memory_limit",
    "metrics",
    "plot",
    "save",
    "tapped_delay",
]
