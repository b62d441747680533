"""One step of a run: the evaluation at its start, the method's iteration, and a second attempt where one helps."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from ..audit.finiteness import require_finite
from ..audit.hooks import refuse_altering_hooks
from ..audit.origin import audit_origin, note_layers
from ..audit.repeatability import is_repeatable, keeps_state
from ..closure.ledger import Ledger
from ..closure.mutation import OVERWRITTEN
from ..kkt.conditions import Assessment
from ..kkt.verdicts import unrepeatable
from ..linalg.arrays import largest
from ..options import Options
from ..problem.clock import Clock, OutOfTimeError
from ..problem.derivatives import NoSecondDerivativeError
from ..problem.problem import Point, Problem
from ..problem.sparsity import NotSparseError
from ..result import Status
from ..solvers import selection
from ..solvers.handover import fallback
from ..solvers.interface import Solver, State
from ..solvers.iteration import Outcome, iterate
from .changes import fingerprint, reconcile, rests_on, unassessed
from .exchange import searched
from .regions import with_regions
from .state import Run

SUSPICIOUS_REJECTIONS = 10  # in one step
AUDITED_STEPS = frozenset(4**power for power in range(1, 16))  # ever fewer, so that they cost next to nothing
UNREPEATABLE = (
    "the closure gives different values at the same parameters within one step, so no step can be tested. "
    "If it keeps state, such as a running average or a schedule, update that between steps. "
    "Draw batches, and random numbers from a generator of your own, outside the closure."
)


class Advance(NamedTuple):
    run: Run
    point: Point  # where the step ended
    loss: Tensor  # where it began
    extras: tuple[Any, ...]


class _Stepper:
    """One step's work on a run. `run` is at all times what to keep if the time runs out."""

    def __init__(self, run: Run, point: Point, options: Options, clock: Clock) -> None:
        self.run, self._point, self._options, self._clock = run, point, options, clock
        self._stands = run.current is not None and run.current.verdict is not None  # an earlier step's verdict

    def go_on(self) -> Point:
        """Step from the evaluation at which the last step ended."""
        self.run = replace(self.run, changes=0)
        return self._move(self._resume())

    def step(self) -> Point:
        """Step from a new evaluation. A batch has no verdict that could spare the step, so it is not assessed."""
        if not self._is_next_batch():
            return self._move(self._take_up())
        if self.run.iterations.bit_count() == 1:  # a new closure looks like a new batch, so it is examined now and then
            audit_origin(self._point)
        return self._move(self._resume())

    def stay(self) -> Point:
        """Assess a new evaluation without moving."""
        solver = self._take_up()
        self._keep(outcome := searched(solver, Outcome(self._point, self._current), stay=True), solver.state)
        return outcome.point

    @property
    def _current(self) -> Assessment:
        assert self.run.current is not None
        return self.run.current

    def _is_next_batch(self) -> bool:
        run = self.run
        return self._options.stochastic and run.state is not None and run.signature == self._point.parameters.signature

    def _resume(self) -> Solver:
        assert self.run.state is not None
        return selection.resume(self.run.state, self._point, self._options)

    def _take_up(self) -> Solver:
        """Fit the run to a new evaluation, and assess it. A verdict stands for as long as what it rests on."""
        point, changed = self._point, False
        if not self._is_next_batch():
            self.run, changed = reconcile(self.run, point)
        if self.run.state is None:
            return self._start()
        solver, last = self._resume(), self._current
        if changed:
            solver.adapt(point)
        assessment = solver.assess(point)
        self._stands = self._stands and not changed
        if last.verdict and not assessment.verdict:
            if changed or not rests_on(point, self.run.fingerprint):
                return self._start()
            assessment = last
        self.run = replace(self.run, state=copy(solver.state), layout=point.layout, current=assessment)
        return solver

    def _start(self) -> Solver:
        point, self._stands = self._point, False
        self.run = replace(self.run, state=None, current=unassessed(point))
        point.problem.derivatives.clock = self._clock
        solver = selection.resume(selection.start(point, self._options), point, self._options)
        assessment = solver.assess(point)
        self.run = replace(self.run, state=copy(solver.state), current=assessment)
        return solver

    def _move(self, solver: Solver) -> Point:
        point, options = self._point, self._options
        point.problem.derivatives.clock = self._clock
        outcome = Outcome(point, self._current)
        if not self._current.verdict:
            outcome = iterate(solver, point)
        outcome = outcome if self._stands else searched(solver, outcome)
        while not self._stands and (successor := fallback(solver.state, outcome.assessment, outcome.point, options)):
            solver = selection.resume(successor, outcome.point, options)
            if outcome.step is None:
                outcome = searched(solver, iterate(solver, outcome.point)._replace(rejected=outcome.rejected))
            else:
                outcome = outcome._replace(assessment=replace(outcome.assessment, verdict=None))
        if outcome.rejected >= SUSPICIOUS_REJECTIONS or point.problem.derivatives.connected is False:
            audit_origin(point)
        # A search may have moved the points of a for_all since `point`. A batch's step may not have been evaluated.
        if outcome.rejected >= SUSPICIOUS_REJECTIONS and not is_repeatable(
            point if options.stochastic else outcome.point
        ):
            point.problem.warn_once("unrepeatable", UNREPEATABLE)
        if not (options.stochastic or self._stands):
            outcome = self._verified(outcome)
        self._keep(outcome, solver.state)
        return outcome.point

    def _verified(self, outcome: Outcome) -> Outcome:
        """`solve` never calls the closure twice at one point, so that is done now and then, and before a verdict."""
        point, verdict, history = outcome.point, outcome.assessment.verdict, self.run.history
        final = verdict is not None and verdict.status is not Status.STALLED
        if not (final or self.run.iterations in AUDITED_STEPS):
            return outcome
        refuse_altering_hooks(point)
        if not keeps_state(point, history[0].objective if history else self._point.objective):
            return outcome
        point.problem.warn_once("unrepeatable", UNREPEATABLE)
        return outcome._replace(assessment=unrepeatable(outcome.assessment)) if final else outcome

    def _keep(self, outcome: Outcome, state: State | None) -> None:
        run, reached = self.run, outcome.assessment
        if reached.verdict and reached is not self._current:
            reached = _explained(reached, run.ledger)
        best = run.best
        for candidate in (reached,) if outcome.point.outputs.regions else (self._current, reached):
            if candidate.feasible and (best is None or candidate.objective <= best.objective):
                best = candidate
        marks = fingerprint(outcome.point) if reached.verdict else run.fingerprint
        run = replace(run, layout=self._point.layout, state=state, current=reached, best=best, fingerprint=marks)
        run = with_regions(run, outcome.point)
        self.run = run if outcome.step is None else run.recorded(outcome, self._clock.seconds)


