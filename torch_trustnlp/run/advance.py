"""A run from step to step: what is carried over, and what is noticed about a closure that changes."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from ..linalg.arrays import largest
from ..method import selection
from ..method.iteration import Outcome, State, iterate
from ..method.termination import Assessment
from ..options import Options
from ..problem import audit
from ..problem.derivatives import Ledger, NoSecondDerivativeError
from ..problem.outputs import Layout
from ..problem.problem import Point, Problem
from ..result import Record

HISTORY = 1000  # records kept, so that a run of any length holds the same memory
SUSPICIOUS_REJECTIONS = 10  # in one step
CHANGES_BEFORE_WARNING = 3  # steps in a row; one change is just a new phase of training


@dataclass(frozen=True)
class Run:
    """Everything that outlives a step. A step builds a new one, so a failed step leaves the old one whole."""

    signature: list[list[int]] = field(default_factory=list)
    layout: Layout | None = None
    state: State | None = None
    ledger: Ledger = field(default_factory=Ledger)
    current: Assessment | None = None
    best: Assessment | None = None
    iterations: int = 0
    changes: int = 0
    fingerprint: tuple[float, ...] = ()
    history: tuple[Record, ...] = ()


class Advance(NamedTuple):
    run: Run
    point: Point  # where the step ended
    loss: Tensor  # where it began
    extras: tuple[Any, ...]


def advance(run: Run, problem: Problem, options: Options, known: Point | None, *, move: bool = True) -> Advance:
    """One step from the parameters' values. `known` is an evaluation there that is certain to be current."""
    problem.begin_step(copy(run.ledger), draw=known is None)
    with problem.effects.step():
        point = known or _evaluate_start(problem, options, first=run.state is None)
        try:
            run, reached = _step(run, point, options, fresh=known is None, move=move)
        except NoSecondDerivativeError as error:
            problem.ledger.second_order = False
            problem.ledger.warn_once(
                "second derivative",
                f"an operation in the closure has no second derivative ({error}), so quasi-Newton curvature is used.",
            )
            run, reached = _step(run, point, options, fresh=known is None, move=move)
        problem.load(reached.x)
    return Advance(run, reached, point.loss, point.outputs.extras)


def _evaluate_start(problem: Problem, options: Options, *, first: bool) -> Point:
    parameters, x = problem.parameters, problem.loaded
    if first:
        x = problem.ranks.first(x)  # as DistributedDataParallel does, so that differently seeded ranks agree
    if options.method != "paper":
        x = parameters.move_inside(x, from_boundary=False)
    point = problem.evaluate(x)
    if first and parameters.bounds is not None and options.method != "paper":
        weights = point.constraints.new_ones(point.layout.size)
        if not (point.finite and point.gradient(weights).isfinite().all()):  # such as log or sqrt on a bound at 0
            point = problem.evaluate(parameters.move_inside(x, from_boundary=True))
    audit.require_finite(point, allow_missing_rows=options.stochastic)
    return point


def _step(run: Run, point: Point, options: Options, *, fresh: bool, move: bool) -> tuple[Run, Point]:
    changed = False
    if options.stochastic and run.signature == point.parameters.signature:  # every batch differs, as it should
        run = replace(run, layout=point.layout)
    elif fresh:
        run, changed = _reconcile(run, point, options)
    assert run.state is not None
    method = selection.resume(run.state, point, options)
    if changed:
        method.adapt(point)
    stale = fresh and not (options.stochastic and move)  # a batch has no verdict that could spare the step
    assessment = method.assess(point) if stale or run.current is None else run.current
    if fresh and run.current is not None and run.current.verdict and not assessment.verdict:
        if not changed and _fingerprint(point) == run.fingerprint:
            assessment = run.current
        else:
            method = selection.resume(selection.start(point, options), point, options)
            assessment = method.assess(point)
    outcome = iterate(method, point) if move and not assessment.verdict else Outcome(point, assessment)
    if (
        successor := selection.fallback(method.state, outcome.assessment, point, options)
    ) is not None and assessment.verdict is None:
        method = selection.resume(successor, point, options)
        outcome = iterate(method, point)._replace(rejected=outcome.rejected)
    if outcome.rejected >= SUSPICIOUS_REJECTIONS and not audit.is_repeatable(point):
        point.problem.ledger.warn_once(
            "unrepeatable",
            "the closure gives different values at the same parameters within one step, so no step can be tested. "
            "Draw batches, and random numbers from a generator of your own, outside the closure.",
        )
    run = replace(run, state=method.state, ledger=point.problem.ledger, current=outcome.assessment)
    if outcome.assessment.verdict:
        run = replace(run, fingerprint=_fingerprint(outcome.point))
    for candidate in (assessment, outcome.assessment):
        if candidate.feasible and (run.best is None or candidate.objective <= run.best.objective):
            run = replace(run, best=candidate)
    return (run if outcome.step is None else _recorded(run, outcome)), outcome.point


def _reconcile(run: Run, point: Point, options: Options) -> tuple[Run, bool]:
    """Fit the run to a new evaluation, and say whether that differs from where the last step ended."""
    signature, last = point.parameters.signature, run.current
    fits = run.layout is not None and run.layout.matches(point.layout)
    moved = last is None or signature != run.signature or not last.x.equal(point.x)
    other = last is not None and not moved and not (fits and audit.same_values(point, last.objective, last.constraints))
    changes = run.changes + 1 if other else 0
    if changes == CHANGES_BEFORE_WARNING:
        point.problem.ledger.warn_once(
            "changing closure",
            "the closure gives other values at the same parameters on every step, as with mini-batches or dropout. "
            "Pass stochastic=True, so that estimates are carried from one step to the next.",
        )
    run = replace(run, layout=point.layout, changes=changes, best=None if moved or other else run.best)
    if run.state is not None and fits and signature == run.signature:
        if other and changes == 1:
            audit.audit(point)
        return run, moved or other
    audit.audit(point)
    return replace(run, signature=signature, state=selection.start(point, options), current=None), False


def _fingerprint(point: Point) -> tuple[float, ...]:
    """What a verdict rests on besides the values: it stands only while the gradients, lr and bounds are the same."""
    parameters, noise = point.parameters, point.parameters.noise(0)
    parts = [point.gradient(point.constraints.cos()), *(bound.atan() for bound in parameters.bounds or ())]
    return (float(parameters.lr == 0), float(parameters.has_zero_lr), *(float(noise @ part) for part in parts))


def _recorded(run: Run, outcome: Outcome) -> Run:
    assert run.state is not None
    assert outcome.step is not None
    assessment = outcome.assessment
    record = Record(
        iteration=run.iterations + 1,
        objective=assessment.objective,
        violation=assessment.violation,
        optimality=assessment.optimality,
        radius=float(run.state.radius),
        step_norm=outcome.step.length,
        ratio=float(outcome.ratio),
        rejected=outcome.rejected,
        penalty=float(run.state.penalty),
        max_multiplier=largest(assessment.multipliers),
        hessian=run.state.curvature,
        evaluations=run.ledger.evaluations,
    )
    return replace(run, iterations=record.iteration, history=(*run.history[1 - HISTORY :], record))
