"""The feasibility phase: trust-region steps on the violation alone, with the constraints' own curvature."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...linalg.arrays import Array, norm, to_device, to_host
from ...problem.problem import Point
from ..iteration import Step
from ..merit import reduction_ratio
from .curvature import exact_hessian
from .model import LinearModel
from .normal import normal_step

STATIONARY = 1e-3  # the share of the violation that a step of unit length could remove, to first order


@dataclass(eq=False)
class FeasibilityStep(Step):
    model: LinearModel
    predicted: float
    land: Callable[[Point], Point | None]

    def ratio(self, trial: Point) -> float:
        if not trial.finite:
            return -math.inf
        model = self.model
        before, after = model.violation(model.values), model.violation(model.units.rows * to_host(trial.constraints))
        return reduction_ratio((before - after) * (before + after) / 2, self.predicted, 0.0)

    def accept(self, trial: Point) -> Point | None:
        return self.land(trial)


def violation_curvature(model: LinearModel, point: Point) -> Array:
    """Σ violation x Hessian over the constraints: what Gauss-Newton misses of ½‖violation‖²."""
    if not point.problem.ledger.second_order:
        return np.zeros((len(model.free), len(model.free)))
    weights = model.violations(model.values) * model.units.rows / model.units.objective
    return model.scaled(exact_hessian(point, weights, objective=False))


def feasibility_step(
    model: LinearModel, point: Point, curvature: Array, radius: float, land: Callable[[Point], Point | None]
) -> FeasibilityStep | None:
    """The step to the minimum of the second-order model; None if it promises no more than rounding."""
    x = model.destination(normal_step(model, radius, curvature), point)
    step, before = model.step_to(x), model.violation(model.values)
    predicted = (before**2 - model.violation(model.values + model.jacobian @ step) ** 2 - step @ curvature @ step) / 2
    return FeasibilityStep(x, norm(step), model, predicted, land) if predicted > 10 * point.eps * before**2 else None


def violation_is_stationary(model: LinearModel) -> bool:
    violations = model.violations(model.values)
    gradient = violations @ model.jacobian
    blocked = ((model.box[0] >= 0) & (gradient > 0)) | ((model.box[1] <= 0) & (gradient < 0))
    slope = norm(gradient[~blocked])
    cancels = slope <= STATIONARY * norm(abs(violations) @ abs(model.jacobian))
    return cancels or slope <= STATIONARY * norm(violations) ** 2


def violation_hints(model: LinearModel, point: Point) -> list[Tensor]:
    """Directions worth probing: that of least curvature, and a mix of all that the violated rows do not see."""
    rows = model.jacobian[model.violations(model.values) != 0]
    values, vectors = np.linalg.eigh(violation_curvature(model, point) + rows.T @ rows)
    hints = np.zeros((2, len(model.local.x)))
    if len(values):
        hints[:, model.free] = vectors[:, 0], vectors[:, values <= model.local.cutoff * abs(values).max()].sum(1)
    return list(to_device(hints, point.x))
