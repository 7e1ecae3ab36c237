"""Linear operators that GPyTorch sees as the real 2n x 2n embedding, and that store no more than defines it.

| a covariance is stored as | in | when |
| --- | --- | --- |
| one real n x n matrix | `forms.RealOperator` | it is proper, with a real K |
| one complex n x n matrix | `forms.ComplexOperator` | it is proper |
| the real 2n x 2n matrix | `forms.ImproperOperator` | it is improper |
| its terms | `state_space`, `low_rank` | it has one real input, and Matérn, Szegő or pole terms |
| two factors | `on_grid` | it is a product kernel on a grid |

`deferred` holds the lazy operators, and `structured` the one that uses the last two forms.
"""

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
