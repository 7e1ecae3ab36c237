"""A torch device that computes on the host and keeps a GPU's rules.

It refuses to mix with CPU tensors, rounds the factors of matrix products while TF32 is on, and counts what a GPU would
launch and wait for. It refuses the median that CUDA's deterministic mode refuses. It can lack what Apple's MPS lacks:
float64, complex factorisations and eigendecompositions. It says nothing about speed, or about a real backend's other
gaps. Importing this module registers it for the process, which must not have run a backward pass yet.
"""

import sys
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "simulated"
backend_registration._setup_privateuseone_for_python_backend(NAME)
getattr(torch, NAME).device = lambda _: nullcontext()
getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16]  # torch's checkpointing asks
DEVICE = torch.device(NAME, 0)
HOST = torch.device("cpu")

_HOST_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_ONLY_RESHAPE = "_reshape_alias as_strided is_set_to unfold view view_as_complex view_as_real".split()
_MATRIX_PRODUCTS = "addmm addmm_ baddbmm bmm mm".split()
_INDEXED = "_index_put_impl_ index index_put_".split()
_ACCEPT_HOST_NUMBER = "_index_put_impl_ fill_ index_fill_ masked_fill_ where".split()
_READ_BY_HOST = (
    "_linalg_eigh _linalg_svd _local_scalar_dense _unique2 bincount equal linalg_eig linalg_lstsq masked_select "
    "nonzero repeat_interleave unique_consecutive unique_dim"
).split()
_NOT_COMPLEX_ON_MPS = (
    "_linalg_slogdet _linalg_solve_ex cholesky_inverse linalg_cholesky_ex linalg_inv_ex linalg_lu linalg_lu_factor_ex "
    "linalg_lu_solve linalg_qr linalg_solve_triangular _cholesky_solve_helper triangular_solve"
).split()
_NOT_ON_MPS = "_linalg_eigh _linalg_eigvals _linalg_svd linalg_eig linalg_lstsq".split()


@dataclass
class Tally:
    """Kernels launched, and the place of each wait: a read by the host, or a copy either way."""

    kernels: int = 0
    waits: list = field(default_factory=list)


class _State:
    tally = None
    is_like_mps = False


@contextmanager
def counting():
    _State.tally = Tally()
    try:
        yield _State.tally
    finally:
        _State.tally = None


@contextmanager
def like_mps():
    _State.is_like_mps = True
    try:
        yield
    finally:
        _State.is_like_mps = False


def _wait():
    if _State.tally is not None:
        frame = sys._getframe()
        while frame.f_globals["__name__"].partition(".")[0] in ("torch", __name__) and frame.f_back:
            frame = frame.f_back
        _State.tally.waits.append(f"{frame.f_globals['__name__']}:{frame.f_lineno}")


# A tensor on the device and its twin on the host are two views of the same memory.


def _twin_storage(storage):
    if storage.device.type == NAME and hasattr(storage, "twin"):
        return storage.twin
    other = HOST if storage.device.type == NAME else DEVICE
    twin = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), other, storage.nbytes())
    twin.twin = storage  # which owns the memory
    return twin


def _laid_out(tensor, storage, like):
    set_storage = torch.ops.aten.set_.source_Storage_storage_offset
    set_storage.redispatch(_HOST_KERNELS, tensor, storage, like.storage_offset(), like.shape, like.stride())
    torch._C._set_conj(tensor, like.is_conj())
    torch._C._set_neg(tensor, like.is_neg())
    return tensor


def _device_twin(tensor):
    if _State.is_like_mps and tensor.dtype in (torch.float64, torch.complex128):
        raise TypeError(f"The {NAME} device has no float64.")
    return _laid_out(
        torch._C._acc.create_empty_tensor((0,), tensor.dtype), _twin_storage(tensor.untyped_storage()), tensor
    )


def _host_twin(tensor):
    return _laid_out(torch.empty(0, dtype=tensor.dtype, device=HOST), _twin_storage(tensor.untyped_storage()), tensor)


def _set(tensor, source=None, *layout):
    if not isinstance(source, torch.Tensor):
        host = torch.empty(0, dtype=tensor.dtype, device=HOST)
        source = _device_twin(host if source is None else host.set_(_twin_storage(source), *layout))
    return _laid_out(tensor, source.untyped_storage(), source)


# A GPU's rules


def _tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


