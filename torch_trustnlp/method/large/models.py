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

    def restricted(self, operator: Operator) -> Operator:
        free = self.free
        return operator if free is None else lambda vector: free * operator(free * vector)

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
            direction = self.restricted(self.inverse)(self.gradient).neg_()
            slope = float(self.gradient @ direction)
            # With no pair yet the model is linear, and the radius alone sets the length.
            self._ray = Ray(direction, slope, -slope) if self.state.secants.order else Ray(direction, slope, 0, math.inf)
        return self._ray


class Newton(Model):
    """Exact or Gauss-Newton products, by conjugate gradients under the quasi-Newton preconditioner."""

    _path: list[Ray] | None = None

    def ray(self, radius: float) -> Ray | None:
        norm = self.point.parameters.norm
        if self._path is None:
            product, precondition = self.restricted(self._product()), self.restricted(self.inverse)
            self._path = truncated_cg(product, self.gradient, precondition, radius, norm)
        if not self._path:
            return None
        ray = next((ray for ray in self._path if norm(ray.vector) >= radius), self._path[-1])
        return self._over_breakpoints(ray, radius)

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
