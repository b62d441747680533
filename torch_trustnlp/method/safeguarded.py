"""The safeguarded method with exact derivatives. docs/algorithm.md explains each departure from the paper."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from ..linalg.arrays import Array, largest, to_device, to_host
from ..linalg.matrices import Matrix, magnitudes, row_maxima, scaled
from ..local.derivatives import Local
from ..local.model import Model, Solved, Units, shares
from ..options import Options
from ..problem.problem import Point
from ..problem.sparsity import Pattern
from .balance import settling
from .composite import WILD, CompositeStep, composite_step
from .escape import dislodge, escape, forget_jumps, jump, may_dislodge, search
from .exact import DEGENERATE, ExactMethod, ExactState, row_sizes
from .feasibility import feasibility_step, violation_curvature, violation_hints, violation_is_stationary
from .iteration import Step
from .termination import Assessment, Tolerances, fritz_john, infeasible

SMALLEST_PENALTY = 1e-6
SPIKE = 1e3  # a penalty beyond this comes from one step's wild multipliers, and falls faster
VIOLATION_CAP = 10.0  # times the first violation: far from feasibility the merit function may be unbounded
PATIENCE = 10  # steps without progress before the method changes course
DEAR_PATIENCE = 2  # or, where each takes many factorisations, before it settles for what rounding allows
RESTORED = 0.1  # the share of the violation at which a feasibility phase ends
PHASES = 8  # feasibility phases in one attempt
RUNAWAY = 1e8  # growth of x at which an infeasible run is taken to be chasing the objective to infinity
# Multipliers diverge if, from LARGE times the objective's pull on, they grow by GROWTH in so many steps.
LARGE, GROWTH, DIVERGING_STEPS = 100.0, 1.2, 5
STIFFEST = 1e3  # in model units: the region then still holds any step that the curvature allows
SPARE = 100.0  # a variable's unit is reduced only where that is this far off


@dataclass(kw_only=True)
class SafeguardedState(ExactState):
    floors: Array | float  # the variables' least units in the model
    weights: Array  # the constraints' units in the model
    active: Array  # keys of the rows that were active in the last step
    near: bool = False  # whether that step ended inside the region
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


class Safeguarded(ExactMethod):
    state: SafeguardedState

    def __init__(self, options: Options, state: SafeguardedState) -> None:
        super().__init__(options)
        self.state = state
        self._model: tuple[Model, Matrix] | None = None
        self._jump: Step | None = None
        self._last: tuple[Model, Solved] | None = None
        self._reset_tried = False

    @staticmethod
    def start(
        point: Point, options: Options, curvature: str, pattern: Pattern | None, *, factored: bool
    ) -> SafeguardedState:
        multipliers = np.zeros(point.layout.size)
        measured, local = ExactState.measure(point, pattern), Local.at(point, pattern, multipliers)
        floors = _floors(local, point.objective)
        state = SafeguardedState(
            **measured,
            curvature=curvature,
            factored=factored,
            multipliers=multipliers,
            floors=floors,
            weights=_row_weights(local, floors),
            active=np.zeros(0, dtype=np.int64),
            origin=local.x,
        )
        model = Safeguarded(options, state)._model_at(point)
        state.violation_cap = VIOLATION_CAP * max(model.violation(model.values), 1.0)
        state.active = model.first_guess()
        estimate = model.multipliers(model.gradient, None)
        if largest(estimate) < WILD:
            state.multipliers = estimate * model.units.rows / model.units.objective
        return state

    def adapt(self, point: Point) -> None:
        old = self.state
        forget_jumps(point.problem.ledger)
        fresh = self.start(point, self.options, old.curvature, old.pattern, factored=old.factored)
        radius = max(old.radius, RESTORED)
        self.state = replace(fresh, radius=radius, multipliers=old.multipliers, secant_hessian=old.secant_hessian)

    def exchange(self, point: Point, rows: Array) -> None:
        state, local = self.state, self.local(point)
        state.weights = np.where(rows, _row_weights(local, state.floors), state.weights)
        state.sizes = np.where(rows, row_sizes(local.slopes, local.constraints / max(1, largest(local.x))), state.sizes)
        model, self._model, self._last = self._model_at(point), None, None
        if (violation := model.violation(model.values)) > max(state.marker, math.sqrt(point.eps)):
            state.marker, state.futile_steps, state.radius = violation, 0, max(state.radius, violation)

    def assess(self, point: Point) -> Assessment:
        state, tolerances = self.state, Tolerances.at(point, self.options)
        if state.factored and state.settled and state.futile_steps >= DEAR_PATIENCE:
            tolerances = tolerances.relaxed()
        assessment = self.test(point, state.multipliers, tolerances)
        # Multipliers that keep growing pass the KKT test all the way into a Fritz John point. Follow them there.
        if assessment.converged and state.growing and state.multiplier_size < DEGENERATE[tolerances.double] ** -1.5:
            return replace(assessment, verdict=None)
        return self._unless_diverged(point, assessment) if state.growing or not state.factored else assessment

    def propose(self, point: Point) -> Step | None:
        state = self.state
        if self._jump is not None:
            step, self._jump = self._jump, None
            return step
        if state.futile_steps >= PATIENCE or state.radius < point.eps or point.parameters.lr == 0:
            return None
        self._model = self._model or self._build_model(point)
        model, hessian = self._model
        if state.restore_below:
            return feasibility_step(model, point, hessian, state.radius, self._land_restoring)
        rejected = self._last[1] if self._last is not None and self._last[0] is model else None
        trial = composite_step(model, point, hessian, state, partial(self._land, point), rejected)
        self._last = None if trial is None else (model, trial.solved)
        return trial

    def failed(self, point: Point, x: Tensor) -> None:
        """Bounds that this trial reached may be what it failed on, as with p log p. They are approached from now on."""
        local, x_new = self.local(point), to_host(x)
        arrived = (x_new != local.x) & ((x_new <= local.lower) | (x_new >= local.upper))
        if arrived.any():
            self.state.singular = arrived if self.state.singular is None else arrived | self.state.singular
            self._model = self._model and (self.model(point, self._model[0].units), self._model[1])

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
            self._jump, state.origin = jump(point, point.problem.evaluate(x), self._land_afresh), None
        else:
            model, weights = self._model_at(point), to_device(state.weights, point.constraints)
            if stationary := violation_is_stationary(model, to_host(state.extremes.x)) and not self._reset_tried:
                self._jump = escape(point, weights, violation_hints(model, point), self._land_restoring)
                self._reset_tried = self._jump is not None
            units = to_device(state.floors * np.ones(len(point.x)), point.x)
            self._jump = self._jump or dislodge(point, weights, units, self._land_afresh)
            self._jump = self._jump or search(point, weights, self._land_afresh)
            if self._jump is None:
                return (
                    infeasible(assessment, point, weights)
                    if stationary
                    else self.final_verdict(point, state.multipliers)
                )
            state.radius, state.futile_steps = 1.0, 0
        return None

    def _model_at(self, point: Point, *, interior: bool = False) -> Model:
        return self.model(point, self._units(point, interior=interior))

    def _units(self, point: Point, *, interior: bool) -> Units:
        """Functions in units of their gradients, and each variable in units of its own size.

        An `interior` model also narrows the region near bounds, so that variables approach them slowly. That avoids
        local minima of the violation where a product has been switched off by one factor reaching zero.
        """
        state, local = self.state, self.local(point)
        widths = np.maximum(state.floors, abs(local.x))
        if interior:
            widths = np.minimum(local.x - local.lower, local.upper - local.x).clip(1e-3 * widths, widths)
        slope = state.reference or largest(state.extremes.gradient) or 1.0  # the start may be the objective's minimum
        return Units(1 / slope, state.weights, widths * shares(point) * (local.lower < local.upper))

    def _build_model(self, point: Point) -> tuple[Model, Matrix]:
        state, local = self.state, self.local(point)
        if state.restore_below:
            units = self._units(point, interior=state.origin is None and not state.reweighted)
            hessian = violation_curvature(local, point, units)
        else:
            # An early rise must not slow all later steps.
            state.penalty = max(min(state.penalty / 2, math.sqrt(SPIKE * state.penalty)), SMALLEST_PENALTY)
            units, hessian = self._units(point, interior=False), self.hessian(point, state.multipliers)
            # Variables that nothing depends on stay exactly where they are.
            used = abs(local.gradient) + magnitudes(local.jacobian).sum(0) + magnitudes(hessian).sum(0) > 0
            units = units._replace(widths=units.widths * used)
            if state.singular is not None:
                # Curvature grows without limit towards such a bound, and would drown that of all other variables.
                stiffness = abs(hessian.diagonal()) * units.objective * units.widths**2 * state.singular
                units = units._replace(widths=units.widths / np.sqrt((stiffness / STIFFEST).clip(min=1)))
        model = self.model(point, units)
        return model, model.scaled(hessian)

    def _land(self, point: Point, step: CompositeStep, trial: Point) -> Point | None:
        state, units = self.state, step.model.units
        multipliers = step.multipliers * units.rows / units.objective
        if not Local.at(trial, state.pattern, multipliers).finite:
            return None
        state.multipliers, state.near, state.settled = multipliers, step.interior, self._is_settled(point, step)
        self.learn(point, trial, state.multipliers)
        self._watch_multipliers(trial)
        violation = step.model.violation(units.rows * self.local(trial).constraints)
        blocked = step.after > 0.9 * step.before and step.before > math.sqrt(point.eps)
        if violation < 0.9 * state.marker:
            state.marker, state.futile_steps = violation, 0
        else:
            state.futile_steps = state.futile_steps + 1 if blocked or step.predicted <= 100 * step.noise else 0
        if self._ran_away(trial) and violation > math.sqrt(point.eps):
            state.futile_steps = PATIENCE
        return trial

    def _is_settled(self, point: Point, step: CompositeStep) -> bool:
        state, tolerances = self.state, Tolerances.at(point, self.options)
        fall = step.model.units.objective * abs(state.first_objective - point.objective)
        if abs(step.predicted) <= step.noise + point.eps**2 * fall:
            return True
        return step.interior and bool(((step.x - point.x).abs() <= settling(tolerances) * state.extremes.x).all())

    def _land_restoring(self, trial: Point) -> Point | None:
        if not self.local(trial).finite:
            return None
        state, model = self.state, self._model_at(trial)
        violation = model.violation(model.values)
        if violation <= state.restore_below:
            self._reset(min(state.radius, 1.0))
        elif violation < 0.99 * state.marker:
            state.marker, state.futile_steps = violation, 0
        elif state.origin is not None or not state.reweighted or may_dislodge(trial.problem.ledger):
            state.futile_steps += 1  # only the last remedy runs to its end
        return trial

    def _land_afresh(self, trial: Point) -> Point | None:
        """The objective may have led into a bad basin. A new attempt seeks feasibility first."""
        if not self.local(trial).finite:
            return None
        self.state.phases, self.state.reweighted = 0, False
        self._begin_phase(trial, 1.0)
        return trial

    def _begin_phase(self, point: Point, cap: float) -> None:
        state = self.state
        self._reset()
        state.weights = _row_weights(self.local(point), state.floors)
        model = self._model_at(point)
        violation = model.violation(model.values)
        state.restore_below, state.violation_cap = RESTORED * violation, cap * violation or state.violation_cap

    def _reset(self, radius: float = 1.0) -> None:
        state = self.state
        state.radius, state.penalty, state.multipliers = radius, 1.0, np.zeros_like(state.multipliers)
        state.restore_below, state.marker, state.futile_steps = 0.0, math.inf, 0

    def _ran_away(self, point: Point) -> bool:
        origin = self.state.origin
        return origin is not None and largest(self.local(point).x) > RUNAWAY * max(1.0, largest(origin))

    def _watch_multipliers(self, point: Point) -> None:
        """Only growth near feasibility counts: on the way there, gradients may shrink for harmless reasons."""
        state, size = self.state, self.multiplier_size(point, self.state.multipliers)
        state.growing = size > max(LARGE, GROWTH * state.multiplier_size) and point.violation < 1 / LARGE
        state.growing_steps, state.multiplier_size = state.growing_steps + (state.growing and state.near), size

    def _unless_diverged(self, point: Point, assessment: Assessment) -> Assessment:
        if self.state.growing_steps < DIVERGING_STEPS or not assessment.converged:
            return assessment
        diverged = self.multiplier_size(point, to_host(assessment.multipliers)) > 10 * LARGE
        return fritz_john(assessment) if diverged else assessment


def _floors(local: Local, objective: float) -> Array:
    """Each variable's least unit: 1, unless the start shows that far less of it changes some function entirely."""
    slopes, x = magnitudes(local.jacobian), abs(local.x)
    terms = abs(local.constraints) + slopes @ x
    by_rows = row_maxima(scaled(slopes, np.where(terms > 0, 1 / terms, 0), np.ones(len(x))).T)
    by_objective = abs(local.gradient) / ((abs(objective) + abs(local.gradient) @ x) or math.inf)
    floors = SPARE * np.minimum(1 / (np.maximum(by_rows, by_objective) * (x > 0)), local.upper - local.lower)
    return np.where(floors > 0, floors.clip(max=1), 1)


def _row_weights(local: Local, floors: Array | float) -> Array:
    slopes = scaled(magnitudes(local.jacobian), np.ones(len(local.constraints)), np.maximum(floors, abs(local.x)))
    return 1 / row_sizes(row_maxima(slopes), local.constraints)
