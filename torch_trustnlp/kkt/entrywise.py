"""The part of the KKT test that no choice of units can change.

A norm of the Lagrangian's gradient compares entries that may be in volts and in nanofarads, and the largest hides all
others. So a success must also hold entry by entry: each is compared with the terms that cancel in it, and each
distance from a boundary with the size that its own variables have had.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.arrays import EPS, SOLVE_ERRORS, largest
from ..problem.problem import Point
from .conditions import FORMER, ROUNDING, Assessment, Scales, Tolerances, room_for

SETTLED = 1e-3  # Newton's next step would be its square, which is the loosest tolerance in float64
NOISE_PROBES, NOISE_MARGIN = 3, 10.0  # a few draws underestimate the largest rounding error


def settling(tolerances: Tolerances) -> float:
    """A step this short, against the variables' sizes, leaves the model nothing more to offer."""
    return max(SETTLED, math.sqrt(tolerances.optimality))


class Extremes(NamedTuple):
    """The largest magnitudes so far, which give each variable a unit of its own."""

    x: Tensor
    gradient: Tensor

    @staticmethod
    def none(like: Tensor) -> Extremes:
        return Extremes(like.new_zeros(()), like.new_zeros(()))

    def including(self, x: Tensor, gradient: Tensor) -> Extremes:
        return Extremes(torch.maximum(self.x, x.abs()), torch.maximum(self.gradient, gradient.abs()))


@dataclass(frozen=True)
class EntrywiseTest:
    """The Lagrangian's gradient at a point, for any multipliers, and the size of the terms in each entry."""

    point: Point
    gradient_at: Callable[[Tensor], Tensor]
    slopes: Tensor
    curvatures: Tensor  # |H| times the largest x so far
    extremes: Extremes
    first_objective: float

    def confirm(self, assessment: Assessment, scales: Scales, tolerances: Tolerances, *, settled: bool) -> Assessment:
        """Withdraw a success unless every entry is small against its terms, or is rounding.

        A steep term also hides a gentle one in the entries that they share. A Newton step sees both, so unless one
        has shown the point to be `settled`, nothing above rounding is small.
        """
        point, allowed = self.point, tolerances.relaxed().optimality
        terms = torch.maximum(self.slopes + self.curvatures, FORMER * self.extremes.gradient)
        terms = terms + NOISE_MARGIN / allowed * self.curvatures * self._idle(tolerances)
        slack = (-point.constraints - tolerances.limits(scales)).clamp(min=0)
        slack[: point.layout.equalities] = 0
        supported = assessment.multipliers * (1 - _share(slack, scales.reaches))
        residuals = [self._unblocked(supported)]
        if not settled:
            exact = largest(_share(residuals[0], terms)) <= NOISE_MARGIN * ROUNDING * point.eps
            return assessment if exact else replace(assessment, verdict=None)
        if largest(_share(residuals[0], terms)) <= allowed:
            return assessment
        # A multiplier that should be zero is rounding instead, and may be all that there is in some entry.
        pulls = supported.abs() * scales.sizes / tolerances.gradient_scale(scales)
        residuals += [self._unblocked(supported * (pulls > floor)) for floor in (SOLVE_ERRORS * point.eps, allowed)]
        terms = torch.maximum(terms, NOISE_MARGIN * _rounding(point, supported) / allowed)
        imbalance = min(largest(_share(residual, terms)) for residual in residuals)
        if imbalance <= allowed:
            return assessment
        return replace(assessment, verdict=None, optimality=imbalance * tolerances.optimality / allowed)

    def _idle(self, tolerances: Tolerances) -> Tensor:
        """Marks the variables that began at their solution 0, and only ever held the rounding of steps in others."""
        share, extents = NOISE_MARGIN * ROUNDING * (self.point.eps if tolerances.last_resort else EPS), self.extremes.x
        stakes = abs(self.point.objective) + abs(self.first_objective - self.point.objective)
        return (self.curvatures * extents <= share**2 * stakes) & (extents <= share / FORMER * extents.max())

    def _unblocked(self, multipliers: Tensor) -> Tensor:
        """Each entry's magnitude, less what the bound that it points to may carry."""
        gradient = self.gradient_at(multipliers)
        room = room_for(self.point, gradient)
        return gradient.abs() if room is None else gradient.abs() * _share(room, self.extremes.x)


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return (part / whole).nan_to_num(0.0).clamp(max=1)


def scatter(point: Point, multipliers: Tensor) -> Tensor:
    """How far each entry of the gradient strays from a straight line, over a distance too short for it to bend.

    A closure may round far more than its dtype does, as one that adds a small variance to a large one does.
    """
    parameters, gradient = point.parameters, point.gradient(multipliers)
    noise = torch.zeros_like(gradient)
    for seed in range(NOISE_PROBES):
        step = math.sqrt(point.eps) * point.x * parameters.noise(seed)
        if parameters.bounds is not None:
            step = step * (step.abs() < torch.minimum(point.x - parameters.bounds[0], parameters.bounds[1] - point.x))
        ends = (point.problem.evaluate(parameters.project(point.x + sign * step)) for sign in (1, -1))
        turn = sum((end.gradient(multipliers) for end in ends), -2 * gradient)
        noise = torch.maximum(noise, turn.abs().nan_to_num(0, 0, 0))
    return noise


def _rounding(point: Point, multipliers: Tensor) -> Tensor:
    """How much each entry of the gradient changes when x does so in its last places."""
    gradient = point.gradient(multipliers)
    noise = point.eps * gradient.abs()
    for seed in range(NOISE_PROBES):
        x = point.parameters.project(point.x * (1 + ROUNDING * point.eps * point.parameters.noise(seed)))
        if (nearby := point.problem.evaluate(x)).finite:
            noise = torch.maximum(noise, (nearby.gradient(multipliers) - gradient).abs().nan_to_num(0, 0, 0))
    return noise
