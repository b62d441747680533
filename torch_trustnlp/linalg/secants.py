"""Limited-memory BFGS in compact form (Byrd, Nocedal and Schnabel, 1994), over any initial matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass
class Secants:
    """Steps s and gradient changes y, scaled to s'y = 1, in a ring of rows. `add` and `clear` work in place."""

    steps: Tensor
    changes: Tensor
    inverse: Tensor  # of the upper triangle of S'Y, by rows of the ring, with zeros for those not in use
    count: int = 0  # of the pairs added since the last `clear`

    @staticmethod
    def empty(capacity: int, like: Tensor) -> Secants:
        steps, changes, inverse = (like.new_zeros(capacity, width) for width in (len(like), len(like), capacity))
        return Secants(steps, changes, inverse)

    def copy(self) -> Secants:
        return replace(self, steps=self.steps.clone(), changes=self.changes.clone(), inverse=self.inverse.clone())

    def clear(self) -> None:
        self.inverse.zero_()
        self.count = 0

    def add(self, step: Tensor, change: Tensor, curvature: float) -> None:
        """One more pair, whose `curvature` s'y is positive. It replaces the oldest if the ring is full."""
        row, self.count = self.count % len(self.steps), self.count + 1
        torch.mul(step, curvature**-0.5, out=self.steps[row])
        torch.mul(change, curvature**-0.5, out=self.changes[row])
        if self.count > len(self.steps):
            self.inverse[row].zero_()  # the oldest pair comes first in the triangle, so the rest of the inverse stands
        column = self.inverse[:, row]
        column.copy_(torch.addmv(column, self.inverse, self.steps @ self.changes[row], beta=0, alpha=-1))
        self.inverse[row, row].fill_(1)

    def newest(self, back: int = 0) -> Tensor:
        """The gradient change of the newest pair, or of one before it."""
        return self.changes[(self.count - 1 - back) % len(self.steps)]

    def latest(self, most: int) -> Tensor:
        """A copy of the newest changes, up to so many."""
        return torch.stack([self.newest(back) for back in range(min(most, self.count, len(self.changes)))])

    def solve(self, vectors: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """The inverse Hessian times each row of `vectors`. It updates `initial`, scaled to fit the newest pair."""
        if not self.count:
            return initial(vectors)
        newest, first = self.newest(), vectors @ self.steps.T @ self.inverse.T
        images = initial(torch.cat([torch.addmm(vectors, first, self.changes, alpha=-1), newest[None]]))
        middle = images[:-1].div_(images[-1] @ newest)
        return middle.addmm_(first.addmm_(middle, self.changes.T, alpha=-1) @ self.inverse, self.steps)
