"""Steps 2 to 5 with exact derivatives: a normal plus a tangential step, and the merit function that judges it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...kkt.conditions import WILD
from ...linalg.arrays import SOLVE_ERRORS, Array, largest, norm, to_host
from ...linalg.matrices import Matrix, magnitudes, row_maxima
from ...problem.problem import Point
from ..interface import Step
from ..radius import BOUNDARY, GOOD, NORMAL_SHARE
from ..shared.merit import NOISE, Merit, reduction_ratio
from ..subproblems.model import Guess, Solved, Subproblems
from .state import SqpState

CORRECTIONS = 2  # of the second order, in one trial
NEGLIGIBLE = 1e-9  # of the step: a correction this short is rounding
DOUBLINGS = 100  # of r in one step
FLAT = 1e-8  # a slope this small, against the objective's gradient, is no reason to move


CompositeLanding = Callable[["CompositeStep", Point], Point | None]
WANDERING = 10  # times the normal step: a tangential one that is longer must show a slope
HOPE = 0.05  # the rise in the ratio that a correction must promise, to be worth an evaluation
UNMET = 0.1  # a step that leaves this share of the linearised violation has not met its rows


def composite_step(
    model: Subproblems, point: Point, hessian: Matrix, state: SqpState, land: CompositeLanding, rejected: Solved | None
) -> CompositeStep | None:
    """The trial step for the current radius; None if it does not move x."""
    radius, multipliers = state.radius, state.multipliers * model.units.objective / model.units.rows
    guess = Guess(state.last.active, multipliers, state.last.near and rejected is None)
    solved = rejected and model.shortened(rejected, radius)
    solved = solved or model.newton_step(hessian, radius, guess) or _two_steps(model, hessian, radius, guess)
    state.last = state.last._replace(active=solved.active)
    x = model.destination(solved.step, point)
    step = model.step_to(x)
    if not point.eps**2 < largest(step) < math.inf:
        return None
    return CompositeStep(x, model.length(step), point, model, hessian, solved._replace(step=step), state, land)


def _two_steps(model: Subproblems, hessian: Matrix, radius: float, guess: Guess) -> Solved:
    normal = model.normal_step(NORMAL_SHARE * radius)
    solved = model.tangential_step(hessian, normal, radius, guess)
    # Among equally good points the model wanders to the boundary, and the constraints' curvature is never left behind.
    if 0 < WANDERING * model.length(normal) < model.length(solved.step) > BOUNDARY * radius:
        gain = _decrease(model, hessian, solved.step) - _decrease(model, hessian, normal)
        if gain <= FLAT * norm(model.gradient) * norm(solved.step):
            return solved._replace(step=normal)
    return solved


def _decrease(model: Subproblems, hessian: Matrix, step: Array) -> float:
    return -float(step @ (model.gradient + hessian @ step / 2))


@dataclass(eq=False)
class CompositeStep(Step):
    point: Point
    model: Subproblems
    hessian: Matrix
    solved: Solved
    state: SqpState
    land: CompositeLanding

    def __post_init__(self) -> None:
        """Multipliers and penalty come from the model alone, so a rejected trial costs no derivatives."""
        model = self.model
        self.interior = self.length < BOUNDARY * self.state.radius
        self.linearised = model.values + model.jacobian @ self.solved.step
        self.before, self.after = model.violation(model.values), model.violation(self.linearised)
        self.multipliers = self._multipliers()
        slopes = abs(model.gradient) + abs(self.multipliers) @ magnitudes(model.jacobian)
        size = abs(model.units.objective * self.point.objective) + slopes @ abs(model.relative(model.local.x))
        self.noise = NOISE * self.point.eps * float(size)
        self._corrections = 0
        self._raise_penalty()

    def ratio(self, trial: Point) -> float:
        values = self._values(trial)
        if not trial.finite or self.model.violation(values) > max(self.state.restoration.violation_cap, self.before):
            return -math.inf
        return self._ratio(trial, values)

    def corrected(self, trial: Point, ratio: float) -> Tensor | None:
        """The shortest move that takes the active rows back to the values that the model promised."""
        self._corrections += 1
        if ratio >= GOOD or self._corrections > CORRECTIONS:
            return None
        model, miss = self.model, self._values(trial) - self.linearised
        hoped = self._ratio(trial, self.linearised, cost=float(self.multipliers @ miss))
        if math.isfinite(ratio) and hoped < max(ratio, 0) + HOPE:  # the fault lies with the objective's model
            return None
        correction = model.correction(miss, self.solved)
        if not NEGLIGIBLE * self.length < model.length(correction) <= self.length:
            return None
        return model.destination(model.step_to(trial.x) + correction, self.point)

    def accept(self, trial: Point) -> Point | None:
        return self.land(self, trial)

    def _multipliers(self) -> Array:
        model, solved = self.model, self.solved
        if self.interior and solved.multipliers is not None and solved.met:
            return solved.multipliers
        # On the region's boundary the step is no Newton step, and Hs would only add the region's own multiplier.
        multipliers = model.multipliers(model.gradient + self.hessian @ solved.step * self.interior, solved)
        # Rows that the step cannot satisfy are often nearly dependent, and their multipliers then mean nothing.
        unmet = self.after > UNMET * self.before + SOLVE_ERRORS * self.point.eps
        if unmet and largest(multipliers * row_maxima(magnitudes(model.jacobian))) > WILD * norm(model.gradient):
            return np.zeros_like(multipliers)
        return multipliers

    def _raise_penalty(self) -> None:
        """Double r until Pred is at least r/2 times the linearised fall in the squared violation, as in (5.3)."""
        decrease = _decrease(self.model, self.hessian, self.solved.step)
        fall = max(0.0, self.before**2 - self.after**2)
        hopeless = fall <= SOLVE_ERRORS * self.point.eps * self.before**2 and (
            decrease <= self.noise or self.before > 0
        )
        for _ in range(DOUBLINGS):
            self.merit = Merit(self.multipliers, 2 * self.state.penalty, self.model.local.equalities)
            self.terms = self.merit.terms(self.model.values)
            self.predicted = decrease + self.terms - self.merit.terms(self.linearised)
            if self.predicted + self.noise >= self.state.penalty / 2 * fall or hopeless:
                return
            self.state.penalty *= 2

    def _values(self, trial: Point) -> Array:
        return np.asarray(self.model.units.rows * to_host(trial.constraints))

    def _ratio(self, trial: Point, values: Array, cost: float = 0.0) -> float:
        fall = self.model.units.objective * (self.point.objective - trial.objective) - cost
        return reduction_ratio(fall + self.terms - self.merit.terms(values), self.predicted, self.noise)
