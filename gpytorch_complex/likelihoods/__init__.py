"""Likelihoods: how a measurement y depends on the complex value f of the function.

A noise variance is always E|e|^2. Proper noise has half of it in each part. The Gaussian likelihoods suit every model,
and the others need a variational one.
"""

from .base import ComplexLikelihood
from .gaussian import ComplexGaussianLikelihood, FixedNoiseComplexGaussianLikelihood, ImproperGaussianLikelihood
from .magnitude import MagnitudeLikelihood
from .multitask import MultitaskComplexGaussianLikelihood
from .partwise import PartwiseLikelihood
from .student_t import ComplexStudentTLikelihood

__all__ = [
    "ComplexGaussianLikelihood",
    "ComplexLikelihood",
    "ComplexStudentTLikelihood",
    "FixedNoiseComplexGaussianLikelihood",
    "ImproperGaussianLikelihood",
    "MagnitudeLikelihood",
    "MultitaskComplexGaussianLikelihood",
    "PartwiseLikelihood",
]
