"""Regions in a full-batch run: each kept point is a row of its own, and stays where it is during a step."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from ..closure.ranks import Ranks
from .keeper import Keeper
from .kept import Kept, Order, exchanged
from .region import Region

PER_VARIABLE = 4  # no more points need bind than there are variables; the others are cuts and lookouts
MOST, MOST_ON_NETWORK = 1024, 256  # the rows that a dense step, and a network's normal step, still store cheaply


class Slots(Keeper):
    def __init__(
        self, kept: tuple[Kept, ...], parameters: list[Tensor], ranks: Ranks, is_network: Callable[[], bool]
    ) -> None:
        super().__init__(kept, parameters[0])
        self.orders: Sequence[Order] = ()  # for the next call of the closure
        self.verify = False  # whether this step is to end at a point that a thorough search finds feasible
        self._size, self._ranks, self._is_network = sum(p.numel() for p in parameters), ranks, is_network

    def _slots(self) -> int:
        return min(PER_VARIABLE * self._size, MOST_ON_NETWORK if self._is_network() else MOST)

    def _rows(self, region: Region, index: int, *, is_new: bool) -> Tensor | None:
        kept = self.kept[index]
        if ordered := index < len(self.orders):
            kept = exchanged(region, kept, self.orders[index])
        if ordered or is_new:  # ranks may round differently, and a row is a mean over them
            self._keep(index, kept := kept._replace(shares=self._ranks.first(kept.shares)))
        shares = kept.shares.to(region.lower)
        if (rows := region.own(shares)) is None:
            return None
        assert region.shape is not None
        return (rows if kept.drift is None else kept.drift.added(region, shares, rows)).reshape(-1, *region.shape)
