"""The linear model that the subproblems of an exact step see, and what each kind of algebra supplies for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...kkt.conditions import ROUNDING
from ...linalg.arrays import EPS, Array, norm, to_device, to_host
from ...linalg.matrices import Matrix, scaled
from ...problem.matrices import Matrices
from ...problem.parameters import TO_BOUNDARY
from ...problem.problem import Point


class Units(NamedTuple):
    """Factors from the user's units to a model's. A variable with width 0 stays where it is."""

    objective: float
    rows: Array
    widths: Array


def shares(point: Point) -> Array:
    """Each variable's share of the trust region."""
    parameters = point.parameters
    relative = np.ones(parameters.size) if parameters.relative_lr is None else to_host(parameters.relative_lr)
    return parameters.lr * relative


class Guess(NamedTuple):
    """What the last step found, for a subproblem to start from."""

    active: Array  # keys of rows, as the model gave them
    multipliers: Array  # in model units
    near: bool  # whether that step was a Newton step, so that its active set is likely to stand


class Solved(NamedTuple):
    """A normal plus a tangential step, and the rows that it found active."""

    step: Array
    active: Array
    multipliers: Array | None = None  # of the subproblem, if solving it yields them
    met: bool = False  # whether the step is known to meet all linearised rows


@dataclass(frozen=True)
class Linearisation:
    """∇f's and c + Js for a step s of the `free` variables, in model units."""

    local: Matrices
    units: Units
    singular: Array | None = None  # marks the variables on whose bounds the closure is not differentiable

    @cached_property
    def free(self) -> Array:
        return np.arange(len(self.local.x))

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
    def jacobian(self) -> Matrix:
        return scaled(self.local.jacobian, self.units.rows, self.widths)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """How far x may go, in the user's units."""
        x, lower, upper = self.local.x, self.local.lower, self.local.upper
        if self.singular is None:
            return lower, upper
        short = [np.where(self.singular, x + TO_BOUNDARY * (bound - x), bound) for bound in (lower, upper)]
        return short[0], short[1]

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The same for s."""
        lower, upper = ((limit - self.local.x)[self.free] / self.widths for limit in self.limits)
        return np.where(self.widths > 0, lower, -np.inf), np.where(self.widths > 0, upper, np.inf)

    def violations(self, values: Array) -> Array:
        return np.concatenate([values[: self.local.equalities], np.maximum(values[self.local.equalities :], 0)])

    def violation(self, values: Array) -> float:
        return norm(self.violations(values))

    def scaled(self, hessian: Matrix) -> Matrix:
        """A Hessian of the user's Lagrangian, in model units."""
        return scaled(hessian, self.units.objective * self.widths, self.widths)

    def destination(self, step: Array, point: Point, *, within_bounds: bool = True) -> Tensor:
        """x + s. An entry that reaches its bound but for rounding is put exactly on it."""
        x = self.local.x.copy()
        x[self.free] += self.widths * step
        if not within_bounds:
            return point.parameters.representable(to_device(x, point.x))
        reach = self.local.cutoff * norm(step)
        for bound, gap in zip(self.limits, (step - self.box[0], self.box[1] - step), strict=True):
            arrived = self.free[gap <= np.minimum(reach, self.local.cutoff * abs(step)) + ROUNDING * EPS * norm(step)]
            x[arrived] = bound[arrived]
        return point.parameters.project(to_device(x, point.x))

    def step_to(self, x: Tensor) -> Array:
        return self.relative(to_host(x) - self.local.x)

    def relative(self, vector: Array) -> Array:
        """A change of x in model units."""
        return np.asarray(vector[self.free] / np.where(self.widths > 0, self.widths, np.inf))


@dataclass(frozen=True)
class Subproblems(Linearisation, ABC):
    """The subproblems of one composite step. `check` is called now and then in long solves, and may raise."""

    check: Callable[[], None] = lambda: None

    @abstractmethod
    def length(self, step: Array) -> float:
        """In the trust region's norm."""

    def first_guess(self) -> Array:
        """`Guess.active` before any step."""
        return np.zeros(0, dtype=np.int64)

    def newton_step(self, hessian: Matrix, radius: float, guess: Guess) -> Solved | None:
        """Both steps in one solve, where that is cheaper and the linearised rows can all be met in the region."""
        return None

    def shortened(self, solved: Solved, radius: float) -> Solved | None:
        """A rejected step cut to a smaller region, where that serves and a new solve is dear."""
        return None

    @abstractmethod
    def normal_step(self, radius: float, curvature: Matrix | None = None) -> Array:
        """Lower ‖violation of c + Js‖² + s'Cs within the bounds and the region. It never raises that model."""

    @abstractmethod
    def tangential_step(self, hessian: Matrix, normal: Array, radius: float, guess: Guess) -> Solved:
        """Lower ∇f's + ½ s'Hs within the bounds and the region, keeping each row's violation as `normal` left it."""

    @abstractmethod
    def multipliers(self, gradient: Array, solved: Solved | None) -> Array:
        """(2.9): least squares for `gradient` over the rows that a step found active, or else over the equalities."""

    @abstractmethod
    def correction(self, miss: Array, solved: Solved) -> Array:
        """The shortest move that changes the active rows by -miss."""

    def best_multipliers(self, near: float) -> Array | None:
        """Those with the least KKT residual, over rows within `near` of their boundary, if they come cheaply."""
        return None

    def is_degenerate(self, sizes: Array, cutoff: float) -> bool:
        """Whether the active gradients are known to vanish against `sizes`, or to cancel."""
        return False

    def flat_directions(self, curvature: Matrix) -> list[Array]:
        """Directions in which the violation may fall although its gradient vanishes."""
        return []