Work = Callable[[_Stepper], Point]


def advance(run: Run, problem: Problem, options: Options, known: Point | None, clock: Clock) -> Advance:
    """One step from the parameters' values. `known` is an evaluation there that is certain to be current."""
    return _transact(run, problem, options, known, clock, _Stepper.step)


def examine(run: Run, problem: Problem, options: Options, known: Point | None, clock: Clock) -> Advance:
    """Assess the parameters' values without moving, from a new evaluation whatever is `known`."""
    return _transact(run, problem, options, None, clock, _Stepper.stay)


def _transact(run: Run, problem: Problem, options: Options, known: Point | None, clock: Clock, work: Work) -> Advance:
    """If the fused kernels lack a derivative that the step needs, it is begun again on the plain ones."""
    ledger, origin = run.ledger.copy(), problem.loaded
    run = replace(run, ledger=ledger)
    try:
        return _attempt(run, problem, options, known, clock, work if known is None else _Stepper.go_on)
    except RuntimeError as error:
        if "overwritten" in ledger.notices.warned and "inplace operation" in str(error):
            raise RuntimeError(OVERWRITTEN) from error
        if not problem.derivatives.wants_plain_kernels(error):
            raise
        problem.effects.give_up_fused_kernels(error)
    problem.load(origin)
    return _attempt(run, problem, options, None, clock, work)


def _attempt(run: Run, problem: Problem, options: Options, known: Point | None, clock: Clock, work: Work) -> Advance:
    ledger = run.ledger
    problem.begin_step(ledger, draw=known is None)
    try:
        with problem.effects.step():
            point = known or _evaluate_start(run, problem, options)
            try:
                reached = work(stepper := _Stepper(run, point, options, clock))
            except NotSparseError:
                ledger.attempts.note("sparse")
                reached = work(stepper := _Stepper(run, point, options, clock))
            except NoSecondDerivativeError as error:
                ledger.support.withdraw("second_order")
                ledger.notices.warn_once(
                    "second derivative",
                    f"an operation in the closure has no second derivative ({error}), "
                    "so quasi-Newton or Gauss-Newton curvature is used.",
                )
                reached = work(stepper := _Stepper(run, point, options, clock))
    except OutOfTimeError:
        reached = point
    else:
        if not problem.derivatives.twice:
            problem.effects.allow_fused_kernels()
    problem.load(reached.x)
    return Advance(stepper.run, reached, point.loss, point.outputs.extras)


def _evaluate_start(run: Run, problem: Problem, options: Options) -> Point:
    parameters, x, last = problem.parameters, problem.loaded, run.current
    if not problem.ranks.agree(x):  # as DistributedDataParallel does at first, so that differently seeded ranks agree
        x, own = problem.ranks.first(x), x
        if last is not None and problem.ranks.any(largest(x - own) > math.sqrt(parameters.eps) * largest(x)):
            run.ledger.notices.warn_once(
                "ranks apart", "the ranks' parameters differed by more than rounding, so all took the first rank's."
            )
    if options.method != "paper":
        x = parameters.move_inside(x, from_boundary=False)
    point = problem.evaluate_start(x, None if last is None or options.stochastic else (last.x, last.constraints))
    if not options.stochastic:
        note_layers(point)
    if run.state is None and parameters.bounds is not None and options.method != "paper":
        audit_origin(point)  # before a backward pass can fail on it
        weights = point.constraints.new_ones(point.layout.size)
        if not (point.finite and point.gradient(weights).isfinite().all()):  # such as log or sqrt on a bound at 0
            point = problem.evaluate_start(parameters.move_inside(x, from_boundary=True))
    resumed = options.stochastic and run.signature == parameters.signature
    if resumed and last is not None and not math.isfinite(point.objective) and x.isfinite().all():
        point = problem.evaluate_start(last.x)  # a step that was not tested may have left the closure's domain
    require_finite(point, allow_missing_rows=options.stochastic)
    return point


def _explained(assessment: Assessment, ledger: Ledger) -> Assessment:
    """Add to a stall what the run knows of its cause."""
    assert assessment.verdict is not None
    status, message = assessment.verdict
    if status is Status.STALLED and "overwritten" in ledger.notices.warned:
        message += f" Here {OVERWRITTEN}"
    if status is Status.STALLED and ledger.notices.domain_error:
        message += (
            " The closure raised at trial points, which were rejected: keep it within its domain by bounds or "
            f"another parametrization. The last error was {ledger.notices.domain_error}"
        )
    return assessment.ending(status, message)