def _enforce_rules(op, name, args, kwargs):
    if _State.is_like_mps and (name in _NOT_ON_MPS or (name in _NOT_COMPLEX_ON_MPS and args[0].is_complex())):
        raise NotImplementedError(f"MPS has no {op} for {args[0].dtype}.")
    if name in ("median", "nanmedian") and len(args) > 1:
        raise RuntimeError(f"{op} with indices has no deterministic implementation on CUDA.")
    if name == "copy_":
        return _wait() if args[0].device != args[1].device else None
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{op} on the {NAME} device got a generator of the CPU.")
    if name in _READ_BY_HOST:
        _wait()
    if name in _INDEXED:
        for index in _tensors_in(args[1]):
            if index.is_cpu or index.dtype == torch.bool:
                _wait()
        args = args[0], *args[2:]
    for tensor in _tensors_in(args, kwargs):
        is_target = tensor is kwargs.get("out") or (tensor is args[0] and (name.endswith("_") or name in _INDEXED))
        is_number = tensor.dim() == 0 and (torch.Tag.pointwise in op.tags or name in _ACCEPT_HOST_NUMBER)
        if tensor.is_cpu and (is_target or not is_number) and (name, tensor.shape) != ("cat", (0,)):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {op} got {DEVICE} and cpu.")


def _as_tf32(factor):
    """With ten bits of fraction."""
    if factor.dtype == torch.complex64:
        return torch.complex(_as_tf32(factor.real), _as_tf32(factor.imag))
    if factor.dtype != torch.float32:
        return factor
    mantissa, exponent = torch.frexp(factor)
    return torch.ldexp((mantissa * 2**11).round() / 2**11, exponent)


def _run_on_host(op, name, args, kwargs):
    _enforce_rules(op, name, args, kwargs)
    if _State.tally is not None and not name.startswith(("empty", "resize", "_local_scalar")):
        _State.tally.kernels += 1
    given = {}

    def to_host(value):
        if not isinstance(value, torch.Tensor):
            return HOST if isinstance(value, torch.device) else value
        twin = value if value.is_cpu else _host_twin(value)
        given[id(twin)] = value, twin
        return twin

    def to_device(result):
        if id(result) not in given:
            return _device_twin(result) if isinstance(result, torch.Tensor) else result
        target = given[id(result)][0]  # of an operation in place, which may have resized it
        return target if target.is_cpu else _laid_out(target, _twin_storage(result.untyped_storage()), result)

    args, kwargs = tree_map(to_host, (args, kwargs))
    if name in _MATRIX_PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        args = *args[:-2], _as_tf32(args[-2]), _as_tf32(args[-1])
    # A number that stood for a tensor reaches Python as a number again, and then needs another overload.
    pairs = zip(op._schema.arguments, args, strict=False)
    is_unwrapped = any(str(slot.type) == "Tensor" and isinstance(arg, int | float | complex) for slot, arg in pairs)
    return tree_map(to_device, (op.overloadpacket if is_unwrapped else op)(*args, **kwargs))


def _kernel_for(op, name):
    def kernel(*args, **kwargs):
        with torch._C._AutoDispatchBelowADInplaceOrView(), torch._C.DisableTorchFunction():
            if name in _ONLY_RESHAPE:
                return op.redispatch(_HOST_KERNELS, *args, **kwargs)
            return _set(*args) if name == "set_" else _run_on_host(op, name, args, kwargs)

    return kernel


def _register_kernels():
    library = torch.library.Library("aten", "IMPL")
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, signature = full_name.partition("::")
        name, _, overload = signature.partition(".")
        is_primitive = has_kernel(full_name, "CPU") and not has_kernel(full_name, "CompositeImplicitAutograd")
        if space == "aten" and (is_primitive or signature == "copy_"):
            op = getattr(getattr(torch.ops.aten, name), overload or "default")
            library.impl(op, _kernel_for(op, name), "PrivateUse1")
    return library


def _register_storages():
    """A backend written in Python has no allocator, which copying and loading a storage would ask."""
    clone = torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda s: _twin_storage(clone(_twin_storage(s))) if s.device == DEVICE else clone(s)
    torch.serialization.register_package(
        0,
        lambda storage: str(DEVICE) if storage.device == DEVICE else None,
        lambda storage, location: _twin_storage(storage) if location.startswith(NAME) else None,
    )


_LIBRARY = _register_kernels()  # its kernels live as long as it does
_register_storages()
