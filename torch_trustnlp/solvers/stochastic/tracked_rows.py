"""Which rows keep their meaning from batch to batch, such as a group's mean, and where their estimates are kept."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...closure.outputs import Block, Layout
from ...linalg.arrays import Array

COUNT_MARGIN = 3.0  # standard errors: a normal estimate strays so far once in a thousand


class TrackedRows(NamedTuple):
    """Blocks are known by name, so a batch may leave some out. Each tracked row has a slot in the estimates."""

    blocks: dict[str, tuple[int, int]]  # first slot and number of rows
    untracked: tuple[str, ...]  # blocks whose rows belong to a single batch
    equality: Array  # per slot
    counted: bool = False  # the rows come from `with_proxy`

    @staticmethod
    def empty() -> TrackedRows:
        return TrackedRows({}, (), np.zeros(0, bool))

    @property
    def margins(self) -> Array:
        """The standard errors by which each row is held inside: one that is held at zero is violated half the time.

        Counts need more. They jump with the last steps, after which no batch can show it.
        """
        return np.asarray(~self.equality * (COUNT_MARGIN if self.counted else 1.0))

    def enrolled(self, layout: Layout, is_per_sample: Callable[[Block], bool]) -> TrackedRows:
        """Give new blocks their slots, and give up those whose number of rows has changed. No slot is used again."""
        blocks, untracked, equality, counted = self
        for block in layout.blocks:
            count, known = block.stop - block.start, blocks.get(block.name)
            if block.name in untracked or count == 0 or (known is not None and known[1] == count):
                continue
            if known is not None or is_per_sample(block):
                blocks = {name: place for name, place in blocks.items() if name != block.name}
                untracked += (block.name,)
            else:
                blocks = {**blocks, block.name: (len(equality), count)}
                equality = np.append(equality, np.full(count, block.start < layout.equalities))
        return TrackedRows(blocks, untracked, equality, counted)

    def positions(self, layout: Layout) -> Array:
        """Each slot's row in this batch's constraints, or -1 if its block was left out."""
        rows = np.full(len(self.equality), -1)
        for block in layout.blocks:
            first, count = self.blocks.get(block.name, (0, 0))
            if count == block.stop - block.start:
                rows[first : first + count] = np.arange(block.start, block.stop)
        return rows

    def by_row(self, layout: Layout, figures: Array, others: Array | float = 0.0) -> Array:
        """The slots' `figures` in the order of this batch's constraints, with `others` in the rows that have none."""
        table = np.zeros(layout.size + 1)  # the last entry takes the slots that this batch lacks
        table[:-1], table[self.positions(layout)] = others, figures
        return table[:-1]

    def name(self, slot: int) -> str | None:
        """None if its block has been given up."""
        for name, (first, count) in self.blocks.items():
            if first <= slot < first + count:
                return name if count == 1 else f"row {slot - first} of {name}"
        return None
