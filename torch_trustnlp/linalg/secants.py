"""Limited-memory BFGS in compact form (Byrd, Nocedal and Schnabel, 1994), over any initial matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Secants:
    """Steps s and gradient changes y, scaled to s'y = 1, in a ring of rows.

    One row is always spare. A new pair is written there, so the object that it was added to stays valid,
    and an interrupted step loses nothing.
    """

    steps: Tensor
    changes: Tensor
    order: tuple[int, ...]  # rows in use, oldest first
    products: Tensor  # upper triangle of S'Y in that order, float64

    @staticmethod
    def empty(capacity: int, like: Tensor) -> Secants:
        steps, changes = (like.new_zeros(capacity + 1, len(like)) for _ in range(2))
        return Secants(steps, changes, (), like.new_zeros(0, 0, dtype=torch.float64))

    def cleared(self) -> Secants:
        return replace(self, order=(), products=self.products[:0, :0])

    def scrubbed(self) -> Secants:
        """A copy with zeros in the rows that are not in use, so that equal memories compare equal."""
        unused = self._index([row for row in range(len(self.steps)) if row not in self.order])
        return replace(self, steps=self.steps.index_fill(0, unused, 0), changes=self.changes.index_fill(0, unused, 0))

    def added(self, step: Tensor, change: Tensor, curvature: float) -> Secants:
        """With one more pair, whose `curvature` s'y is positive. The oldest may be dropped."""
        spare = next(row for row in range(len(self.steps)) if row not in self.order)
        torch.mul(step, curvature**-0.5, out=self.steps[spare])
        torch.mul(change, curvature**-0.5, out=self.changes[spare])
        dropped = int(len(self.order) == len(self.steps) - 1)
        order = (*self.order[dropped:], spare)
        products = torch.nn.functional.pad(self.products[dropped:, dropped:], (0, 1, 0, 1))
        products[:, -1] = (self.steps[: max(order) + 1] @ self.changes[spare])[self._index(order)]
        return replace(self, order=order, products=products)

    def inverse(self, initial: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """The inverse Hessian that updates `initial`, scaled to fit the newest pair. There must be a pair."""
        newest, index, used = self.changes[self.order[-1]], self._index(self.order), max(self.order) + 1
        steps, changes, scale = self.steps[:used], self.changes[:used], 1 / (newest @ initial(newest))

        def spread(weights: Tensor) -> Tensor:
            return steps.new_zeros(used).index_copy_(0, index, weights[:, 0].to(steps.dtype))

        def apply(vector: Tensor) -> Tensor:
            first = torch.linalg.solve_triangular(self.products, (steps @ vector)[index, None].double(), upper=True)
            middle = initial(torch.addmv(vector, changes.T, spread(first), alpha=-1)).mul_(scale)
            second = first - (changes @ middle)[index, None]
            second = torch.linalg.solve_triangular(self.products.T, second, upper=False)
            return middle.addmv_(steps.T, spread(second))

        return apply

    def _index(self, rows: tuple[int, ...] | list[int]) -> Tensor:
        return torch.tensor(rows, dtype=torch.long, device=self.steps.device)
