"""The subproblems of a small problem, in a ball."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...linalg.arrays import Array, norm
from ...linalg.spaces import RowSpace, nonnegative_least_squares
from .model import Guess, Solved, Subproblems
from .multipliers import least_squares_multipliers
from .normal import normal_step
from .rows import DenseRows
from .tangential import EXACT, tangential_step


class DenseSubproblems(DenseRows, Subproblems):
    def length(self, step: Array) -> float:
        return norm(step)

    def first_guess(self) -> Array:
        return np.asarray(self.keys[self.g >= 0])

    def normal_step(self, radius: float, curvature: Array | None = None) -> Array:
        return normal_step(self, radius, curvature)

    def tangential_step(self, hessian: Array, normal: Array, radius: float, guess: Guess) -> Solved:
        step, active = tangential_step(self, hessian, normal, radius, np.isin(self.keys, guess.active))
        return Solved(step, self.keys[active])

    def multipliers(self, gradient: Array, solved: Solved | None) -> Array:
        active = np.zeros(len(self.g), dtype=bool) if solved is None else self._pressing(solved)
        return least_squares_multipliers(self, gradient, active).general(self)

    def correction(self, miss: Array, solved: Solved) -> Array:
        split, active = len(self.h), self._pressing(solved)
        inequality_miss = np.pad(miss[split:], (0, len(self.g) - self.inequalities))
        space = RowSpace(np.concatenate([self.A, self.G[active]]), self.local.cutoff)
        return space.solve(-np.concatenate([miss[:split], inequality_miss[active]]))

    def best_multipliers(self, near: float) -> Array:
        return least_squares_multipliers(self, self.gradient, self._slack <= near, self._slack).general(self)

    def is_degenerate(self, sizes: Array, cutoff: float) -> bool:
        """Definition 4.2 with no weight on the objective."""
        split = len(self.h)
        if (self.local.slopes <= cutoff * sizes)[:split].any() or RowSpace(self.A, cutoff).rank < split:
            return True
        lengths = np.maximum(self.lengths, np.pad(sizes[split:], (0, len(self.g) - self.inequalities)))
        active = (self._slack <= cutoff) | (self.g >= -cutoff * lengths)
        rows = (self.G / lengths[:, None])[active] @ self.equality_space.null
        # The convex combination of the rows that is nearest to zero.
        matrix, target = np.vstack([rows.T, np.ones(len(rows))]), np.append(np.zeros(rows.shape[1]), 1)
        return norm(matrix @ nonnegative_least_squares(matrix, target) - target) <= cutoff

    def flat_directions(self, curvature: Array) -> list[Array]:
        """That of least curvature, and a mix of all that the violated rows do not see."""
        rows = self.jacobian[self.violations(self.values) != 0]
        values, vectors = np.linalg.eigh(curvature + rows.T @ rows)
        directions = np.zeros((2, len(self.local.x)))
        if len(values):
            flat = values <= self.local.cutoff * abs(values).max()
            directions[:, self.free] = vectors[:, 0], vectors[:, flat].sum(1)
        return list(directions)

    def _pressing(self, solved: Solved) -> Array:
        """The rows of G that the step found active, or reaches."""
        pressing = self.g + self.G @ solved.step > -EXACT * self.lengths * norm(solved.step)
        pressing[self._order[np.searchsorted(self.keys, solved.active, sorter=self._order)]] = True
        return np.asarray(pressing)

    @cached_property
    def _order(self) -> Array:
        return self.keys.argsort()

    @cached_property
    def _slack(self) -> Array:
        """Each inequality's distance from its boundary. Steps land exactly on all bounds but singular ones."""
        slack = np.maximum(-self.g / self.lengths, 0)
        if self.singular is None:
            slack[self.inequalities :][slack[self.inequalities :] > 0] = np.inf
        return np.asarray(slack)
