"""Records of tensors whose first axis runs over instances. A figure of one instance is a column, so it broadcasts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..linalg.arrays import Array


@dataclass(frozen=True)
class Batched:
    def take(self, index: Tensor) -> Self:
        """These instances alone."""
        return replace(self, **{name: _take(value, index) for name, value in vars(self).items()})

    def where(self, chosen: Tensor, other: Self) -> Self:
        """This record for the `chosen` instances, and `other` for the rest."""
        return replace(self, **{name: own.where(chosen, getattr(other, name)) for name, own in vars(self).items()})

    def merged(self, index: Tensor, part: Self) -> Self:
        """With `part` in place of these instances."""
        return replace(
            self, **{name: own.index_copy(0, index, getattr(part, name)) for name, own in vars(self).items()}
        )

    def put(self, index: Tensor, part: Self) -> None:
        """Overwrite these instances."""
        for name, own in vars(self).items():
            own.index_copy_(0, index, getattr(part, name))


def _take(value: Any, index: Tensor) -> Any:
    if isinstance(value, Tensor):
        return value.index_select(0, index)
    if isinstance(value, tuple):
        return tuple(_take(item, index) for item in value)
    return value.take(index) if isinstance(value, Batched) else value


def indices(values: Array, like: Tensor) -> Tensor:
    """Host integers on the device of `like`, without a wait."""
    return torch.from_numpy(np.array(values, dtype=np.int64)).to(like.device, non_blocking=True)


def marked(flags: Array, like: Tensor) -> Tensor:
    """The positions of the true `flags`."""
    return indices(np.flatnonzero(flags), like)


def top(values: Tensor) -> Tensor:
    """Each instance's largest entry, 0 if there is none."""
    return values.amax(1, keepdim=True) if values.shape[1] else values.new_zeros(len(values), 1)


def total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)


def positive(values: Tensor, otherwise: Tensor | float = 1.0) -> Tensor:
    """A scale, with a stand-in where it vanishes."""
    return values.where(values > 0, otherwise)
