"""The composite step with exact derivatives. docs/algorithm.md explains each departure from the paper."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from ...kkt.conditions import DEGENERATE, WILD, Assessment, Tolerances
from ...kkt.entrywise import settling
from ...kkt.matrices import MatrixTest, sizes_at
from ...kkt.verdicts import fritz_john
from ...linalg.arrays import Array, largest, to_host
from ...linalg.matrices import Matrix
from ...options import Options
from ...problem.matrices import Matrices
from ...problem.problem import Point
from ..interface import Step
from ..shared.escape import forget_jumps
from ..shared.exact import Algebra
from ..shared.feasibility import feasibility_step, violation_curvature
from ..subproblems.model import Solved, Subproblems
from .restoration import VIOLATION_CAP, RestoringSolver
from .scaling import Scaling, narrowed
from .state import PATIENCE, LastStep, Phases, SqpState, Stagnation
from .step import CompositeStep, composite_step

SMALLEST_PENALTY = 1e-6  # in model units: twenty doublings restore it
SPIKE = 1e3  # a penalty beyond this comes from one step's wild multipliers, and falls faster
DEAR_PATIENCE = 2  # futile steps before a run settles for what rounding allows, where each takes many factorisations
PROGRESS = 0.9  # a violation that falls to this share has fallen noticeably
FUTILE = 100  # times its rounding: a step that promises less shows nothing
REOPENED = 0.1  # the least radius on a changed closure, which the last one's convergence may have left tiny
FOLLOWED = 1.5  # growing multipliers are followed to this power of the size that makes a point degenerate


class SqpSolver(RestoringSolver):
    _model: tuple[Subproblems, Matrix] | None = None
    _last: tuple[Subproblems, Solved] | None = None

    @staticmethod
    def start(point: Point, options: Options, curvature: str, algebra: Algebra) -> SqpState:
        """Step 0."""
        local = Matrices.at(point, algebra.pattern, multipliers := np.zeros(point.layout.size))
        state = SqpState(
            curvature=curvature,
            multipliers=multipliers,
            algebra=Algebra(algebra.factored, local.pattern),
            kkt=MatrixTest.start(point, local),
            scaling=Scaling.at(local, point.objective),
            last=LastStep(np.zeros(0, dtype=np.int64)),
            restoration=Phases(local.x),
        )
        model = SqpSolver(options, state)._model_at(point)
        state.restoration = Phases(local.x, VIOLATION_CAP * max(model.violation(model.values), 1.0))
        state.last = LastStep(model.first_guess())
        if largest(estimate := model.multipliers(model.gradient, None)) < WILD:
            state.multipliers = estimate * model.units.rows / model.units.objective
        return state

    def assess(self, point: Point) -> Assessment:
        state, tolerances = self.state, Tolerances.at(point, self.options)
        if state.algebra.factored and state.kkt.settled and state.stagnation.steps >= DEAR_PATIENCE:
            tolerances = tolerances.relaxed()
        assessment, (size, growing, _) = self.test(point, state.multipliers, tolerances), state.divergence
        # Multipliers that keep growing pass the KKT test all the way into a Fritz John point. Follow them there.
        if assessment.converged and growing and size < DEGENERATE[tolerances.double] ** -FOLLOWED:
            return replace(assessment, verdict=None)
        return self._unless_diverged(point, assessment) if growing or not state.algebra.factored else assessment

    def propose(self, point: Point) -> Step | None:
        state = self.state
        if self._jump is not None:
            step, self._jump = self._jump, None
            return step
        if state.stagnation.steps >= PATIENCE or state.radius < point.eps or point.parameters.lr == 0:
            return None
        self._model = self._model or self._build_model(point)
        model, hessian = self._model
        if state.restoration.target:
            return feasibility_step(model, point, hessian, state.radius, self._land_restoring)
        rejected = self._last[1] if self._last is not None and self._last[0] is model else None
        trial = composite_step(model, point, hessian, state, partial(self._land, point), rejected)
        self._last = None if trial is None else (model, trial.solved)
        return trial

    def failed(self, point: Point, x: Tensor) -> None:
        """Bounds that this trial reached may be what it failed on, as with p log p. They are approached from now on."""
        local, x_new, known = self.local(point), to_host(x), self.state.algebra.singular
        arrived = (x_new != local.x) & ((x_new <= local.lower) | (x_new >= local.upper))
        if arrived.any():
            self.state.algebra = self.state.algebra._replace(singular=arrived if known is None else arrived | known)
            self._model = self._model and (self.model(point, self._model[0].units), self._model[1])

    def recover(self, point: Point) -> Assessment | None:
        state, tolerances = self.state, Tolerances.at(point, self.options)
        assessment, self._model = self.test(point, state.multipliers, tolerances.relaxed()), None
        if assessment.verdict:
            return self._unless_diverged(point, assessment)
        if point.parameters.has_zero_lr:
            return self.final_verdict(point, state.multipliers)
        return self._reset(point) if assessment.feasible else self._remedy(point, assessment)

    def adapt(self, point: Point) -> None:
        old = self.state
        forget_jumps(point.problem.ledger)
        fresh, radius = self.start(point, self.options, old.curvature, old.algebra), max(old.radius, REOPENED)
        self.state = replace(fresh, radius=radius, multipliers=old.multipliers, secant_hessian=old.secant_hessian)

    def exchange(self, point: Point, rows: Array) -> None:
        state, local = self.state, self.local(point)
        state.scaling = state.scaling.reweighted(local, rows)
        state.kkt = state.kkt._replace(sizes=np.where(rows, sizes_at(local), state.kkt.sizes))
        model, self._model, self._last = self._model_at(point), None, None
        if (violation := model.violation(model.values)) > max(state.stagnation.violation, math.sqrt(point.eps)):
            state.stagnation, state.radius = Stagnation(violation), max(state.radius, violation)

    def _build_model(self, point: Point) -> tuple[Subproblems, Matrix]:
        state, local, phases = self.state, self.local(point), self.state.restoration
        if phases.target:
            units = state.scaling.units(
                point, local, state.kkt, interior=phases.origin is None and not phases.reweighted
            )
            hessian = violation_curvature(local, point, units)
        else:
            state.penalty = relaxed_penalty(state.penalty)
            units, hessian = state.scaling.units(point, local, state.kkt), self.hessian(point, state.multipliers)
            units = narrowed(units, local, hessian, state.algebra.singular)
        model = self.model(point, units)
        return model, model.scaled(hessian)

    def _land(self, point: Point, step: CompositeStep, trial: Point) -> Point | None:
        state, units = self.state, step.model.units
        multipliers = step.multipliers * units.rows / units.objective
        if not Matrices.at(trial, state.algebra.pattern, multipliers).finite:
            return None
        state.multipliers, state.last = multipliers, state.last._replace(near=step.interior)
        state.kkt = state.kkt._replace(settled=self._is_settled(point, step))
        self.learn(point, trial, multipliers)
        size = state.kkt.multiplier_size(reached := self.local(trial), multipliers)
        state.divergence = state.divergence.after(size, trial.violation, near=step.interior)
        state.stagnation = self._stagnation(step, reached)
        return trial

    def _stagnation(self, step: CompositeStep, reached: Matrices) -> Stagnation:
        (mark, steps), rounding = self.state.stagnation, math.sqrt(step.point.eps)
        violation = step.model.violation(step.model.units.rows * reached.constraints)
        futile = (
            step.after > PROGRESS * step.before and step.before > rounding
        ) or step.predicted <= FUTILE * step.noise
        mark, steps = (violation, 0) if violation < PROGRESS * mark else (mark, (steps + 1) * bool(futile))
        return Stagnation(
            mark, PATIENCE if self.state.restoration.ran_away(reached.x) and violation > rounding else steps
        )

    def _is_settled(self, point: Point, step: CompositeStep) -> bool:
        kkt, tolerances = self.state.kkt, Tolerances.at(point, self.options)
        fall = step.model.units.objective * abs(kkt.first_objective - point.objective)
        if abs(step.predicted) <= step.noise + point.eps**2 * fall:
            return True
        return step.interior and bool(((step.x - point.x).abs() <= settling(tolerances) * kkt.extremes.x).all())

    def _unless_diverged(self, point: Point, assessment: Assessment) -> Assessment:
        if not assessment.converged:
            return assessment
        size = self.state.kkt.multiplier_size(self.local(point), to_host(assessment.multipliers))
        return fritz_john(assessment) if self.state.divergence.is_shown(size) else assessment


def relaxed_penalty(penalty: float) -> float:
    """At the start of each step, so that an early rise does not slow all later ones."""
    return max(min(penalty / 2, math.sqrt(SPIKE * penalty)), SMALLEST_PENALTY)
