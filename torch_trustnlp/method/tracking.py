"""Running estimates of the constraints that keep their meaning from batch to batch, such as a group's mean."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.arrays import Array, to_device, to_host
from ..problem.problem import Point
from ..problem.residuals import samples_behind

MAX_ROWS = 32  # each holds two parameter-sized vectors and costs backward passes
VALUE_WEIGHT = 0.012  # the newest batch's, at full radius. Shorter steps allow longer averages
SURPRISE_WEIGHT = 0.04
CHANCE = 0.5  # mean surprise over mean size of surprise: noise alone gives about a third of this
LAG_WEIGHT = 0.5  # the newest batch's, when all surprises have one sign
ROW_WEIGHT, LENGTH_WEIGHT = 0.09, 0.5
WARM_UP = 8  # batches in which a new row's gradient is taken every time


class Tracked(NamedTuple):
    """One entry per tracked row. Blocks are known by name, so a batch may leave some out."""

    blocks: dict[str, tuple[int, int]]  # first row and number of rows
    untracked: tuple[str, ...]  # blocks whose rows belong to a single batch, or are too many
    equality: Array
    values: Array
    multipliers: Array
    counts: Array  # of the batches in which the row was present
    surprises: Array  # two rows: the running mean of what batches show beyond the estimate, and of its size
    rows: Tensor

    @staticmethod
    def empty(point: Point) -> Tracked:
        none = np.zeros(0)
        return Tracked(
            {}, (), none.astype(bool), none, none, none, np.zeros((2, 0)), point.x.new_zeros(0, len(point.x))
        )

    def positions(self, point: Point) -> tuple[list[int], list[int]]:
        """The tracked rows that the point has: their indices here, and in its constraints."""
        here: list[int] = []
        there: list[int] = []
        for block in point.layout.blocks:
            start, count = self.blocks.get(block.name, (0, 0))
            if count == block.stop - block.start:
                here += range(start, start + count)
                there += range(block.start, block.stop)
        return here, there

    def spread(self, entries: Array, point: Point, others: Tensor | None = None) -> Tensor:
        """A vector over the point's constraints: `entries` in the tracked rows, `others` or 0 in the rest."""
        here, there = self.positions(point)
        tracked = to_device(entries[here], point.constraints)
        if len(there) == point.layout.size:
            return tracked
        result = torch.zeros_like(point.constraints) if others is None else others.nan_to_num(0, 0, 0)
        result[there] = tracked
        return result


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
            tracked = tracked._replace(
                blocks={**tracked.blocks, block.name: (len(tracked.values), count)},
                equality=np.append(tracked.equality, [block.start < point.layout.equalities] * count),
                values=np.pad(tracked.values, (0, count)),
                multipliers=np.pad(tracked.multipliers, (0, count)),
                counts=np.pad(tracked.counts, (0, count)),
                surprises=np.pad(tracked.surprises, ((0, 0), (0, count))),
                rows=torch.nn.functional.pad(tracked.rows, (0, 0, 0, count)),
            )
    return tracked


def observe(tracked: Tracked, point: Point, last_step: Tensor, pace: float, *, with_rows: bool) -> Tracked:
    """Carry the estimates along the last step, and blend in this batch. A row that is NaN counts as missing.

    A lower `pace` allows a longer average. Gradients only steer, so they may lag.
    """
    if not tracked.blocks:
        return tracked
    here, there = tracked.positions(point)
    seen = np.full(len(tracked.values), np.nan)
    seen[here] = to_host(point.constraints if len(there) == point.layout.size else point.constraints[there])
    present = np.isfinite(seen)
    counts, rows = tracked.counts + present, tracked.rows
    carried = tracked.values + to_host(rows @ last_step)
    first = 1 / np.maximum(counts, 1)  # plain averages, until there are enough batches
    if with_rows or (counts[present] <= WARM_UP).any():
        weights = to_device(np.maximum(first, ROW_WEIGHT)[here] * present[here], rows)
        rows = rows.clone()
        rows[here] = _blended(rows[here], _gradients(point, tracked), weights)
    surprise = np.where(present, seen - carried, 0)
    latest = np.stack([surprise, abs(surprise)]) * (counts > 1)
    surprises = tracked.surprises + SURPRISE_WEIGHT * present * (latest - tracked.surprises)
    # Surprises of one sign are no noise: the estimate has fallen behind, and must forget faster.
    one_sided = abs(surprises[0]) / np.where(surprises[1] > 0, surprises[1], 1)
    lag = ((one_sided - CHANCE).clip(min=0) / (1 - CHANCE)) ** 2 * (counts > WARM_UP)
    weight = np.maximum(np.maximum(first, LAG_WEIGHT * lag), _value_weight(pace))
    return tracked._replace(values=carried + weight * surprise, counts=counts, surprises=surprises, rows=rows)


def standard_errors(tracked: Tracked, pace: float) -> Array:
    """Of the estimates, for normal noise and a running mean that has settled."""
    return np.asarray(tracked.surprises[1] * math.sqrt(math.pi / 4 * _value_weight(pace)))


def _value_weight(pace: float) -> float:
    return VALUE_WEIGHT * max(math.sqrt(pace), 0.05)


def _blended(rows: Tensor, fresh: Tensor, weights: Tensor) -> Tensor:
    """Running means of the gradients, which forget their length faster than their direction.

    A batch measures that one number well, and a stale length would make every step seem to repair more than it did.
    """
    weights, fresh = weights * fresh.sum(1).isfinite(), fresh.nan_to_num(0, 0, 0)
    along = ((fresh * rows).sum(1) / rows.square().sum(1)).nan_to_num(1, 1, 1).clamp(0, 2)
    stretch = (LENGTH_WEIGHT - weights).clamp(min=0) * (weights > 0) * (along - 1)
    return rows.lerp(fresh, weights[:, None]).addcmul_(rows, stretch[:, None])


def _gradients(point: Point, tracked: Tracked) -> Tensor:
    """Block by block if a value is NaN, which would otherwise spread to every row."""
    if point.finite or point.problem.ranks.size > 1:
        index = torch.tensor(tracked.positions(point)[1], dtype=torch.long, device=point.x.device)
        return point.rows(point.outputs.constraints, index)
    pairs = zip(point.layout.blocks, point.outputs.tensors, strict=True)
    parts = [point.rows(tensor.reshape(-1)) for block, tensor in pairs if block.name in tracked.blocks]
    return torch.cat([tracked.rows[:0], *parts])


def _without(tracked: Tracked, name: str) -> Tracked:
    start, count = tracked.blocks.get(name, (0, 0))
    kept = [row for row in range(len(tracked.values)) if not start <= row < start + count]
    return Tracked(
        blocks={key: (i - count * (i > start), size) for key, (i, size) in tracked.blocks.items() if key != name},
        untracked=(*tracked.untracked, name),
        equality=tracked.equality[kept],
        values=tracked.values[kept],
        multipliers=tracked.multipliers[kept],
        counts=tracked.counts[kept],
        surprises=tracked.surprises[:, kept],
        rows=tracked.rows[kept],
    )
