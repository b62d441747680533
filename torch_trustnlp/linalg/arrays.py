"""The two kinds of array: NumPy on the host for small problems, torch on the device for large ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..torch_internals import copy_each, join_flat, split_like

Array = NDArray[Any]
Vector = TypeVar("Vector", Array, Tensor)

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)  # in place of a divisor of 0. `set_flush_denormal` makes any less 0 again
MAPPED_BYTES = 2**25  # glibc never keeps a freed block of this size for reuse
ALIGNMENT = 64  # bytes, as of torch's own tensors: the order of a sum may depend on it
# Rounding errors that a result may have gathered: in a long sum of any order, and in the solution of a linear system.
SUM_ERRORS, SOLVE_ERRORS = 64, 1e3
DOUBLE_BYTES = 8
CACHED = 10**4  # entries: a copy of more leaves the cache


def to_host(tensor: Tensor) -> Array:
    return tensor.detach().to("cpu", torch.float64).numpy()


def to_host_together(*tensors: Tensor) -> list[Array]:
    """`to_host` of each, for the price of one wait."""
    if len(tensors) == 1 or tensors[0].device.type == "cpu":
        return [to_host(tensor) for tensor in tensors]
    flat = to_host(torch.cat([tensor.detach().reshape(-1) for tensor in tensors]))
    parts = np.split(flat, np.cumsum([tensor.numel() for tensor in tensors[:-1]]))
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """One launch for each dtype. Given several at once, CUDA's kernel in torch 2.6 to 2.10 writes wrong values."""
    dtypes = [target.dtype for target in targets]
    for dtype in set(dtypes):
        chosen = [i for i, own in enumerate(dtypes) if own is dtype]
        copy_each([targets[i] for i in chosen], [sources[i] for i in chosen])


def to_device(array: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array)).to(like.device, like.dtype)


def upload(array: Array, like: Tensor) -> Tensor:
    """`to_device` without a wait, for an array that is never written to again."""
    return (
        torch.from_numpy(np.ascontiguousarray(array)).to(like.dtype).to(like.device, non_blocking=_stages(like.device))
    )


def _stages(device: torch.device) -> bool:
    """Whether a copy to there has read its source when it returns. CUDA's has. MPS may read one that is freed."""
    return device.type not in ("cpu", "mps")


def moved_together(groups: Sequence[Sequence[Tensor]], device: torch.device) -> tuple[tuple[Tensor, ...], ...]:
    """Tensors of one dtype on another device, by one transfer."""
    tensors = [tensor for group in groups for tensor in group]
    if tensors[0].device != device:
        flat = join_flat(tensors).to(device, non_blocking=_stages(device))
        tensors = list(split_like(flat, tensors))
    moved = iter(tensors)
    return tuple(tuple(next(moved) for _ in group) for group in groups)


def blank(size: int, like: Tensor) -> Tensor | None:
    """Memory for the `out` of a very long vector on the host, or None where torch's own is as good.

    The system maps such a vector anew each time, and faulting its pages in takes several times as long as filling
    them. NumPy asks for huge pages, and torch does not.
    """
    if not like.is_cpu or (length := size * like.element_size()) < MAPPED_BYTES:
        return None
    memory = np.empty(length + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return torch.from_numpy(memory[start : start + length]).view(like.dtype)


def irregular(count: int, like: Tensor) -> Tensor:
    """Fixed weights with no pattern that an error could share, for checking many rows with one product."""
    return torch.arange(1, count + 1, dtype=like.dtype, device=like.device).square().sin() + 0.5


def normal_like(like: Tensor, seed: int) -> Tensor:
    """Standard normal entries that are the same in every run and leave the user's generators alone."""
    generator = torch.Generator(like.device).manual_seed(seed)
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def norm(values: Array | Tensor) -> float:
    """The Euclidean norm of all entries."""
    if isinstance(values, Tensor):
        return float(torch.linalg.vector_norm(values))
    return math.sqrt(np.vdot(values, values))


def peak(values: Tensor) -> Tensor:
    """`largest`, left on the device."""
    top: Tensor = torch.linalg.vector_norm(values, math.inf) if values.numel() else values.new_zeros(())
    return top


def largest(values: Array | Tensor) -> float:
    """The largest magnitude, 0 if there is none."""
    if 0 in values.shape:
        return 0.0
    if not isinstance(values, Tensor):
        return float(abs(values).max())
    if values.numel() > CACHED:  # one pass, and no copy
        least, most = torch.aminmax(values)
        return abs(float(torch.maximum(-least, most)))  # never -0.0
    return float(values.abs().max())
