"""A point's first derivatives on the host, and the linear model that the subproblems see."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...linalg.arrays import Array, norm, to_device, to_host
from ...linalg.spaces import RowSpace
from ...problem.problem import Point

RANK_CUTOFF = {True: 1e-10, False: 1e-5}  # for rows of unit length, keyed by: were they computed in float64?


class Local:
    """Values and first derivatives at a point, in the user's units."""

    def __init__(self, point: Point) -> None:
        self.x, self.constraints = to_host(point.x), to_host(point.constraints)
        self.equalities = point.layout.equalities
        rows = to_host(point.jacobian)
        self.gradient, self.jacobian, self.finite = rows[0], rows[1:], bool(np.isfinite(rows).all())
        bounds, infinite = point.parameters.bounds, np.full(len(self.x), np.inf)
        self.lower, self.upper = (-infinite, infinite) if bounds is None else (to_host(bounds[0]), to_host(bounds[1]))
        self.cutoff = RANK_CUTOFF[point.eps < 1e-10]

    @staticmethod
    def at(point: Point) -> Local:
        if "local" not in point.memo:
            point.memo["local"] = Local(point)
        local: Local = point.memo["local"]
        return local

    @cached_property
    def magnitudes(self) -> Array:
        return np.asarray(np.maximum(1, abs(self.x)))

    @cached_property
    def slopes(self) -> Array:
        """The largest entry of each constraint's gradient."""
        return np.asarray(abs(self.jacobian).max(1))


class Units(NamedTuple):
    """Factors from the user's units to a model's. A variable with width 0 is left out of the model."""

    objective: float
    rows: Array
    widths: Array


def shares(point: Point) -> Array:
    """Each variable's share of the trust region."""
    parameters = point.parameters
    relative = np.ones(parameters.size) if parameters.relative_lr is None else to_host(parameters.relative_lr)
    return parameters.lr * relative


class Bounds(NamedTuple):
    """The finite bounds, as rows sign x s[variable] + value <= 0."""

    rows: Array
    values: Array
    keys: Array  # a number for each row that stays the same from point to point


@dataclass(frozen=True)
class LinearModel:
    """∇f's, h + As and g + Gs for a step s in model units. G ends with one row for each finite bound."""

    local: Local
    units: Units

    @cached_property
    def free(self) -> Array:
        return np.flatnonzero(self.units.widths)

    @cached_property
    def widths(self) -> Array:
        return np.asarray(self.units.widths[self.free])

    @cached_property
    def gradient(self) -> Array:
        return np.asarray(self.units.objective * self.local.gradient[self.free] * self.widths)

    @cached_property
    def values(self) -> Array:
        """h and g, without the bounds."""
        return np.asarray(self.units.rows * self.local.constraints)

    @cached_property
    def jacobian(self) -> Array:
        return np.asarray(self.units.rows[:, None] * self.local.jacobian[:, self.free] * self.widths)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        local = self.local
        return (local.lower - local.x)[self.free] / self.widths, (local.upper - local.x)[self.free] / self.widths

    @cached_property
    def bounds(self) -> Bounds:
        values, identity = np.concatenate([self.box[0], -self.box[1]]), np.eye(len(self.free))
        finite = np.isfinite(values)
        keys = np.concatenate([2 * self.free, 2 * self.free + 1])
        return Bounds(np.concatenate([-identity, identity])[finite], values[finite], keys[finite])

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

    def violations(self, values: Array) -> Array:
        return np.concatenate([values[: self.local.equalities], np.maximum(values[self.local.equalities :], 0)])

    def violation(self, values: Array) -> float:
        return norm(self.violations(values))

    def scaled(self, hessian: Array) -> Array:
        """A Hessian of the user's Lagrangian, in model units."""
        return np.asarray(self.units.objective * hessian[self.free][:, self.free] * self.widths * self.widths[:, None])

    def destination(self, step: Array, point: Point, *, within_bounds: bool = True) -> Tensor:
        """x + s. An entry that reaches its bound but for rounding is put exactly on it."""
        x = self.local.x.copy()
        x[self.free] += self.widths * step
        if not within_bounds:
            return point.parameters.representable(to_device(x, point.x))
        reach = self.local.cutoff * norm(step)
        for bound, gap in ((self.local.lower, step - self.box[0]), (self.local.upper, self.box[1] - step)):
            arrived = self.free[gap <= np.minimum(reach, self.local.cutoff * abs(step)) + 1e-15 * norm(step)]
            x[arrived] = bound[arrived]
        return point.parameters.project(to_device(x, point.x))

    def step_to(self, x: Tensor) -> Array:
        return np.asarray((to_host(x) - self.local.x)[self.free] / self.widths)
