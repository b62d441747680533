"""What the SQP solver does when its steps get nowhere: phases that seek feasibility alone, and jumps."""

from __future__ import annotations

import numpy as np

from ...kkt.conditions import Assessment
from ...kkt.verdicts import infeasible
from ...linalg.arrays import to_device, to_host
from ...problem.problem import Point
from ..interface import Step
from ..shared.escape import dislodge, escape, jump, may_dislodge, search
from ..shared.exact import ExactSolver
from ..shared.feasibility import violation_hints, violation_is_stationary
from ..subproblems.model import Subproblems
from .state import Phases, SqpState, Stagnation

VIOLATION_CAP = 10.0  # times the first violation: far from feasibility the merit function may be unbounded
RESTORED = 0.1  # the share of the violation at which a phase ends
PHASES = 8  # in one attempt
CREEPING = 0.99  # a phase goes on for as long as its steps lower the violation to this share now and then


class RestoringSolver(ExactSolver):
    """The part of the solver that `recover` calls on."""

    state: SqpState
    _jump: Step | None = None  # the next trial
    _tried_here = False  # whether a reset or an escape has been tried at this point

    def _model_at(self, point: Point) -> Subproblems:
        return self.model(point, self.state.scaling.units(point, self.local(point), self.state.kkt))

    def _reset(self, point: Point) -> Assessment | None:
        """At a feasible point: end a phase or drop the secant matrix, if either may be at fault."""
        state, phases = self.state, self.state.restoration
        if self._tried_here or not (phases.target or state.secant_hessian is not None) or phases.begun >= PHASES:
            return self.final_verdict(point, state.multipliers)
        self._tried_here, state.secant_hessian, state.restoration = True, None, phases._replace(begun=phases.begun + 1)
        state.reset()
        return None

    def _remedy(self, point: Point, assessment: Assessment) -> Assessment | None:
        """At an infeasible point: the first of the remedies that is left, or the verdict."""
        state, phases = self.state, self.state.restoration
        in_reach = not phases.ran_away(self.local(point).x)
        if in_reach and not phases.target and phases.begun < PHASES:
            self._begin(point, phases._replace(begun=phases.begun + 1), VIOLATION_CAP)
        elif in_reach and not phases.reweighted:  # other weights, other local minima
            self._begin(point, phases._replace(reweighted=True), VIOLATION_CAP)
        elif phases.origin is not None:
            x = point.parameters.move_inside(to_device(phases.origin, point.x), from_boundary=True)
            self._jump = jump(point, point.problem.evaluate(x), self._land_afresh)
            state.restoration = phases._replace(origin=None)
        else:
            return self._leave(point, assessment)
        return None

    def _land_restoring(self, trial: Point) -> Point | None:
        if not self.local(trial).finite:
            return None
        state, model, phases = self.state, self._model_at(trial), self.state.restoration
        if (violation := model.violation(model.values)) <= phases.target:
            state.reset(min(state.radius, 1.0))
        elif violation < CREEPING * state.stagnation.violation:
            state.stagnation = Stagnation(violation)
        elif phases.origin is not None or not phases.reweighted or may_dislodge(trial.problem.ledger):
            state.stagnation = state.stagnation._replace(steps=state.stagnation.steps + 1)  # only the last runs out
        return trial

    def _leave(self, point: Point, assessment: Assessment) -> Assessment | None:
        """Look for a way off a saddle or a plateau of the violation."""
        state, model = self.state, self._model_at(point)
        weights = to_device(state.scaling.weights, point.constraints)
        if stationary := violation_is_stationary(model, to_host(state.kkt.extremes.x)) and not self._tried_here:
            self._jump = escape(point, weights, violation_hints(model, point), self._land_restoring)
            self._tried_here = self._jump is not None
        units = to_device(state.scaling.floors * np.ones(len(point.x)), point.x)
        self._jump = self._jump or dislodge(point, weights, units, self._land_afresh)
        self._jump = self._jump or search(point, weights, self._land_afresh)
        if self._jump is not None:
            state.radius, state.stagnation = 1.0, state.stagnation._replace(steps=0)
            return None
        if stationary:
            return infeasible(assessment, point, weights)
        return self.final_verdict(point, state.multipliers)

    def _land_afresh(self, trial: Point) -> Point | None:
        """The objective may have led into a bad basin. A new attempt seeks feasibility first."""
        if not self.local(trial).finite:
            return None
        self._begin(trial, self.state.restoration._replace(begun=0, reweighted=False), 1.0)
        return trial

    def _begin(self, point: Point, phases: Phases, cap: float) -> None:
        state = self.state
        state.reset()
        state.scaling = state.scaling.reweighted(self.local(point))
        model = self._model_at(point)
        violation = model.violation(model.values)
        state.restoration = phases._replace(
            target=RESTORED * violation, violation_cap=cap * violation or phases.violation_cap
        )
