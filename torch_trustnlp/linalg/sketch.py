"""Damped least squares with a tall Jacobian: conjugate gradients, preconditioned by a sketch of its rows.

Under a damping only so many directions matter, the effective rank, and a few times as many random sums of rows
have nearly the Gram matrix of all. So the factorisation does not grow with the number of rows.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .arrays import normal_like
from .damped import Damped, Gram
from .outer import OuterRows

OVERSAMPLING = 3.0  # rows of the sketch for each direction that matters: an iteration leaves a third of the error
ITERATIONS = 3  # they leave a few percent of the decrease. A fixed number needs no wait for the host


class Sketch:
    """Of J = diag(roots) [blocks] diag(columns), in about `size` rows. A Jacobian with no more is kept whole."""

    def __init__(self, blocks: Sequence[OuterRows], roots: Tensor, columns: Tensor | None, size: int) -> None:
        self._heights = [block.height for block in blocks]
        counts = _counts(self._heights, size)
        self.is_whole = max(counts) == 1
        self._blocks, self._roots, self._columns = () if self.is_whole else blocks, roots, columns
        self._sums = [_sums(part, count) for part, count in zip(self._split(roots), counts, strict=True)]
        heights = [len(shares) for shares, _ in self._sums]
        rows = roots.new_zeros(sum(heights), blocks[0].width)
        self.parts = rows.split(heights)  # of each block
        for block, (shares, groups), part in zip(blocks, self._sums, self.parts, strict=True):
            block.fold(shares, groups, part)
        self.gram = Gram(rows if columns is None else rows.mul_(columns))

    def folded(self, values: Tensor) -> Tensor:
        """One value for each row of the blocks, weighted and summed as those rows are in the sketch."""
        parts = zip(self._split(values), self._sums, strict=True)
        return torch.cat([s * part if groups is None else (s * part[groups]).sum(1) for part, (s, groups) in parts])

    def solve(self, vector: Tensor, damping: Tensor, inverse: Damped) -> tuple[Tensor, Tensor]:
        """s with (J'J + damping I) s = vector, and ‖Js‖. `inverse` is the sketch's solver under this damping."""
        direction = inverse(vector[None])[0]
        if self.is_whole:
            return direction, (self.gram.jacobian @ direction).norm()
        solution, image, energy = torch.zeros_like(vector), torch.zeros_like(self._roots), vector @ direction
        for count in range(1, ITERATIONS + 1):
            pushed = self._times(direction)
            stride = (energy / (pushed @ pushed + damping * (direction @ direction))).nan_to_num(0, 0, 0)
            solution, image = solution + stride * direction, image + stride * pushed
            if count < ITERATIONS:
                vector = vector - stride * (self._combined(pushed) + damping * direction)
                preconditioned = inverse(vector[None])[0]
                energy, former = vector @ preconditioned, energy
                direction = preconditioned + (energy / former).nan_to_num(0, 0, 0) * direction
        return solution, image.norm()

    def wanted_size(self, inverse: Damped) -> Tensor:
        """For the damping of this solver. The effective rank is the trace of the hat matrix, here from one probe."""
        rows = self.gram.jacobian
        pulled = normal_like(rows[:, 0], 1).sign()[None] @ rows
        return OVERSAMPLING * (pulled[0] @ inverse(pulled)[0])

    def _times(self, vector: Tensor) -> Tensor:
        vector = vector if self._columns is None else self._columns * vector
        return self._roots * torch.cat([block.times(vector) for block in self._blocks])

    def _combined(self, shares: Tensor) -> Tensor:
        parts = zip(self._blocks, self._split(self._roots * shares), strict=True)
        vector = torch.stack([block.combined(part) for block, part in parts]).sum(0)
        return vector if self._columns is None else self._columns * vector

    def _split(self, values: Tensor) -> Sequence[Tensor]:
        return values.split_with_sizes(self._heights)


def _counts(heights: list[int], size: int) -> list[int]:
    """How many rows of each block to sum. Small blocks stay whole, since each of their rows may matter."""
    counts = [1] * len(heights)
    for done, block in enumerate(sorted(range(len(heights)), key=heights.__getitem__)):
        if 2 * heights[block] > size:
            counts[block] = max(1, round(heights[block] * (len(heights) - done) / max(1, size)))
        size -= heights[block] // counts[block]
    return counts


def _sums(roots: Tensor, count: int) -> tuple[Tensor, Tensor | None]:
    """The signed shares and the indices of each `count` rows that are summed, with zero shares to fill the last sum.

    The rows are shuffled: those that matter most are often neighbours, and one sum would keep only one of them.
    """
    if count == 1:
        return roots, None
    order, fill = normal_like(roots, 2).argsort(), (0, -len(roots) % count)
    return pad(roots[order] * normal_like(roots, 0).sign(), fill).view(-1, count), pad(order, fill).view(-1, count)
