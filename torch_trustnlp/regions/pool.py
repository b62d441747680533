"""Regions on mini-batches, and outside an optimizer: each column is one row, the highest of its kept points.

A single point's multiplier would be out of date before it had settled. The highest value keeps its meaning.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .keeper import Keeper
from .kept import Kept, Order, exchanged
from .region import Region

SLOTS = 128  # in each column
INTERVAL, THOROUGH_INTERVAL = 8, 512  # batches between searches


class Pool(Keeper):
    """Serves one batch. Later calls of the closure on it get the derivatives of the same points as the first."""

    def __init__(self, kept: tuple[Kept, ...], like: Tensor | None) -> None:
        super().__init__(kept, like)
        self._weights: dict[int, Tensor] = {}

    def _slots(self) -> int:
        return SLOTS

    def _rows(self, region: Region, index: int, *, is_new: bool) -> Tensor | None:
        kept, first = self.kept[index], index not in self._weights
        if (heights := region.own(kept.shares.to(region.lower))) is None:
            return None
        if first and not is_new and (kept := kept._replace(batches=kept.batches + 1)).batches % INTERVAL == 0:
            kept = exchanged(region, kept, Order(thorough=kept.batches % THOROUGH_INTERVAL == 0))
            heights = region.own(kept.shares)
            assert heights is not None
        if first or is_new:
            self._keep(index, kept)
            self._weights[index] = _weights(heights.detach())
        assert region.shape is not None
        pulled = (self._weights[index] * heights.nan_to_num(math.nan, math.inf, 0)).sum(0)
        return (heights.detach().amax(0) + (pulled - pulled.detach())).reshape(region.shape)


def _weights(heights: Tensor) -> Tensor:
    """Each column's highest point. The others get a trace, lest the row be taken for that of one sample of a batch."""
    weights = torch.full_like(heights, torch.finfo(heights.dtype).eps ** 2)
    return weights.scatter_(0, heights.argmax(0, keepdim=True), 1.0)
