"""The feasibility phase: trust-region steps on the violation alone, with the constraints' own curvature."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...kkt.conditions import STATIONARY
from ...linalg.arrays import Array, norm, to_device, to_host
from ...linalg.matrices import Matrix, magnitudes
from ...problem.matrices import Matrices
from ...problem.problem import Point
from ..interface import Landing, Step
from ..subproblems.model import Subproblems, Units
from .merit import NOISE, reduction_ratio


@dataclass(eq=False)
class FeasibilityStep(Step):
    model: Subproblems
    predicted: float
    land: Landing

    def ratio(self, trial: Point) -> float:
        if not trial.finite:
            return -math.inf
        model = self.model
        before, after = model.violation(model.values), model.violation(model.units.rows * to_host(trial.constraints))
        return reduction_ratio((before - after) * (before + after) / 2, self.predicted, 0.0)

    def accept(self, trial: Point) -> Point | None:
        return self.land(trial)


def violation_curvature(local: Matrices, point: Point, units: Units) -> Matrix:
    """Σ violation x Hessian over the constraints: what Gauss-Newton misses of ½‖violation‖²."""
    if not point.second_order:
        return np.zeros((len(local.x),) * 2)
    violations = to_host(point.layout.violations(point.constraints))
    return local.hessian(point, violations * units.rows**2 / units.objective, objective=False)


def feasibility_step(
    model: Subproblems, point: Point, curvature: Matrix, radius: float, land: Landing
) -> FeasibilityStep | None:
    """The step to the minimum of the second-order model; None if it promises no more than rounding."""
    x = model.destination(model.normal_step(radius, curvature), point)
    step, before = model.step_to(x), model.violation(model.values)
    after = model.violation(model.values + model.jacobian @ step)
    predicted = (before**2 - after**2 - step @ (curvature @ step)) / 2
    if not predicted > NOISE * point.eps * before**2:
        return None
    return FeasibilityStep(x, model.length(step), model, predicted, land)


def violation_is_stationary(model: Subproblems, extents: Array) -> bool:
    """Whether, for each variable in its own units, the violated rows' slopes cancel or come to nothing."""
    violations = model.violations(model.values)
    gradient, terms = violations @ model.jacobian, abs(violations) @ magnitudes(model.jacobian)
    room = np.where(gradient > 0, -model.box[0], model.box[1])
    gains = abs(gradient) * np.minimum(room, np.maximum(1, abs(model.relative(extents))))
    cancels = abs(gradient) <= STATIONARY * terms
    return norm(gains[~cancels]) <= STATIONARY * norm(violations) ** 2


def violation_hints(model: Subproblems, point: Point) -> list[Tensor]:
    """Directions worth probing for a smaller violation."""
    if model.local.pattern is not None:
        return []
    curvature = model.scaled(violation_curvature(model.local, point, model.units))
    return [to_device(direction, point.x) for direction in model.flat_directions(curvature)]
