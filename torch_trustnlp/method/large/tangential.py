"""The tangential step of a large problem: a model's direction, cut to the region and projected on the bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ...linalg.arrays import largest, norm
from ...problem.problem import Point
from ..iteration import Step
from ..merit import NOISE, reduction_ratio
from .models import Model

CORRECTIONS = 4  # each costs one evaluation, where a new Gauss-Newton step costs a Jacobian and a factorisation
ACCURATE = 0.97  # a ratio that leaves a correction nothing to gain
UNRESOLVED = 10  # times the noise: below this, slopes measure a decrease better than values do

Landing = Callable[["TangentialStep", Point], Point]


def tangential_step(model: Model, land: Landing) -> TangentialStep | None:
    """The trial step for the state's radius, which shrinks until the projected step descends; None if none does."""
    point, state, parameters = model.point, model.state, model.point.parameters
    while (ray := model.ray(state.radius)) is not None and -math.inf < ray.slope < 0:
        if not 0 < (full := parameters.norm(ray.vector)) < math.inf:
            break
        t = min(ray.reach, state.radius / full)
        x = parameters.project(point.x + ray.vector if t == 1 else (ray.vector * t).add_(point.x))
        step = x - point.x
        if (slope := float(model.gradient @ step)) < 0:
            # Bounds and rounding bend the step. The model's curvature is kept in proportion to its slope.
            return TangentialStep(x, t * full, model, step, -slope * (1 + t * ray.curvature / ray.slope / 2), land)
        if not 0 < largest(step) < math.inf:
            break
        state.radius = t * full / 2
    return None


@dataclass(eq=False)
class TangentialStep(Step):
    model: Model
    step: Tensor
    predicted: float
    land: Landing

    def __post_init__(self) -> None:
        point, merit, state = self.model.point, self.model.merit, self.model.state
        spread = merit.estimate(point.constraints).abs() @ (point.constraints.abs() + state.scales.constraint_shifts)
        self.noise = NOISE * point.eps * (abs(point.objective) + float(spread))
        self.interior = self.length < 0.99 * state.radius
        self._terms, self._corrections = merit.terms(point.constraints), 0

    def actual(self, trial: Point) -> float:
        """Ared."""
        model = self.model
        actual = model.point.objective - trial.objective + self._terms - model.merit.terms(trial.constraints)
        if max(self.predicted, abs(actual)) < UNRESOLVED * self.noise:
            return -float((model.gradient + model.state.gradient(trial)) @ (trial.x - model.point.x)) / 2
        return actual

    def ratio(self, trial: Point) -> float:
        state = self.model.state
        cap = 3 * state.violation_cap
        if not trial.finite or norm(state.distances(trial)) > cap + 1e3 * trial.eps * norm(trial.x):
            return -math.inf
        return reduction_ratio(self.actual(trial), self.predicted, 0.0)

    def corrected(self, trial: Point, ratio: float) -> Tensor | None:
        self._corrections += 1
        if self._corrections > CORRECTIONS or ratio > ACCURATE or (correction := self.model.correction(trial)) is None:
            return None
        parameters = trial.parameters
        return parameters.project(self.x + correction) if parameters.norm(correction) <= self.length else None

    def accept(self, trial: Point) -> Point | None:
        return self.land(self, trial) if math.isfinite(largest(self.model.state.gradient(trial))) else None
