"""Steps 2 to 5 of the safeguarded method: a normal plus a tangential step, and the merit function that judges it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from ...linalg.arrays import Array, largest, norm, to_host
from ...linalg.hinge import Quadratic
from ...linalg.spaces import RowSpace
from ...problem.problem import Point
from ..iteration import Step
from ..merit import NOISE, Merit, reduction_ratio
from ..radius import GOOD
from .model import LinearModel
from .multipliers import WILD, least_squares_multipliers
from .normal import NORMAL_SHARE, normal_step
from .tangential import EXACT, tangential_step

CORRECTIONS = 2
DOUBLINGS = 100  # of r in one step
FLAT = 1e-8  # a slope this small, against the objective's gradient, is no reason to move


class Controls(Protocol):
    """The part of the method's state that a trial reads and updates."""

    radius: float
    penalty: float
    violation_cap: float
    active: Array


Landing = Callable[["CompositeStep", Point], Point | None]


def composite_step(
    model: LinearModel, point: Point, hessian: Array, controls: Controls, land: Landing
) -> CompositeStep | None:
    """The trial step for the current radius; None if it does not move x."""
    lagrangian, radius = Quadratic(hessian, model.gradient), controls.radius
    normal = normal_step(model, NORMAL_SHARE * radius)
    step, active = tangential_step(model, hessian, normal, radius, np.isin(model.keys, controls.active))
    controls.active = model.keys[active]
    # Among equally good points the model wanders to the boundary, and the constraints' curvature is never left behind.
    gain, length = lagrangian(normal) - lagrangian(step), norm(step)
    if 0 < 10 * norm(normal) < length and length > 0.99 * radius and gain <= FLAT * norm(model.gradient) * length:
        step = normal
    x = model.destination(step, point)
    step = model.step_to(x)
    if not point.eps**2 < largest(step * model.widths) < math.inf:
        return None
    return CompositeStep(x, norm(step), point, model, lagrangian, step, active, controls, land)


@dataclass(eq=False)
class CompositeStep(Step):
    point: Point
    model: LinearModel
    lagrangian: Quadratic
    step: Array
    active: Array
    controls: Controls
    land: Landing

    def __post_init__(self) -> None:
        """Multipliers and penalty come from the model alone, so a rejected trial costs no derivatives."""
        model = self.model
        self.linearised = model.values + model.jacobian @ self.step
        self.before, self.after = model.violation(model.values), model.violation(self.linearised)
        self.active = self.active | (model.g + model.G @ self.step > -EXACT * model.lengths * self.length)
        self.multipliers = self._multipliers()
        slopes = abs(model.gradient) + abs(self.multipliers) @ abs(model.jacobian)
        size = abs(model.units.objective * self.point.objective) + slopes @ abs(
            model.local.x[model.free] / model.widths
        )
        self.noise = NOISE * self.point.eps * float(size)
        self._corrections = 0
        self._raise_penalty()

    def ratio(self, trial: Point) -> float:
        values = self._values(trial)
        if not trial.finite or self.model.violation(values) > max(self.controls.violation_cap, self.before):
            return -math.inf
        return self._ratio(trial, values)

    def corrected(self, trial: Point, ratio: float) -> Tensor | None:
        """The shortest move that takes the active rows back to the values that the model promised."""
        self._corrections += 1
        if ratio >= GOOD or self._corrections > CORRECTIONS:
            return None
        model, split, miss = self.model, len(self.model.h), self._values(trial) - self.linearised
        hoped = self._ratio(trial, self.linearised, cost=float(self.multipliers @ miss))
        if math.isfinite(ratio) and hoped < max(ratio, 0) + 0.05:  # the fault lies with the objective's model
            return None
        inequality_miss = np.pad(miss[split:], (0, len(model.g) - model.inequalities))
        space = RowSpace(np.concatenate([model.A, model.G[self.active]]), model.local.cutoff)
        correction = space.solve(-np.concatenate([miss[:split], inequality_miss[self.active]]))
        if not EXACT * self.length < norm(correction) <= self.length:
            return None
        return model.destination(model.step_to(trial.x) + correction, self.point)

    def accept(self, trial: Point) -> Point | None:
        return self.land(self, trial)

    def _multipliers(self) -> Array:
        model = self.model
        # On the region's boundary the step is no Newton step, and Hs would only add the ball's own multiplier.
        slope = model.gradient + self.lagrangian.hessian @ self.step * (self.length < 0.99 * self.controls.radius)
        multipliers = least_squares_multipliers(model, slope, self.active).general(model)
        # Rows that the step cannot satisfy are often nearly dependent, and their multipliers then mean nothing.
        pull = largest(multipliers * np.linalg.norm(model.jacobian, axis=1))
        unmet = self.after > 0.1 * self.before + 1e3 * self.point.eps
        return np.zeros_like(multipliers) if unmet and pull > WILD * norm(model.gradient) else multipliers

    def _raise_penalty(self) -> None:
        """Double r until Pred is at least r/2 times the linearised fall in the squared violation, as in (5.3)."""
        decrease, fall = -self.lagrangian(self.step), max(0.0, self.before**2 - self.after**2)
        hopeless = fall <= 1e3 * self.point.eps * self.before**2 and (decrease <= self.noise or self.before > 0)
        for _ in range(DOUBLINGS):
            self.merit = Merit(self.multipliers, 2 * self.controls.penalty, len(self.model.h))
            self.terms = self.merit.terms(self.model.values)
            self.predicted = decrease + self.terms - self.merit.terms(self.linearised)
            if self.predicted + self.noise >= self.controls.penalty / 2 * fall or hopeless:
                return
            self.controls.penalty *= 2

    def _values(self, trial: Point) -> Array:
        return np.asarray(self.model.units.rows * to_host(trial.constraints))

    def _ratio(self, trial: Point, values: Array, cost: float = 0.0) -> float:
        fall = self.model.units.objective * (self.point.objective - trial.objective) - cost
        return reduction_ratio(fall + self.terms - self.merit.terms(values), self.predicted, self.noise)
