"""A linear model as dense rows, in the paper's symbols."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array
from ...linalg.spaces import RowSpace
from .model import Linearisation


class BoundRows(NamedTuple):
    """The finite bounds, as rows sign x s[variable] + value <= 0."""

    rows: Array
    values: Array
    keys: Array  # a number for each row that stays the same from point to point


class DenseRows(Linearisation):
    """h + As and g + Gs, without the variables of width 0. G ends with one row for each finite bound."""

    @cached_property
    def free(self) -> Array:
        return np.flatnonzero(self.units.widths)

    @cached_property
    def jacobian(self) -> Array:
        return np.asarray(self.units.rows[:, None] * self.local.jacobian[:, self.free] * self.widths)

    def scaled(self, hessian: Array) -> Array:
        return np.asarray(self.units.objective * hessian[self.free][:, self.free] * self.widths * self.widths[:, None])

    @cached_property
    def bounds(self) -> BoundRows:
        values, identity = np.concatenate([self.box[0], -self.box[1]]), np.eye(len(self.free))
        finite = np.isfinite(values)
        keys = np.concatenate([2 * self.free, 2 * self.free + 1])
        return BoundRows(np.concatenate([-identity, identity])[finite], values[finite], keys[finite])

    @property
    def h(self) -> Array:
        return self.values[: self.local.equalities]

    @property
    def A(self) -> Array:
        return self.jacobian[: self.local.equalities]

    @property
    def inequalities(self) -> int:
        """The rows of G that are not bounds."""
        return len(self.values) - self.local.equalities

    @cached_property
    def g(self) -> Array:
        return np.concatenate([self.values[self.local.equalities :], self.bounds.values])

    @cached_property
    def G(self) -> Array:
        return np.concatenate([self.jacobian[self.local.equalities :], self.bounds.rows])

    @cached_property
    def keys(self) -> Array:
        return np.concatenate([np.arange(self.inequalities), self.inequalities + self.bounds.keys])

    @cached_property
    def lengths(self) -> Array:
        """Of the rows of G, with 1 for a zero row."""
        lengths = np.linalg.norm(self.G, axis=1)
        return np.asarray(np.where(lengths > 0, lengths, 1))

    @cached_property
    def equality_space(self) -> RowSpace:
        return RowSpace(self.A, self.local.cutoff)
