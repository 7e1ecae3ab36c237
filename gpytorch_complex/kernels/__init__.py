"""Complex covariance functions. Each is a GPyTorch kernel over the real embedding.

All take GPyTorch's `batch_shape` and `active_dims`. For each hyperparameter that is listed under a kernel's attributes,
the kernel also takes `<name>_prior` and `<name>_constraint`, and stores the unconstrained `raw_<name>`.
"""

from .base import ComplexKernel, ScaleKernel
from .check import check_kernel
from .delay_profile import DelayProfileKernel
from .helmholtz import HelmholtzKernel
from .improper import MirroredKernel, WidelyLinearKernel
from .index import IndexKernel
from .linear import LinearKernel, PhaseEquivariantKernel
from .modulated import BurstKernel, GainProfileKernel, PoleZeroKernel, RippleKernel
from .paper import BlockKernel, ComplexGaussianKernel, ConvolutionKernel, IndependentKernel
from .rational import DelayedKernel, ResonanceKernel, SzegoKernel
from .real_valued import RealValuedKernel
from .spectral import SpectralMixtureKernel
from .tabulated import TabulatedKernel
from .warped import LogInputKernel

__all__ = [
    "BlockKernel",
    "BurstKernel",
    "ComplexGaussianKernel",
    "ComplexKernel",
    "ConvolutionKernel",
    "DelayProfileKernel",
    "DelayedKernel",
    "GainProfileKernel",
    "HelmholtzKernel",
    "IndependentKernel",
    "IndexKernel",
    "LinearKernel",
    "LogInputKernel",
    "MirroredKernel",
    "PhaseEquivariantKernel",
    "PoleZeroKernel",
    "RealValuedKernel",
    "ResonanceKernel",
    "RippleKernel",
    "ScaleKernel",
    "SpectralMixtureKernel",
    "SzegoKernel",
    "TabulatedKernel",
    "WidelyLinearKernel",
    "check_kernel",
]
