"""Running estimates of the constraints that keep their meaning from batch to batch, such as a group's mean."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.problem import Point
from ..problem.residuals import samples_behind

MAX_ROWS = 32  # each holds a parameter-sized vector and costs backward passes
VALUE_WEIGHT = 0.03  # the newest batch's, at full radius. Shorter steps allow longer averages
ROW_WEIGHT = 0.09
ROW_INTERVAL = 4  # steps between gradients of the rows, which only steer and may lag
WARM_UP = 10  # steps in which they are taken every time


class Tracked(NamedTuple):
    """One entry per tracked row. Blocks are known by name, so a batch may leave some out."""

    blocks: dict[str, tuple[int, int]]  # first row and number of rows
    untracked: tuple[str, ...]  # blocks whose rows belong to a single batch, or are too many
    equality: tuple[bool, ...]
    values: Tensor
    multipliers: Tensor
    counts: Tensor  # of the batches in which the row was present
    rows: Tensor

    @staticmethod
    def empty(point: Point) -> Tracked:
        none = point.constraints[:0]
        return Tracked({}, (), (), none, none, none, point.x.new_zeros(0, len(point.x)))

    def positions(self, point: Point) -> tuple[Tensor, Tensor]:
        """The tracked rows that the point has: their indices here, and in its constraints."""
        spans = tuple(
            (self.blocks[block.name][0], block.start, block.stop - block.start)
            for block in point.layout.blocks
            if block.name in self.blocks and self.blocks[block.name][1] == block.stop - block.start
        )
        return _indices(spans, point.x.device)


@lru_cache(maxsize=64)
def _indices(spans: tuple[tuple[int, int, int], ...], device: torch.device) -> tuple[Tensor, Tensor]:
    here, there = ([span[side] + i for span in spans for i in range(span[2])] for side in (0, 1))
    return torch.tensor(here, dtype=torch.long, device=device), torch.tensor(there, dtype=torch.long, device=device)


def enrol(tracked: Tracked, point: Point) -> Tracked:
    """Start to track new blocks, and give up those whose number of rows has changed."""
    for block, tensor in zip(point.layout.blocks, point.outputs.tensors, strict=True):
        count, known = block.stop - block.start, tracked.blocks.get(block.name)
        if block.name in tracked.untracked or count == 0 or (known is not None and known[1] == count):
            continue
        per_sample = block.local or point.problem.ranks.any(samples_behind(point, tensor) is not None)
        if known is not None or per_sample or len(tracked.values) + count > MAX_ROWS:
            tracked = _without(tracked, block.name)
        else:
            pad = torch.nn.functional.pad
            tracked = Tracked(
                {**tracked.blocks, block.name: (len(tracked.values), count)},
                tracked.untracked,
                tracked.equality + (block.start < point.layout.equalities,) * count,
                pad(tracked.values, (0, count)),
                pad(tracked.multipliers, (0, count)),
                pad(tracked.counts, (0, count)),
                pad(tracked.rows, (0, 0, 0, count)),
            )
    return tracked


def observe(tracked: Tracked, point: Point, last_step: Tensor, step: int, pace: float) -> Tracked:
    """Carry the estimates along the last step, and blend in this batch. A row that is NaN counts as missing."""
    if not tracked.blocks:
        return tracked
    here, there = tracked.positions(point)
    seen = torch.full_like(tracked.values, torch.nan).index_copy_(0, here, point.constraints[there])
    present = seen.isfinite()
    counts, rows = tracked.counts + present, tracked.rows
    carried = tracked.values + rows @ last_step
    first = 1 / counts.clamp(min=1)  # plain averages, until there are enough batches
    if step % ROW_INTERVAL == 0 or bool((counts[here] <= WARM_UP).any()):
        fresh = _gradients(point, tracked).nan_to_num(torch.nan, torch.nan, torch.nan)
        sound = (present[here] & fresh.sum(1).isfinite())[:, None]
        weights = first[here, None].clamp(min=ROW_WEIGHT).to(rows.dtype)
        rows = rows.index_copy(0, here, torch.where(sound, rows[here].lerp(fresh, weights), rows[here]))
    weight = first.clamp(min=VALUE_WEIGHT * max(pace**0.5, VALUE_WEIGHT))
    return tracked._replace(values=torch.where(present, carried.lerp(seen, weight), carried), counts=counts, rows=rows)


def _gradients(point: Point, tracked: Tracked) -> Tensor:
    """Block by block if a value is NaN, which would otherwise spread to every row."""
    if point.finite or point.problem.ranks.size > 1:
        return point.rows(point.outputs.constraints, tracked.positions(point)[1])
    pairs = zip(point.layout.blocks, point.outputs.tensors, strict=True)
    parts = [point.rows(tensor.reshape(-1)) for block, tensor in pairs if block.name in tracked.blocks]
    return torch.cat([tracked.rows[:0], *parts])


def _without(tracked: Tracked, name: str) -> Tracked:
    start, count = tracked.blocks.get(name, (0, 0))
    blocks = {key: (i - count * (i > start), size) for key, (i, size) in tracked.blocks.items() if key != name}
    equality = tracked.equality[:start] + tracked.equality[start + count :]
    tensors = (tracked.values, tracked.multipliers, tracked.counts, tracked.rows)
    return Tracked(blocks, (*tracked.untracked, name), equality, *(torch.cat([t[:start], t[start + count :]]) for t in tensors))
