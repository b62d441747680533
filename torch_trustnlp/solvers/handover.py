"""Which solver goes on where another has ended."""

from __future__ import annotations

from dataclasses import replace

from ..kkt.conditions import Assessment
from ..kkt.entrywise import Extremes
from ..linalg.arrays import largest, to_device, to_host
from ..options import Options
from ..problem.problem import Point
from ..result import Status
from .bundle.certificate import NEARER, is_on_kink
from .bundle.solver import BundleSolver
from .bundle.state import BundleState
from .interface import State
from .network.fitting import may_refit
from .network.solver import NetworkSolver
from .network.state import NetworkState
from .selection import ORTHOGONAL, fits_dense, sparse_pattern, start_exact
from .sqp.state import SqpState

BUNDLE = 500  # variables: a certificate on kinks may need a gradient for each
KINK = 1e-2  # a stall at this optimality is not caused by rounding
CRAWL = 1e-2  # a smooth model that holds in no wider region than this is rare, so a kink is looked for


def fallback(state: State, assessment: Assessment, point: Point, options: Options) -> State | None:
    """The solver that goes on where another has ended, or is about to crawl.

    Exact steps stop at the first kink that they meet. Bundle steps take over from there, once. Where those do not
    suit or do not succeed, each other solver gets one turn, and bundle steps come last.
    """
    crawls = isinstance(state, SqpState) and state.radius < CRAWL and not (state.last.near or point.layered)
    if not (crawls or assessment.verdict) or not isinstance(state, SqpState | NetworkState | BundleState):
        return None
    if point.parameters.has_zero_lr or point.problem.ranks.any(point.trace.proxied):
        return None
    status = assessment.verdict and assessment.verdict.status
    if isinstance(state, BundleState):
        return _after_bundle(state, point, options) if status is Status.STALLED else None
    if status is not None and (other := _other_smooth(state, assessment, point, options)) is not None:
        return other
    multipliers, attempts = to_host(assessment.multipliers), point.problem.ledger.attempts
    if status is None:
        reaches = state.radius / NEARER * state.kkt.extremes.x.to(point.x)
        if "bundle" in attempts or not (_suits_bundle(point, options) and is_on_kink(point, multipliers, reaches)):
            return None
        attempts.note("bundle")
    elif not (status in (Status.STALLED, Status.CONVERGED) and _suits_bundle(point, options)) or (
        status is Status.CONVERGED and not is_on_kink(point, multipliers)
    ):
        return None
    return BundleSolver.start(point, state.route, state.curvature, multipliers, state.kkt.extremes)


def _after_bundle(state: BundleState, point: Point, options: Options) -> SqpState | None:
    """Back to exact steps, if the bundle took over from them before they had ended."""
    if (attempts := point.problem.ledger.attempts).tried[-1:] != ("bundle",):
        return None
    attempts.note("bundle stalled")
    exact = start_exact(point, options, None if state.route == "dense" else sparse_pattern(point, options))
    extremes = Extremes(*(to_device(part, point.constraints) for part in (state.widths, state.former)))
    return replace(exact, kkt=exact.kkt._replace(extremes=extremes, reference=largest(state.former)))


def _other_smooth(
    state: SqpState | NetworkState, assessment: Assessment, point: Point, options: Options
) -> State | None:
    """From products to matrices, or the reverse, unless the options have fixed the choice."""
    attempts, status = point.problem.ledger.attempts, assessment.verdict and assessment.verdict.status
    if options.matrix_free is not None or options.hessian != "auto":
        return None
    if isinstance(state, NetworkState):
        large = point.parameters.size > ORTHOGONAL and state.is_usable(point, assessment, options)
        trained = (point.layered and large) or may_refit(state, point)
        unfinished = status in (Status.STALLED, Status.INFEASIBLE) and not trained
        if unfinished and "exact" not in attempts and point.second_order and fits_dense(point, options):
            attempts.note("matrix-free")
            return start_exact(point, options, None)
    elif "matrix-free" not in attempts and status is Status.STALLED and _is_far(assessment):
        attempts.note("exact")
        return NetworkSolver.after(point, options, state.kkt.reference, state.kkt.extremes)
    return None


def _is_far(assessment: Assessment) -> bool:
    return not assessment.feasible or assessment.optimality > KINK


def _suits_bundle(point: Point, options: Options) -> bool:
    if point.parameters.size > (ORTHOGONAL if point.layered else BUNDLE) or not fits_dense(point, options):
        return False
    return point.has_kinks()
