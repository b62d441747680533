"""Snapshots of the modules' buffers, such as BatchNorm's running statistics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..linalg.arrays import copy_all
from ..torch_internals import buffers_of


class Buffer(NamedTuple):
    """The tensor that a module held under a name, and a copy of its values."""

    module: nn.Module
    name: str
    tensor: Tensor
    values: Tensor


def snapshot(places: Sequence[tuple[nn.Module, str]]) -> list[Buffer]:
    buffers = [
        Buffer(module, name, tensor, torch.empty_like(tensor, requires_grad=False))
        for module, name in places
        if (tensor := buffers_of(module)[name]) is not None
    ]
    copy_all([buffer.values for buffer in buffers], [buffer.tensor.detach() for buffer in buffers])
    return buffers


def of_module(module: nn.Module) -> list[Buffer]:
    """The module's own buffers that a forward pass may update."""
    return snapshot([(module, name) for name, tensor in buffers_of(module).items() if _is_writable(tensor)])


def _is_writable(tensor: Tensor | None) -> bool:
    if tensor is None or nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided or tensor.requires_grad:
        return False
    return tensor.is_contiguous() or 0 not in tensor.stride()  # an expanded tensor takes no writes


def restore(buffers: Sequence[Buffer]) -> None:
    for buffer in buffers:
        buffers_of(buffer.module)[buffer.name] = buffer.tensor
    copy_all([buffer.tensor.data for buffer in buffers], [buffer.values for buffer in buffers])


def differ(before: Sequence[Buffer], after: Sequence[Buffer]) -> bool:
    """Whether any values have changed, at the cost of one wait for each device and dtype."""
    if [buffer.values.shape for buffer in before] != [buffer.values.shape for buffer in after]:
        return True
    kinds: dict[object, list[tuple[Tensor, Tensor]]] = {}
    for old, new in zip(before, after, strict=True):
        kinds.setdefault((old.values.device, old.values.dtype), []).append((old.values.flatten(), new.values.flatten()))
    return not all(torch.equal(*map(torch.cat, zip(*pairs, strict=True))) for pairs in kinds.values())
