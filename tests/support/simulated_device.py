"""An accelerator simulated in host memory, which counts what would cost time on CUDA.

    device = install()  # before the process's first backward pass
    with count() as c:
        ...             # then c.kernels, c.waits, c.bytes_to_host

As on CUDA, its tensors do not mix with the host's, have no `.numpy()`, and are differentiated on the device's own
thread. A kernel is an operation other than a view or an allocation. A wait is a read by the host, an output whose size
depends on the data, a checked factorization or a blocking upload. It draws from the host's generator, and has no
sparse tensors, autocast or GRU. It patches torch for the whole process: use it through `pytest --device sim`.
"""

from contextlib import contextmanager
from functools import cache, partial
from types import SimpleNamespace

import torch
from torch import _C, Tensor
from torch.utils import backend_registration

NAME = "sim"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "set_", "is_set_to"}
ALLOCATIONS = {"empty", "empty_strided", "resize_", "_efficientzerotensor"}
WHOLE = ("copy_", "_foreach_", "convolution", "native_layer_norm", "native_group_norm")  # one launch on CUDA
INDEXING = {"index", "_index_put_impl_"}  # these accept indices on the host
WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "histc", "repeat_interleave"}
WAITING |= {"_unique", "_unique2", "unique_dim", "unique_consecutive", "cholesky", "cholesky_inverse"}
WAITING |= {"_linalg_eigh", "_linalg_svd", "linalg_eig", "_linalg_eigvals", "linalg_lstsq", "linalg_matrix_exp"}
_HOST, _counters = _C.DispatchKeySet(_C.DispatchKey.CPU), []


@contextmanager
def count():
    """Count the work of all threads inside the block."""
    _counters.append(SimpleNamespace(kernels=0, waits=0, bytes_to_host=0))
    try:
        yield _counters[-1]
    finally:
        _counters.pop()


def _on_device(value):
    return isinstance(value, Tensor) and not value.is_cpu and not value.is_meta


def _host_view(tensor):
    memory = getattr(tensor.untyped_storage(), "host", None) or torch.UntypedStorage()
    host = torch.empty(0, dtype=tensor.dtype, device="cpu")
    return host.set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())


def _storage(memory):
    storage = _C._construct_storage_from_data_pointer(memory.data_ptr(), torch.device(NAME, 0), memory.nbytes())
    storage.host = memory
    return storage


def _bind(tensor, host):
    """Make a device tensor stand for a host tensor's memory."""
    host = host.clone() if host._is_zerotensor() else host
    layout = _storage(host.untyped_storage()), host.storage_offset(), host.shape, host.stride()
    return torch.ops.aten.set_.source_Storage_storage_offset.redispatch(_HOST, tensor, *layout)


def _cost(name, args, kwargs, tensors):
    """Kernels, waits and bytes to the host. Raises where CUDA would refuse the mix of devices."""
    if name == "copy_" and _on_device(args[0]) != _on_device(args[1]):
        down, blocking = _on_device(args[1]), not any(args[2:])
        return 0, args[0].numel() > 0 and (down or blocking), down * args[0].nbytes
    indices = [i for i in args[1] if i is not None] if name in INDEXING else []
    strays = [t for t in tensors if not _on_device(t) and t.dim() and not any(t is i for i in indices)]
    if strays or ((name.endswith("_") or indices) and isinstance(args[0], Tensor) and not _on_device(args[0])):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found {NAME}:0 and cpu")
    if name in ALLOCATIONS or (tensors and not any(t.numel() for t in tensors) and "out" not in kwargs):
        return 0, 0, 0
    if name == "_local_scalar_dense":
        return 0, 1, args[0].element_size()
    fills = name == "_index_put_impl_" and len(indices) == 1 and not args[2].dim()  # as in x[mask] = 0
    waits = sum(not _on_device(i) or (i.dtype == torch.bool and not fills) for i in indices)
    return 1, waits + (name in WAITING or kwargs.get("check_errors", False)), 0


def _map(function, value):
    return type(value)([_map(function, item) for item in value]) if type(value) in (list, tuple) else function(value)


@cache
def _tensor_places(op):
    return [place for place, argument in enumerate(op._schema.arguments) if str(argument.type) == "Tensor"]


def _run(op, name, *args, **kwargs):
    """Run an operation with the host's kernel."""
    pairs = {}

    def to_host(value):
        if not isinstance(value, Tensor):
            return torch.device("cpu") if isinstance(value, torch.device) else value
        host = _host_view(value) if _on_device(value) else value
        return pairs.setdefault(id(host), (host, value))[0]

    def to_device(value):
        if id(value) in pairs:
            return pairs[id(value)][1]
        return _bind(_C._acc.create_empty_tensor((0,), value.dtype), value) if isinstance(value, Tensor) else value

    with _C._DisableAutocast(), _C._AutoDispatchBelowADInplaceOrView():
        host_args, host_kwargs = _map(to_host, args), {key: _map(to_host, value) for key, value in kwargs.items()}
        kernels, waits, size = _cost(name, args, kwargs, [tensor for _, tensor in pairs.values()])
        for c in _counters:
            c.kernels, c.waits, c.bytes_to_host = c.kernels + kernels, c.waits + waits, c.bytes_to_host + size
        if any(isinstance(args[place], int | float) for place in _tensor_places(op) if place < len(args)):
            op = op.overloadpacket  # as in x % 2, where the number had been wrapped in a tensor
        result = op(*host_args, **host_kwargs)
        for host, tensor in pairs.values():
            if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):  # an output was resized
                _bind(tensor, host)
        return _map(to_device, result)


def _lstm_cell(input_gates, hidden_gates, cell, input_bias=None, hidden_bias=None):
    gates = sum(term for term in (input_gates, hidden_gates, input_bias, hidden_bias) if term is not None)
    keep, forget, new, output = gates.chunk(4, 1)
    cell = forget.sigmoid() * cell + keep.sigmoid() * new.tanh()
    return output.sigmoid() * cell.tanh(), cell, gates


class _Backend(backend_registration._DummyBackendModule if AVAILABLE else object):
    get_rng_state = staticmethod(lambda device=None: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, device=None: torch.set_rng_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu" if torch.device(device).type == NAME else device)


@cache
def install():
    """Register the device, once per process, and return it."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    library = _Backend.library = torch.library.Library("aten", "IMPL")
    has = _C._dispatch_has_kernel_for_dispatch_key
    for full in (full for full in _C._dispatch_get_all_op_names() if full.startswith("aten::")):
        name, _, overload = full.removeprefix("aten::").partition(".")
        if has(full, "CPU") or (name.startswith(WHOLE) and has(full, "CompositeExplicitAutograd")):
            op = getattr(getattr(torch.ops.aten, name), overload or "default")
            library.impl(op, partial(op.redispatch, _HOST) if name in VIEWS else partial(_run, op, name), "PrivateUse1")
    library.impl("_thnn_fused_lstm_cell", _lstm_cell, "AutogradPrivateUse1")  # the host has no such kernel
    library.impl("_has_compatible_shallow_copy_type", lambda *_: True, "PrivateUse1")  # Module.to keeps parameters
    # A backend written in Python has no generator and no allocator. The latter serves deepcopy and torch.load.
    torch.Generator, clone = _Generator, torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda self: _storage(self.host.clone()) if hasattr(self, "host") else clone(self)
    torch.serialization.register_package(0, lambda _: None, lambda s, at: _storage(s) if at.startswith(NAME) else None)
    return torch.device(NAME, 0)
