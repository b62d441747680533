"""Quadratic models of the merit function that need no matrix: quasi-Newton, and Newton by products."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from ...linalg.arrays import Array, upload
from ...linalg.krylov import Operator, Ray, truncated_cg
from ...problem.problem import Point
from ...problem.residuals import Residuals
from .metric import Metric

FACES = 8  # of the bounds that one step may visit


class Direction(NamedTuple):
    """Along t x vector the model falls by -slope x t (1 - bend x t / 2). It may be followed up to t = reach."""

    vector: Tensor
    bend: float
    reach: float = 1.0
    noise: float = 0.0  # the rounding of the merit function, where the model knows it


class Penalties(NamedTuple):
    """The merit function's terms in the rows at a point: their slopes, and their curvatures (0 where inactive)."""

    slopes: Array
    stiffness: Array


class Inverse(NamedTuple):
    """A positive definite stand-in for a model's inverse Hessian."""

    solve: Callable[[Tensor, Tensor | None], Tensor]  # for each row of a matrix, on the variables that a mask leaves
    free: Tensor | None  # those that the model let move


@dataclass
class MeritModel(ABC):
    """The merit function around a point, on the variables that are `free` to move."""

    by_secants: ClassVar[bool] = False  # whether the metric is all its curvature, so that it needs no graph
    point: Point
    penalties: Penalties
    gradient: Tensor
    free: Tensor | None
    metric: Metric

    @abstractmethod
    def direction(self, radius: float) -> Direction | None:
        """A descent direction for this radius; the caller cuts it off at the boundary."""

    def learn(self, step: Tensor, gradient: Tensor) -> bool:
        """Tell the metric of the `gradient` at the end of a step. False if that is not finite."""
        change = gradient - self.gradient if self.free is None else (gradient - self.gradient).mul_(self.free)
        return self.metric.learn(step, change, self.point.eps, eager=self.by_secants)

    def correction(self, trial: Point) -> Tensor | None:
        """What to add to the model's last step, given the values at a trial point near its end."""
        return None

    def trace(self) -> Tensor | None:
        """Of the Gauss-Newton matrix of the loss's squares, if the model holds it."""
        return None

    def inverse(self) -> Inverse:
        """It holds on to neither the point nor its graph."""
        metric, parameters = self.metric, self.point.parameters
        return Inverse(lambda vectors, free: metric.solve(vectors, parameters, free), self.free)


class QuasiNewton(MeritModel):
    """Limited-memory BFGS. A rejected step is only shortened, unless the model has learnt from it."""

    by_secants = True
    _direction: Direction | None = None

    def direction(self, radius: float) -> Direction:
        if self._direction is None:
            vector = self.inverse().solve(self.gradient[None], self.free)[0].neg_()
            # With no pair yet the model is linear, and the radius alone sets the length.
            self._direction = Direction(vector, 1.0) if self.metric.has_scale else Direction(vector, 0.0, math.inf)
        return self._direction

    def learn(self, step: Tensor, gradient: Tensor) -> bool:
        self._direction = None
        return super().learn(step, gradient)


class Newton(MeritModel):
    """Exact products, by conjugate gradients under the quasi-Newton metric."""

    _path: list[Ray] | None = None

    def direction(self, radius: float) -> Direction | None:
        norm = self.point.parameters.norm
        if self._path is None:
            product = self._product()
            self._path = self._conjugate(product, self.gradient, self.free, radius)
            if self._path and self.free is not None:
                self._path = self._within_bounds(product, self._path, self.free, radius)
        if not self._path:
            return None
        ray = next((ray for ray in self._path if norm(ray.vector) >= radius), self._path[-1])
        return Direction(ray.vector, -ray.curvature / ray.slope) if ray.slope < 0 else None

    def _product(self) -> Operator:
        return self.point.hessian(*(upload(part, self.point.constraints) for part in self.penalties))

    def _conjugate(self, product: Operator, gradient: Tensor, free: Tensor | None, radius: float) -> list[Ray]:
        def restricted(vector: Tensor) -> Tensor:
            self.point.problem.check_time()
            return product(vector) if free is None else free * product(free * vector)

        norm, solve, dot = self.point.parameters.norm, self.inverse().solve, self.point.problem.ranks.dot
        return truncated_cg(restricted, gradient, lambda vector: solve(vector[None], free)[0], radius, norm, dot)

    def _within_bounds(self, product: Operator, path: list[Ray], free: Tensor, radius: float) -> list[Ray]:
        """Hold each variable that the step carries past its bound there, and solve again for the others."""
        x, bounds, step, best = self.point.x, self.point.parameters.bounds, path[-1].vector, None
        if bounds is None:
            return path
        for _ in range(FACES):
            clipped = step.clamp(bounds[0] - x, bounds[1] - x)
            arrived = clipped != step
            if best is None and step is path[-1].vector and not arrived.any():
                return path
            bent = product(clipped)
            ray = Ray(clipped, float(self.gradient @ clipped), float(clipped @ bent))
            if ray.slope < 0 and _value(ray) < (0 if best is None else _value(best)):
                best = ray
            free = free & ~arrived
            if not arrived.any() or not (further := self._conjugate(product, self.gradient + bent, free, radius)):
                break
            step = clipped + further[-1].vector
        return path[:1] if best is None else [best]


class GaussNewtonProducts(Newton):
    """For residuals whose Jacobian is too large or too slow to store."""

    def _product(self) -> Operator:
        point, residuals = self.point, Residuals(self.point)
        if not residuals.count:
            return super()._product()
        slopes, stiffness = (upload(part, point.constraints) for part in self.penalties)
        squares = residuals.product()
        rest = residuals.remainder(slopes + stiffness * (point.outputs.constraints - point.constraints))
        return point.counted(lambda vector: squares(vector) + rest(vector))


def _value(ray: Ray) -> float:
    return ray.slope + ray.curvature / 2
