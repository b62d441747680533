"""The values that the backward passes of one step have seen, joined over micro-batches and ranks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..closure.outputs import NEVER_BINDING, Layout, Outputs
from ..linalg.arrays import Array, to_host_together
from ..solvers.stochastic.tracked_rows import TrackedRows

PER_SAMPLE = (
    "Around another optimizer each row has a multiplier and holds on average, so it must keep its meaning from batch "
    "to batch. Pool rows of single samples, as in rows.relu().mean() - allowance, or use stochastic=True"
)


class Pass(NamedTuple):
    layout: Layout
    values: Tensor  # the constraints, and then the loss

    @staticmethod
    def of(outputs: Outputs) -> Pass:
        values = torch.cat([outputs.constraints.detach(), outputs.loss.detach()[None]])
        return Pass(outputs.layout, values.to(torch.promote_types(values.dtype, torch.float32)))


class JoinedPasses(NamedTuple):
    """All passes of a step, on the host. A row that is not finite in a pass, or is left out, is missing from it."""

    layouts: list[Layout]
    values: list[Array]

    @property
    def objective(self) -> float:
        return float(sum(values[-1] for values in self.values)) / len(self.values)

    def enrolled(self, tracked: TrackedRows) -> TrackedRows:
        """With slots for new blocks. Raises on one whose rows cannot be the same from batch to batch."""
        for layout in self.layouts:
            for block in layout.blocks:
                rows, known = block.stop - block.start, tracked.blocks.get(block.name)
                if block.local:
                    raise ValueError(f"constraint {block.name} is rank_local. {PER_SAMPLE}")
                if known is not None and rows not in (0, known[1]):
                    raise ValueError(f"constraint {block.name} had {known[1]} rows and now has {rows}. {PER_SAMPLE}")
            tracked = tracked.enrolled(layout, lambda _: False)
        return tracked

    def by_slot(self, tracked: TrackedRows) -> tuple[Array, Array]:
        """Each slot's mean, and the share of the passes that had it."""
        table = np.array(
            [np.append(own[:-1], np.nan)[tracked.positions(layout)] for layout, own in zip(*self, strict=True)]
        )
        table[(table == -math.inf) & ~tracked.equality] = NEVER_BINDING
        counts = (finite := np.isfinite(table)).sum(0)
        return np.where(finite, table, 0).sum(0) / np.maximum(counts, 1), counts / len(table)


def joined(
    passes: Sequence[Pass], others: Mapping[str, Tensor], group: dist.ProcessGroup | None
) -> tuple[JoinedPasses, dict[str, Array]]:
    """For one wait, the same on every rank: the passes of all, and the `others` of the first."""
    arrays = to_host_together(*(one.values for one in passes), *others.values())
    own = (
        JoinedPasses([one.layout for one in passes], arrays[: len(passes)]),
        dict(zip(others, arrays[len(passes) :], strict=True)),
    )
    if group is None:
        return own
    gathered = [own] * dist.get_world_size(group)
    dist.all_gather_object(gathered, own, group)  # as objects, since the ranks may name different blocks
    layouts = [layout for batch, _ in gathered for layout in batch.layouts]
    return JoinedPasses(layouts, [values for batch, _ in gathered for values in batch.values]), gathered[0][1]
