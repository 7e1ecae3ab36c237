"""Finding the groups of columns over which a kernel is a product, which the Kronecker form needs to know."""

from __future__ import annotations

from typing import Any

from gpytorch import kernels as stock

_STOCK = {stock.ScaleKernel: "product", stock.ProductKernel: "product", stock.AdditiveKernel: "sum"}


def column_groups(kernel: Any, columns: list[int], *, selected: bool = False) -> list[set[int]]:
    """Return the columns that each factor reads, in the finest way to write the kernel as such a product.

    A class says in `_combines` that it is the "product" or the "sum" of its kernels. That is not inherited, since a
    subclass may be neither. `selected` says that the kernel's `active_dims` have been applied already.
    """
    if kernel.active_dims is not None and not selected:
        columns = [columns[i] for i in kernel.active_dims.reshape(-1).tolist()]
    kind = type(kernel)
    if kind is stock.RBFKernel:
        return [{column} for column in dict.fromkeys(columns)]
    combines = _STOCK.get(kind) or vars(kind).get("_combines")
    if combines is None:
        return [set(columns)]
    groups: list[set[int]] = []
    for part in kernel.kernels if hasattr(kernel, "kernels") else [kernel.base_kernel]:
        # GPyTorch's scaling has taken over its base's active_dims.
        for group in column_groups(part, columns, selected=kind is stock.ScaleKernel):
            joined = [other for other in groups if other & group or combines == "sum"]
            groups = [*(other for other in groups if other not in joined), group.union(*joined)]
    return groups
