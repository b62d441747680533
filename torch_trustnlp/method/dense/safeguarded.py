"""The safeguarded method on a small problem. docs/algorithm.md gives the reason for each departure from the paper."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...linalg.arrays import Array, largest, to_device, to_host
from ...options import Options
from ...problem.problem import Point
from ...result import Status
from ..escape import Jump, escape
from ..iteration import Step
from ..termination import Assessment, Tolerances, fritz_john, infeasible
from .base import DEGENERATE, DenseMethod, DenseState, row_sizes
from .composite import CompositeStep, composite_step
from .feasibility import feasibility_step, violation_curvature, violation_hints, violation_is_stationary
from .model import LinearModel, Local, Units, shares
from .multipliers import WILD, least_squares_multipliers

SMALLEST_PENALTY = 1e-6
VIOLATION_CAP = 10.0  # times the first violation: far from feasibility the merit function may be unbounded
PATIENCE = 10  # steps without progress before the method changes course
RESTORED = 0.1  # the share of the violation at which a feasibility phase ends
PHASES = 8  # feasibility phases in one attempt
RUNAWAY = 1e8  # growth of x at which an infeasible run is taken to be chasing the objective to infinity
# Multipliers diverge if, from LARGE times the objective's pull on, they grow by GROWTH in so many steps.
LARGE, GROWTH, DIVERGING_STEPS = 100.0, 1.2, 5


@dataclass(kw_only=True)
class SafeguardedState(DenseState):
    weights: Array  # the constraints' units in the model
    active: Array  # keys of the rows that were active in the last step
    violation_cap: float = math.inf
    origin: Array | None  # the start, until a second attempt has been made from it
    restore_below: float = 0.0  # positive during a feasibility phase
    phases: int = 0
    reweighted: bool = False
    marker: float = math.inf  # the violation when it last fell noticeably
    futile_steps: int = 0  # since then: steps that could not lower it, or whose gain was lost in rounding
    multiplier_size: float = math.inf
    growing: bool = False
    growing_steps: int = 0


class Safeguarded(DenseMethod):
    state: SafeguardedState

    def __init__(self, options: Options, state: SafeguardedState) -> None:
        super().__init__(options)
        self.state = state
        self._model: tuple[LinearModel, Array] | None = None
        self._jump: Jump | None = None
        self._reset_tried = False

    @staticmethod
    def start(point: Point, curvature: str) -> SafeguardedState:
        local = Local.at(point)
        state = SafeguardedState(
            **DenseState.measure(point),
            curvature=curvature,
            multipliers=np.zeros(point.layout.size),
            weights=_row_weights(local),
            active=np.zeros(0, dtype=np.int64),
            origin=local.x,
        )
        model = _linear_model(point, state)
        state.violation_cap = VIOLATION_CAP * max(model.violation(model.values), 1.0)
        state.active = model.keys[model.g >= 0]
        estimate = least_squares_multipliers(model, model.gradient, np.zeros(len(model.g), dtype=bool)).general(model)
        if largest(estimate) < WILD:
            state.multipliers = estimate * model.units.rows / model.units.objective
        return state

    def adapt(self, point: Point) -> None:
        old, fresh = self.state, self.start(point, self.state.curvature)
        radius = max(old.radius, RESTORED)
        self.state = replace(fresh, radius=radius, multipliers=old.multipliers, secant_hessian=old.secant_hessian)

    def assess(self, point: Point) -> Assessment:
        state, tolerances = self.state, Tolerances.at(point, self.options)
        assessment = self.test(point, state.multipliers, tolerances)
        # Multipliers that keep growing pass the KKT test all the way into a Fritz John point. Follow them there.
        if _converged(assessment) and state.growing and state.multiplier_size < DEGENERATE[tolerances.double] ** -1.5:
            return replace(assessment, verdict=None)
        return self._unless_diverged(point, assessment)

    def propose(self, point: Point) -> Step | None:
        state = self.state
        if self._jump is not None:
            jump, self._jump = self._jump, None
            return jump
        if state.futile_steps >= PATIENCE or state.radius < point.eps or point.parameters.lr == 0:
            return None
        self._model = self._model or self._build_model(point)
        model, hessian = self._model
        if state.restore_below:
            return feasibility_step(model, point, hessian, state.radius, self._land_restoring)
        return composite_step(model, point, hessian, state, partial(self._land, point))

    def recover(self, point: Point) -> Assessment | None:
        """Try, in order, each remedy that is left."""
        state, tolerances = self.state, Tolerances.at(point, self.options)
        assessment, self._model = self.test(point, state.multipliers, tolerances.relaxed()), None
        if assessment.verdict:
            return self._unless_diverged(point, assessment)
        if point.parameters.has_zero_lr:
            return self.final_verdict(point, state.multipliers)
        if not assessment.feasible:
            return self._recover_feasibility(point, assessment)
        if self._reset_tried or not (state.restore_below or state.secant_hessian is not None) or state.phases >= PHASES:
            return self.final_verdict(point, state.multipliers)
        self._reset_tried, state.secant_hessian, state.phases = True, None, state.phases + 1
        self._reset()
        return None

    def _recover_feasibility(self, point: Point, assessment: Assessment) -> Assessment | None:
        state = self.state
        if not state.restore_below and state.phases < PHASES and not self._ran_away(point):
            state.phases += 1
            self._begin_phase(point, VIOLATION_CAP)
        elif not state.reweighted and not self._ran_away(point):  # other weights, other local minima
            state.reweighted = True
            self._begin_phase(point, VIOLATION_CAP)
        elif state.origin is not None:
            x = point.parameters.move_inside(to_device(state.origin, point.x), from_boundary=True)
            self._jump, state.origin = Jump(x, point.parameters.norm(x - point.x), self._land_at_origin), None
        else:
            model = _linear_model(point, state, interior=False)
            if not violation_is_stationary(model) or self._reset_tried:
                return self.final_verdict(point, state.multipliers)
            weights = to_device(state.weights, point.constraints)
            self._jump = escape(point, weights, violation_hints(model, point), self._land_restoring)
            if self._jump is None:
                return infeasible(assessment, point, weights)
            self._reset_tried, state.radius, state.futile_steps = True, 1.0, 0
        return None

    def _build_model(self, point: Point) -> tuple[LinearModel, Array]:
        state = self.state
        if state.restore_below:
            model = _linear_model(point, state, interior=state.origin is None and not state.reweighted)
            return model, violation_curvature(model, point)
        state.penalty = max(state.penalty / 2, SMALLEST_PENALTY)  # an early rise must not slow all later steps
        model, hessian = _linear_model(point, state), self.hessian(point, state.multipliers)
        used = (model.local.gradient != 0) | model.local.jacobian.any(0) | hessian.any(0)
        if not used.all():  # variables that nothing depends on stay exactly where they are
            model = LinearModel(model.local, model.units._replace(widths=model.units.widths * used))
        return model, model.scaled(hessian)

    def _land(self, point: Point, step: CompositeStep, trial: Point) -> Point | None:
        if not Local.at(trial).finite:
            return None
        state, units = self.state, step.model.units
        state.multipliers = step.multipliers * units.rows / units.objective
        self.learn(point, trial, state.multipliers)
        self._watch_multipliers(trial)
        violation = step.model.violation(units.rows * Local.at(trial).constraints)
        blocked = step.after > 0.9 * step.before and step.before > math.sqrt(point.eps)
        if violation < 0.9 * state.marker:
            state.marker, state.futile_steps = violation, 0
        else:
            state.futile_steps = state.futile_steps + 1 if blocked or step.predicted <= 100 * step.noise else 0
        if self._ran_away(trial) and violation > math.sqrt(point.eps):
            state.futile_steps = PATIENCE
        return trial

    def _land_restoring(self, trial: Point) -> Point | None:
        if not Local.at(trial).finite:
            return None
        state, model = self.state, _linear_model(trial, self.state)
        violation = model.violation(model.values)
        if violation <= state.restore_below:
            self._reset(min(state.radius, 1.0))
        elif violation < 0.99 * state.marker:
            state.marker, state.futile_steps = violation, 0
        elif state.origin is not None or not state.reweighted:  # the last remedy runs to its end
            state.futile_steps += 1
        return trial

    def _land_at_origin(self, trial: Point) -> Point | None:
        """The objective may have led into a bad basin. The second attempt seeks feasibility first."""
        if not Local.at(trial).finite:
            return None
        self.state.phases, self.state.reweighted = 0, False
        self._begin_phase(trial, 1.0)
        return trial

    def _begin_phase(self, point: Point, cap: float) -> None:
        state = self.state
        self._reset()
        state.weights = _row_weights(Local.at(point))
        model = _linear_model(point, state)
        violation = model.violation(model.values)
        state.restore_below, state.violation_cap = RESTORED * violation, cap * violation or state.violation_cap

    def _reset(self, radius: float = 1.0) -> None:
        state = self.state
        state.radius, state.penalty, state.multipliers = radius, 1.0, np.zeros_like(state.multipliers)
        state.restore_below, state.marker, state.futile_steps = 0.0, math.inf, 0

    def _ran_away(self, point: Point) -> bool:
        origin = self.state.origin
        return origin is not None and largest(Local.at(point).x) > RUNAWAY * max(1.0, largest(origin))

    def _watch_multipliers(self, point: Point) -> None:
        """Only growth near feasibility counts: on the way there, gradients may shrink for harmless reasons."""
        state, size = self.state, self.multiplier_size(point, self.state.multipliers)
        state.growing = size > max(LARGE, GROWTH * state.multiplier_size) and point.violation < 1 / LARGE
        state.growing_steps, state.multiplier_size = state.growing_steps + state.growing, size

    def _unless_diverged(self, point: Point, assessment: Assessment) -> Assessment:
        if self.state.growing_steps < DIVERGING_STEPS or not _converged(assessment):
            return assessment
        diverged = self.multiplier_size(point, to_host(assessment.multipliers)) > 10 * LARGE
        return fritz_john(assessment) if diverged else assessment


def _converged(assessment: Assessment) -> bool:
    return assessment.verdict is not None and assessment.verdict.status is Status.CONVERGED


def _row_weights(local: Local) -> Array:
    return 1 / row_sizes(abs(local.jacobian * local.magnitudes).max(1), local.constraints)


def _linear_model(point: Point, state: SafeguardedState, *, interior: bool = False) -> LinearModel:
    """Functions in units of their gradients, and each variable in units of max(1, |x|).

    An `interior` model also narrows the region near bounds, so that variables approach them slowly. That avoids
    local minima of the violation where a product has been switched off by one factor reaching zero.
    """
    local = Local.at(point)
    widths = local.magnitudes
    if interior:
        widths = np.minimum(local.x - local.lower, local.upper - local.x).clip(1e-3 * widths, widths)
    widths = widths * shares(point) * (local.lower < local.upper)
    return LinearModel(local, Units(1 / (state.reference or 1.0), state.weights, widths))
