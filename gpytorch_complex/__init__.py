"""Gaussian-process regression on complex-valued signals, inside GPyTorch."""

from . import adaptive, kernels, likelihoods, means
from .distributions import ComplexMultivariateNormal
from .fitting import fit
from .likelihoods import ComplexGaussianLikelihood, FixedNoiseComplexGaussianLikelihood, ImproperGaussianLikelihood
from .models import ComplexExactGP, ComplexSparseGP, ComplexVariationalStrategy, OnlineGP
from .settings import iterative_solvers, memory_limit
