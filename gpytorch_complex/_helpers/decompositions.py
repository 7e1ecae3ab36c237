"""Torch's matrix decompositions and solvers, computed on the host where a device lacks them.

Apple's MPS has no complex Cholesky factorisation, triangular solve or LU, and no eigendecomposition at all. Gradients
flow back through the copies. Code that only the estimator runs calls torch directly, since it needs float64, which
rules MPS out.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_COMPLETE_DEVICES = ("cpu", "cuda")
"""The kinds of device that have every routine, so that an error there is never a missing one."""


def _with_host_fallback(space: Any, name: str) -> Callable:
    """Return a version of a routine of torch's that runs on the host if the first argument's device cannot run it."""

    def anywhere(*args: Any, **kwargs: Any) -> Any:
        routine = getattr(space, name)
        device = args[0].device
        if device.type in _COMPLETE_DEVICES:
            return routine(*args, **kwargs)
        # Metal may end the process, and not raise, when it is given a complex matrix.
        if not (device.type == "mps" and args[0].is_complex()):
            try:
                return routine(*args, **kwargs)
            except (RuntimeError, TypeError):
                pass  # an error that lies in the arguments is raised again by the host
        result = routine(*(each.cpu() if isinstance(each, Tensor) else each for each in args), **kwargs)
        if isinstance(result, Tensor):
            return result.to(device)
        return type(result)([part.to(device) for part in result])

    return anywhere


cholesky_ex = _with_host_fallback(torch.linalg, "cholesky_ex")
eigh = _with_host_fallback(torch.linalg, "eigh")
eigvals = _with_host_fallback(torch.linalg, "eigvals")
eigvalsh = _with_host_fallback(torch.linalg, "eigvalsh")
inv = _with_host_fallback(torch.linalg, "inv")
lu_factor_ex = _with_host_fallback(torch.linalg, "lu_factor_ex")
lu_solve = _with_host_fallback(torch.linalg, "lu_solve")
pinv = _with_host_fallback(torch.linalg, "pinv")
qr = _with_host_fallback(torch.linalg, "qr")
slogdet = _with_host_fallback(torch.linalg, "slogdet")
solve = _with_host_fallback(torch.linalg, "solve")
solve_ex = _with_host_fallback(torch.linalg, "solve_ex")
solve_triangular = _with_host_fallback(torch.linalg, "solve_triangular")
svd = _with_host_fallback(torch.linalg, "svd")
cholesky_inverse = _with_host_fallback(torch, "cholesky_inverse")
