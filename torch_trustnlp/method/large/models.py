"""Quadratic models of the merit function that need no matrix: quasi-Newton, and Newton by products."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor

from ...linalg.hinge import segment_minimum
from ...linalg.krylov import Operator, Ray, truncated_cg
from ...problem.problem import Point
from ...problem.residuals import Residuals
from ..merit import Merit
from .state import MatrixFreeState

FACES = 8  # of the bounds that one step may visit


def restricted(operator: Operator, free: Tensor | None) -> Operator:
    return operator if free is None else lambda vector: free * operator(free * vector)


def _value(ray: Ray) -> float:
    return ray.slope + ray.curvature / 2


@dataclass
class Model(ABC):
    """The merit function around a point, on the variables that are `free` to move (None: all)."""

    point: Point
    merit: Merit[Tensor]
    gradient: Tensor
    free: Tensor | None
    state: MatrixFreeState
    passes: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        relative, whitening, secants = self.point.parameters.relative_lr, self.state.whitening, self.state.secants

        def initial(vector: Tensor) -> Tensor:
            return whitening(vector) if relative is None else relative * whitening(relative * vector)

        self.inverse: Operator = secants.inverse(initial) if secants.order else lambda vector: initial(vector.clone())

    @abstractmethod
    def ray(self, radius: float) -> Ray | None:
        """A descent direction for this radius; the caller cuts it off at the boundary."""

    def correction(self, trial: Point) -> Tensor | None:
        """What to add to the model's last step, given the values at a trial point near its end."""
        return None


class QuasiNewton(Model):
    """Limited-memory BFGS. A rejected step is only shortened, at no product."""

    _ray: Ray | None = None

    def ray(self, radius: float) -> Ray | None:
        if self._ray is None:
            free, direction = self.free, restricted(self.inverse, self.free)(self.gradient).neg_()
            for _ in range(FACES // 2):  # coupling may push a variable against a bound that its gradient would leave
                blocked = self.point.parameters.blocked(self.point.x, -direction)
                if free is None or blocked is None or not (blocked & (direction != 0)).any():
                    break
                free = free & ~(blocked & (direction != 0))
                direction = restricted(self.inverse, free)(self.gradient).neg_()
            slope = float(self.gradient @ direction)
            # With no pair yet the model is linear, and the radius alone sets the length.
            self._ray = (
                Ray(direction, slope, -slope) if self.state.secants.order else Ray(direction, slope, 0, math.inf)
            )
        return self._ray


class Newton(Model):
    """Exact or Gauss-Newton products, by conjugate gradients under the quasi-Newton preconditioner."""

    _path: list[Ray] | None = None

    def ray(self, radius: float) -> Ray | None:
        norm = self.point.parameters.norm
        if self._path is None:
            product = self._product()
            self._path = self._solve(product, self.gradient, self.free, radius)
            if self._path and self.free is not None:
                self._path = self._within_bounds(product, self._path, self.free, radius)
        if not self._path:
            return None
        ray = next((ray for ray in self._path if norm(ray.vector) >= radius), self._path[-1])
        return self._over_breakpoints(ray, radius)

    def _solve(self, product: Operator, gradient: Tensor, free: Tensor | None, radius: float) -> list[Ray]:
        norm = self.point.parameters.norm
        return truncated_cg(restricted(product, free), gradient, restricted(self.inverse, free), radius, norm)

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
            if not arrived.any() or not (further := self._solve(product, self.gradient + bent, free, radius)):
                break
            step = clipped + further[-1].vector
        return path[:1] if best is None else [best]

    def _product(self) -> Operator:
        point, multipliers = self.point, self.merit.estimate(self.point.constraints)
        stiffness = self.merit.penalties * (point.constraints > self.merit.floor)
        if self.state.curvature == "gauss-newton" and (residuals := Residuals(point)).count:
            bent = multipliers + stiffness * (point.outputs.constraints - point.constraints)
            products = [residuals.product(), residuals.remainder(bent)]
        else:
            products = [point.hessian(multipliers, stiffness)]

        def product(vector: Tensor) -> Tensor:
            self.passes += 2 * len(products)
            point.problem.load(point.x)
            return sum((term(vector) for term in products[1:]), products[0](vector))

        return product

    def _over_breakpoints(self, ray: Ray, radius: float) -> Ray:
        """Shorten the ray where inequalities that the products ignored, because they are inactive, come in."""
        split, point = self.point.layout.equalities, self.point
        if split == point.layout.size:
            return ray
        roots = (self.merit.penalties * point.constraints.new_ones(point.layout.size))[split:].sqrt()
        offsets, rates = roots * (point.constraints - self.merit.floor)[split:], roots * point.push(ray.vector)[split:]
        pressing = rates * (offsets > 0)
        slope, curvature = ray.slope - float(offsets @ pressing), ray.curvature - float(pressing @ pressing)
        t = segment_minimum(slope, curvature, offsets, rates, min(1.0, radius / point.parameters.norm(ray.vector)))
        if not t > 0:
            return ray
        # Only rows that change sides depart from the quadratic; summing just those avoids cancellation.
        reached = offsets + t * rates
        departure = float((reached * reached.abs() * ((reached > 0) != (offsets > 0))).sum())
        return Ray(ray.vector, ray.slope, ray.curvature + departure / t**2, t)
