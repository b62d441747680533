"""The points that are kept for a region, and their exchange for higher ones.

Each point has a slot, and so a row and a multiplier. A slot that binds follows its peak. New peaks take the slots that
matter least, and so do the places that were left, which stay on as cuts. The rows keep their number and nearly their
meaning, so what the optimizer has learnt of them stays true.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..closure.trace import tracing
from ..result import WorstPoint
from .drift import Drift, measured
from .region import Region
from .search import APART, ROUTINE, THOROUGH, Points, climb, scattered, search

EXCHANGED = 4  # one slot in so many may change hands in a search
FEWEST, ALL_COLUMNS = 32, 2048  # slots in a column, and in all columns together unless that leaves fewer
ROUNDING = 8  # units in the last place by which a peak must rise above a slot beside it to be news


class Kept(NamedTuple):
    """What is known of one call of `for_all`."""

    shares: Tensor  # (slots, columns, dimension)
    worst: WorstPoint  # of the last search
    searches: int  # seeds the next, so that no two draw the same samples and the global generators are left alone
    drift: Drift | None = None
    batches: int = 0
    site: str = ""  # where the call stands, in a loop that the optimizer does not own

    def named(self, name: str) -> Kept:
        return self if name == self.worst.name else self._replace(worst=self.worst._replace(name=name))


class Order(NamedTuple):
    """For a search."""

    thorough: bool
    multipliers: Tensor | None = None  # (slots, columns)
    curved: bool = False  # whether the optimizer can use the curvature that comes from the peaks' drift


def opened(region: Region, columns: int, slots: int) -> Kept:
    """Slots spread over the box, and the peaks of a first thorough search."""
    slots = max(FEWEST, min(slots, ALL_COLUMNS // columns))
    shares = scattered(region, slots, np.random.default_rng(0))[:, None].repeat(1, columns, 1)
    unknown = WorstPoint("for_all", region.lower, (), math.nan, False)
    return exchanged(region, Kept(shares, unknown, 0), Order(thorough=True))


def exchanged(region: Region, kept: Kept, order: Order) -> Kept:
    """After a new search."""
    with tracing(None):
        if order.thorough and kept.searches:
            region.checked_columns()
        shares, rounds = kept.shares.to(region.lower), THOROUGH if order.thorough else ROUTINE
        before = Points(shares, region.heights(shares.flatten(0, 1), own=True))
        binding = _binding(before, order.multipliers)
        slots = _followed(region, before, binding, (THOROUGH if order.curved else rounds)[-1].strides)
        drift = measured(region, slots.shares, binding) if order.curved else None
        peaks = search(region, slots, rounds, np.random.default_rng(kept.searches + 1))
    news = _above(peaks.highest(len(shares) // EXCHANGED), slots).joined(_cuts(before, slots, drift))
    shares = _seated(slots, news.highest(len(shares) // EXCHANGED), binding)
    worst = _worst(region, peaks, kept.worst.name, thorough=order.thorough)
    return kept._replace(shares=shares, worst=worst, searches=kept.searches + 1, drift=drift)


def _binding(slots: Points, multipliers: Tensor | None) -> Tensor:
    """An interior method leaves no multiplier at zero, and half of the slots must stay free."""
    if multipliers is None:
        return torch.zeros_like(slots.heights, dtype=torch.bool)
    middle = multipliers.median(0).values.clamp(min=0)
    return multipliers > middle.maximum(torch.finfo(multipliers.dtype).eps ** 0.5 * multipliers.max())


def _followed(region: Region, slots: Points, binding: Tensor, strides: int) -> Points:
    """With each binding slot on its peak. Of several below one peak, only the highest moves."""
    if not (count := int(binding.sum(0).max())):
        return slots
    index = slots.heights.masked_fill(~binding, -math.inf).argsort(dim=0, descending=True, stable=True)[:count]
    old = slots.taken(index)
    new = climb(region, old.shares, strides)
    moves = binding.gather(0, index) & ~new.repeats()
    shares, heights = new.shares.where(moves[..., None], old.shares), new.heights.where(moves, old.heights)
    return slots.placed(index, Points(shares, heights))


def _above(peaks: Points, slots: Points) -> Points:
    """The peaks that rise above the slots around them."""
    around = slots.heights[None].masked_fill(~peaks.near(slots), -math.inf).amax(1)
    sizes = slots.heights.nan_to_num(neginf=0).abs().amax(0)
    return peaks.only(peaks.heights > around + ROUNDING * torch.finfo(sizes.dtype).eps * sizes)


def _cuts(before: Points, after: Points, drift: Drift | None) -> Points:
    """The places that slots have left. Near a peak whose drift is known they would say nothing new."""
    distances = (after.shares - before.shares).abs().amax(2)
    least = torch.zeros_like(distances)
    if drift is not None:
        least.view(-1)[drift.slots] = APART
    return before.only(distances > least)


def _seated(slots: Points, news: Points, binding: Tensor) -> Tensor:
    """The highest of the `news` takes the lowest slot, and so on for as long as that is a gain."""
    worth = slots.heights.masked_fill(binding | _lookouts(slots, binding), math.inf)
    seats = worth.argsort(dim=0, stable=True)[: len(news.heights)]
    taken = (news.heights > worth.gather(0, seats))[..., None]
    return slots.placed(seats, news._replace(shares=news.shares.where(taken, slots.taken(seats).shares))).shares


def _lookouts(slots: Points, binding: Tensor) -> Tensor:
    """Half of the free slots: those farthest from any higher one. A model would soon exploit a part left empty."""
    ranks = slots.heights.argsort(dim=0, stable=True).argsort(0)
    isolation = slots.squares(slots).masked_fill(ranks[:, None] >= ranks, math.inf).amin(1).masked_fill(binding, -1)
    return isolation.argsort(dim=0, descending=True, stable=True).argsort(0) < (~binding).sum(0) // 2


def _worst(region: Region, peaks: Points, name: str, *, thorough: bool) -> WorstPoint:
    column = int(peaks.heights[0].argmax())
    row = tuple(map(int, np.unravel_index(column, region.shape))) if region.shape else ()
    point = region.points(peaks.shares[0, column])[0].detach()
    return WorstPoint(name, point, row, float(peaks.heights[0, column]), thorough)
