"""Quadratics plus squared hinges ½‖[b + Gs]₊‖²: minimised along a segment, and in a ball."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .arrays import EPS, SUM_ERRORS, Array, Vector, norm
from .ball import least_squares_ball, solve_ball

NEWTON_ITERATIONS = 40  # each may move many rows across their hinge; a handful is usual
ROUNDING = SUM_ERRORS * EPS
LIFT = 1.01  # times the most negative eigenvalue: just enough to be definite


def segment_minimum(slope: float, curvature: float, offsets: Vector, rates: Vector, limit: float) -> float:
    """The first minimiser on [0, limit] of slope t + ½ curvature t² + ½‖[offsets + t rates]₊‖².

    The derivative is piecewise linear, so a pass over the sorted breakpoints finds it exactly.
    """
    pressing = rates * ((offsets > 0) | ((offsets == 0) & (rates > 0)))
    slope, curvature = slope + float(offsets @ pressing), curvature + float(pressing @ pressing)
    if slope >= 0:
        return 0.0
    crossing = (offsets * rates < 0) & (abs(offsets) < limit * abs(rates))
    offsets, rates = offsets[crossing], rates[crossing]
    if len(offsets):
        order = (-offsets / rates).argsort()
        offsets, rates = offsets[order], rates[order]
        slopes, curvatures = slope + (abs(rates) * offsets).cumsum(0), curvature + (abs(rates) * rates).cumsum(0)
        noise = ROUNDING * (slope + abs(curvature) * offsets / rates)  # once all rows hold, the slope is nothing else
        passed = int(((slopes - curvatures * offsets / rates >= noise).cumsum(0) == 0).sum())
        if passed:
            slope, curvature = float(slopes[passed - 1]), float(curvatures[passed - 1])
        if passed < len(offsets):
            limit = float(-offsets[passed] / rates[passed])
    return min(limit, max(0.0, -slope / curvature)) if curvature > 0 else limit


class Smooth(Protocol):
    """The smooth part of a piecewise quadratic."""

    def along(self, point: Array, direction: Array) -> tuple[float, float]:
        """Slope and curvature."""

    def minimise_with(self, rows: Array, offsets: Array, radius: float, near: Array | None) -> Array:
        """Minimise this plus ½‖offsets + rows s‖² in the ball; given `near`, a convex model of it around there."""


@dataclass(frozen=True)
class Quadratic:
    """g's + ½ s'Hs."""

    hessian: Array
    gradient: Array

    def __call__(self, point: Array) -> float:
        return float(point @ (self.gradient + self.hessian @ point / 2))

    def along(self, point: Array, direction: Array) -> tuple[float, float]:
        bent = self.hessian @ direction
        return float(self.gradient @ direction + point @ bent), float(direction @ bent)

    def minimise_with(self, rows: Array, offsets: Array, radius: float, near: Array | None) -> Array:
        hessian, gradient = self.hessian + rows.T @ rows, self.gradient + offsets @ rows
        if near is not None:
            lift = LIFT * max(0.0, -np.linalg.eigvalsh(hessian)[0])
            hessian, gradient = hessian + lift * np.eye(len(near)), gradient - lift * near
        return solve_ball(hessian, gradient, radius).step


@dataclass(frozen=True)
class LeastSquares:
    """½‖offset + matrix s‖², kept in factored form because squaring the matrix would square its condition."""

    matrix: Array
    offset: Array

    def along(self, point: Array, direction: Array) -> tuple[float, float]:
        change = self.matrix @ direction
        return float((self.offset + self.matrix @ point) @ change), float(change @ change)

    def minimise_with(self, rows: Array, offsets: Array, radius: float, near: Array | None) -> Array:
        return least_squares_ball(np.concatenate([self.matrix, rows]), np.concatenate([self.offset, offsets]), radius)


def minimise_hinged(smooth: Smooth, rows: Array, offsets: Array, radius: float, start: Array) -> Array:
    """Minimise smooth(s) + ½‖[offsets + rows s]₊‖² over ‖s‖ <= radius, by semismooth Newton from `start`.

    Each iteration solves the piece that it stands on exactly and searches the segment to that solution.
    The result is a global minimiser when `smooth` is convex, and a stationary point otherwise.
    """
    point = start
    for _ in range(NEWTON_ITERATIONS):
        values = offsets + rows @ point
        active = values > 0
        target = smooth.minimise_with(rows[active], offsets[active], radius, None)
        reached = offsets + rows @ target
        if not (((reached > 0) != active) & (abs(reached) > SUM_ERRORS * EPS * abs(offsets))).any():
            return target
        fraction = segment_minimum(*smooth.along(point, target - point), values, reached - values, 1.0)
        if fraction == 0:  # the piece is not convex, and its minimiser lies beyond a rise
            target = smooth.minimise_with(rows[active], offsets[active], radius, point)
            fraction = segment_minimum(*smooth.along(point, target - point), values, rows @ (target - point), 1.0)
        move = fraction * (target - point)
        if norm(move) <= EPS * norm(point):
            break
        point = point + move
    return point
