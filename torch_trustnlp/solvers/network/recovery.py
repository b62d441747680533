"""What a run on a network tries when it has no step left, and how it ends."""

from __future__ import annotations

import math

from torch import Tensor

from ...audit.repeatability import is_repeatable
from ...kkt.conditions import Assessment, Tolerances
from ...kkt.verdicts import infeasible, stalled, stopped_improving
from ...linalg.arrays import norm, upload
from ...options import Options
from ...problem.problem import Point
from ...problem.residuals import Residuals
from ..interface import Landing, Step
from ..shared.escape import curvature_hints, dislodge, escape, jump, search
from .fitting import may_refit, refit
from .jacobians import approximation, suits_fit
from .penalty import LARGEST_CHANGE
from .progress import Progress
from .state import FIRST_RADIUS, NetworkState

AFTER_JUMP, EACH_RECOVERY = 100.0, 10.0  # times the first penalty, so that the objective does not pull the point back


def recover(state: NetworkState, point: Point, options: Options, land: Landing) -> Assessment | Step | None:
    """The final verdict; or else `state` gets another curvature, and perhaps a jump from a violation that is stuck."""
    tolerances, frozen = Tolerances.at(point, options), point.parameters.has_zero_lr
    leap: Step | None = None
    state.kkt = state.kkt.measured(point, state.multipliers, options)
    if (assessment := state.test(point, tolerances.relaxed())[0]).verdict:
        return assessment
    usable, weights = state.is_usable(point, assessment, options), upload(1 / state.sizes, point.constraints)
    if (is_fit := not frozen and may_refit(state, point)) and not usable:
        return refit(state, point, assessment, weights)
    if not (usable or frozen) and state.kkt.violation_is_stationary(point, weights):
        leap = escape(point, weights, curvature_hints(point, weights), land)
        if (leap := leap or _restart(state, point, land) or _dislodge(point, weights, land)) is None:
            return infeasible(assessment, point, weights)
    # The switch may have cut short a converging model. It gets one more turn, except on a network.
    tried = state.curvature == "exact" and (point.layered or state.progress.recoveries > 1)
    if state.progress.is_slow and (tried or not may_switch(point, options)) and leap is None:
        return stopped_improving(assessment, state.progress.work, tolerances)
    fitted = is_fit and options.tol is None and Residuals(point).alone  # exact products have nothing to add
    progress = None if fitted else state.progress.recovered(assessment)
    if progress is None and not (usable or frozen) and (step := _dislodge(point, weights, land)) is not None:
        leap, progress = step, Progress(state.progress.work)
    if progress is None or point.parameters.lr == 0:
        if usable and point.layered and not frozen and is_repeatable(point):
            return stopped_improving(assessment, state.progress.work, tolerances)
        return stalled(assessment, point, tolerances)
    state.penalty /= LARGEST_CHANGE**2 if assessment.feasible and not suits_fit(point, state.curvature) else 1
    if may_switch(point, options):
        state.curvature = approximation(point) if state.curvature == "exact" else "exact"
    state.progress, state.radius, state.width = progress, FIRST_RADIUS, 0.0
    return leap


def may_switch(point: Point, options: Options) -> bool:
    """Between exact curvature and a model of it."""
    return options.hessian == "auto" and point.second_order and not point.trace.proxied


def start_afresh(state: NetworkState, point: Point, options: Options) -> None:
    """Where a jump has landed."""
    fresh = NetworkState.start(point, options, state.curvature)
    state.sizes, state.multipliers, state.metric = fresh.sizes, fresh.multipliers, fresh.metric
    state.kkt, state.pace, state.radius, state.width = fresh.kkt, fresh.pace, fresh.radius, fresh.width
    state.penalty = fresh.penalty * AFTER_JUMP * EACH_RECOVERY**state.progress.recoveries


def _restart(state: NetworkState, point: Point, land: Landing) -> Step | None:
    """The objective may have led into a bad basin of the violation. The second attempt has a far higher penalty."""
    origin, state.origin = state.origin, None
    if origin is None or origin.equal(point.x):
        return None
    return jump(point, point.problem.evaluate(point.parameters.project(origin)), land)


def _dislodge(point: Point, weights: Tensor, land: Landing) -> Step | None:
    typical = point.x.new_full((), min(1.0, norm(point.x) / math.sqrt(len(point.x))) or 1.0)
    return dislodge(point, weights, typical, land) or search(point, weights, land)
