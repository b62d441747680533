"""A run from step to step: what is carried over, and what is noticed about a closure that changes."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..linalg.arrays import largest
from ..method import selection
from ..method.iteration import Method, Outcome, State, iterate
from ..method.termination import Assessment
from ..options import Options
from ..problem import audit
from ..problem.clock import Clock, OutOfTimeError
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


class _Stepper:
    """One step's work on a run. `run` is at all times what to keep if the time runs out."""

    def __init__(self, run: Run, point: Point, options: Options, clock: Clock) -> None:
        self.run, self._point, self._options, self._clock = run, point, options, clock

    def go_on(self) -> Point:
        """Step from the evaluation at which the last step ended."""
        return self._move(self._resume())

    def step(self) -> Point:
        """Step from a new evaluation. A batch has no verdict that could spare the step, so it is not assessed."""
        return self._move(self._resume() if self._is_next_batch() else self._take_up())

    def stay(self) -> Point:
        """Assess a new evaluation without moving."""
        self._take_up()
        self._keep(Outcome(self._point, self._current))
        return self._point

    @property
    def _current(self) -> Assessment:
        assert self.run.current is not None
        return self.run.current

    def _is_next_batch(self) -> bool:
        run = self.run
        return self._options.stochastic and run.state is not None and run.signature == self._point.parameters.signature

    def _resume(self) -> Method:
        assert self.run.state is not None
        return selection.resume(self.run.state, self._point, self._options)

    def _take_up(self) -> Method:
        """Fit the run to a new evaluation, and assess it. A verdict stands for as long as what it rests on."""
        point, changed = self._point, False
        if not self._is_next_batch():
            self.run, changed = _reconcile(self.run, point)
        if self.run.state is None:
            return self._start()
        method, last = self._resume(), self._current
        if changed:
            method.adapt(point)
        assessment = method.assess(point)
        if last.verdict and not assessment.verdict:
            if changed or _fingerprint(point) != self.run.fingerprint:
                return self._start()
            assessment = last
        self.run = replace(self.run, state=copy(method.state), layout=point.layout, current=assessment)
        return method

    def _start(self) -> Method:
        point = self._point
        self.run = replace(self.run, state=None, current=_unassessed(point))
        point.problem.derivatives.clock = self._clock
        method = selection.resume(selection.start(point, self._options), point, self._options)
        assessment = method.assess(point)
        self.run = replace(self.run, state=copy(method.state), current=assessment)
        return method

    def _move(self, method: Method) -> Point:
        point, options = self._point, self._options
        point.problem.derivatives.clock = self._clock
        outcome = Outcome(point, self._current)
        if not self._current.verdict:
            outcome = iterate(method, point)
            if (successor := selection.fallback(method.state, outcome.assessment, point, options)) is not None:
                method = selection.resume(successor, point, options)
                outcome = iterate(method, point)._replace(rejected=outcome.rejected)
        if outcome.rejected >= SUSPICIOUS_REJECTIONS and not audit.is_repeatable(point):
            point.problem.ledger.warn_once(
                "unrepeatable",
                "the closure gives different values at the same parameters within one step, so no step can be tested. "
                "Draw batches, and random numbers from a generator of your own, outside the closure.",
            )
        self._keep(outcome, method.state)
        return outcome.point

    def _keep(self, outcome: Outcome, state: State | None = None) -> None:
        run, reached = self.run, outcome.assessment
        best = run.best
        for candidate in (self._current, reached):
            if candidate.feasible and (best is None or candidate.objective <= best.objective):
                best = candidate
        fingerprint = _fingerprint(outcome.point) if reached.verdict else run.fingerprint
        layout = self._point.layout
        run = replace(run, layout=layout, state=state or run.state, current=reached, best=best, fingerprint=fingerprint)
        self.run = run if outcome.step is None else _recorded(run, outcome)


def advance(run: Run, problem: Problem, options: Options, known: Point | None, clock: Clock) -> Advance:
    """One step from the parameters' values. `known` is an evaluation there that is certain to be current."""
    return _transact(run, problem, options, known, clock, _Stepper.step if known is None else _Stepper.go_on)


def examine(run: Run, problem: Problem, options: Options, clock: Clock) -> Advance:
    """Assess the parameters' values without moving."""
    return _transact(run, problem, options, None, clock, _Stepper.stay)


def _transact(
    run: Run, problem: Problem, options: Options, known: Point | None, clock: Clock, work: Callable[[_Stepper], Point]
) -> Advance:
    run = replace(run, ledger=copy(run.ledger))
    problem.begin_step(run.ledger, draw=known is None)
    try:
        with problem.effects.step():
            point = known or _evaluate_start(problem, options, first=run.state is None)
            try:
                reached = work(stepper := _Stepper(run, point, options, clock))
            except NoSecondDerivativeError as error:
                run.ledger.second_order = False
                run.ledger.warn_once(
                    "second derivative",
                    f"an operation in the closure has no second derivative ({error}), "
                    "so quasi-Newton curvature is used.",
                )
                reached = work(stepper := _Stepper(run, point, options, clock))
    except OutOfTimeError:
        reached = point
    problem.load(reached.x)
    return Advance(stepper.run, reached, point.loss, point.outputs.extras)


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


def _unassessed(point: Point) -> Assessment:
    """What is known of a point from its values alone."""
    return Assessment(
        x=point.x,
        objective=point.objective,
        constraints=point.constraints,
        multipliers=torch.zeros_like(point.constraints),
        bound_forces=None,
        violation=point.violation,
        optimality=math.nan,
        feasible=False,
    )


def _reconcile(run: Run, point: Point) -> tuple[Run, bool]:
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
    return replace(run, signature=signature, state=None, current=_unassessed(point)), False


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
