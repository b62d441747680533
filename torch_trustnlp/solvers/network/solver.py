"""The composite step on a network: a tangential step on the merit function, normal steps back, and the merit test."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from ...kkt.conditions import Assessment, Tolerances
from ...kkt.entrywise import Extremes
from ...linalg.arrays import Array, largest, norm, to_host_together
from ...options import Options
from ...problem.problem import Point
from ..interface import EvaluatedStep, Solver, Step
from ..radius import UnchangedRule
from ..shared.escape import forget_jumps
from ..shared.merit import reduction_ratio
from . import fitting, recovery
from .descent import Builder, Descended, descend
from .gauss_newton import gauss_newton
from .jacobians import Jacobians, suits_fit
from .kinks import is_true, narrowed, rounded
from .metric import Metric
from .models import GaussNewtonProducts, Newton, QuasiNewton
from .penalty import LARGEST_CHANGE, Account, next_penalty
from .progress import Progress
from .restoration import Restoration
from .state import FIRST_RADIUS, NetworkState, Pace

MOVES = {"quasi-newton": 15, "gauss-newton": 5, "exact": 3}  # in a round
MOVES_PER_PASS, MOST_ROUNDS = 1.5, 4  # a move takes two passes, so that normal steps take a quarter of all
WARM_UP = 0.25, 0.5, 1.0  # of a high first penalty, each for a third of the first round
DEBT = 0.02  # of the objective: dear normal steps wait until feasibility would add no more to it
RUNAWAY = 2.0  # times the size of x: this far from feasibility the merit function may be unbounded
RETREAT = LARGEST_CHANGE**2  # times the penalty, after a step from whose end there is no way back
SPENT = 0.3  # of the objective. Moves that switch a network off leave less, and those that let it learn leave more
TIE = 1e3  # roundings: a move of exactly the radius may end on that limit, and has not passed it
CLOSER = 0.9  # a step that leaves less than this share of the distance to feasibility has come closer
SUBSTANTIAL = 3.0  # times the penalty term: a swing of the multipliers about a violated point gains less
GROWN = 2.0  # times the length of x when the rows' rounding was last measured
REOPENED = 1e-2  # the least radius for a changed closure: the last one may have shrunk to rounding


class NetworkSolver(Solver):
    state: NetworkState
    radius_rule = UnchangedRule()  # the moves keep the radius, and a rejection raises the penalty
    _metric: Metric | None = None  # this step's copy
    _working: Point | None = None  # where a rejected attempt ended
    _jump: Step | None = None

    start = staticmethod(NetworkState.start)

    @staticmethod
    def after(point: Point, options: Options, reference: float, extremes: Extremes) -> NetworkState:
        """The start where exact steps have stalled, with the scales of the run so far."""
        state = NetworkState.start(point, options, "quasi-newton")
        scales = state.kkt.scales._replace(reference=reference)
        return replace(state, kkt=replace(state.kkt, scales=scales, extremes=extremes))

    def propose(self, point: Point) -> Step | None:
        state, jump, self._jump = self.state, self._jump, None
        if jump is not None or state.progress.is_stuck or point.parameters.lr == 0:
            return jump
        normal, first = state.restoration(point, self.options), state.is_new

        if (moved := self._tangential(point, normal)) is None:  # Step 2b
            return self._retreat(point)
        if (step := self._fit(point, moved, normal)) is not None:
            return step
        if norm(moved.point.x) > GROWN * state.kkt.extent:
            state.kkt = state.kkt.with_rounding_at(moved.point)
            normal = state.restoration(point, self.options)

        restored, passes = self._normal(point, moved, normal)  # Step 2a
        if first and passes and self._is_switched_off(point, moved.point, restored, normal):
            return self._retreat(point, passes, RETREAT**2)
        if restored is None:
            return self._retreat(point, passes)

        end, account = self._merit_test(point, moved, restored, normal, passes)  # Step 5
        step = self._step(point, end, account.ratio, settled=account.gain <= account.noise)
        previous, residuals = state.pace.residuals, state.update_multipliers(moved.point)  # Step 4
        penalty = next_penalty(state.penalty, residuals, previous, account, step.length * point.parameters.lr)  # Step 7
        if penalty < state.penalty or (abs(residuals) * state.sizes > normal.bearable).any():
            state.penalty = penalty

        state.samples, state.pace = normal.samples, state.pace._replace(passes=passes)
        state.progress = state.progress.after(passes, gained=account.gained)
        if not normal.holds(end) and fitting.is_forced(state, end, moved.trace):
            state.progress = state.progress.given_up()
        if account.ratio >= 0 and state.has_stale_sizes(point, end):
            state.measure_sizes(end.recorded())
        self._working = moved.point if account.ratio < 0 else None
        return step

    def _tangential(self, point: Point, normal: Restoration) -> Descended | None:
        """With rounded kinks for as long as the true merit function falls with them. None if the moves run away."""
        state, (build, moves) = self.state, self._model(point)
        merit, working, self._working = state.merit(point), self._working, None
        start = point if working is None or not merit(working) < merit(point) else working
        while build is QuasiNewton and (found := rounded(start, state.width, merit)) is not None:
            near, width, bias = found
            if (moved := self._rounds(near, near, build, moves, normal)) is None:
                return None
            moved.point.release()
            merit, end = state.merit(point), point.moved_to(moved.point.x)
            state.width = narrowed(width, moved, gain := merit(start) - merit(end), bias)
            if is_true(moved, gain):
                return moved._replace(point=end, whole=merit(point) - merit(end))
        state.width = 0.0
        return self._rounds(point, start, build, moves, normal)

    def _rounds(self, point: Point, start: Point, build: Builder, moves: int, normal: Restoration) -> Descended | None:
        """Rounds of moves with new multipliers in between, until they outweigh the normal steps.

        `gain` is that of the last round, and the state holds that round's merit function.
        """
        state, counts, made = self.state, point.counts, 0
        metric = self._metric = self._metric or state.metric.opened()
        far = RUNAWAY * max(1.0, normal.distance(point), normal.extent) * (1 + TIE * point.eps)
        rounds = round(MOVES_PER_PASS * state.pace.passes / moves) if build is QuasiNewton else 1
        shares = (1.0,) * min(MOST_ROUNDS, max(1, rounds))
        if build is QuasiNewton and self._needs_warm_up(point, normal):
            shares, moves = WARM_UP, math.ceil(moves / len(WARM_UP))
        for count, share in enumerate(shares, 1):
            products, merit = counts.hessian_products, state.merit(point, share)
            moved = descend(start, merit, build, metric, state.radius, moves, lambda p: normal.distance(p) > far, point)
            work, state.radius = moved.moves + counts.hessian_products - products, moved.radius
            state.progress, made = state.progress._replace(work=state.progress.work + work), made + moved.moves
            if normal.distance(moved.point) > far:
                return None
            if share == 1 and (moved.solved or count == len(shares)):
                break
            start = moved.point
            if share == 1:
                state.update_multipliers(start)
        return moved._replace(moves=made, whole=merit(point) - merit(start) + moved.gain)

    def _needs_warm_up(self, point: Point, normal: Restoration) -> bool:
        """Whether the rows outweigh the objective of a network that has yet to learn it.

        Many rows can be met in several ways, as a floor on confidence can by any answer. They would choose at random,
        and saturate there.
        """
        state = self.state
        outweighed = state.is_new and state.penalty * normal.distance(point) ** 2 > abs(point.objective)
        return outweighed and point.layered and not suits_fit(point, state.curvature)

    def _normal(self, point: Point, moved: Descended, normal: Restoration) -> tuple[Point | None, int]:
        """The end of the normal steps, or None if they find no way back, and the passes that they took."""
        state, loose, counts = self.state, moved.point, point.counts
        merit, spent = state.merit(point), counts.passes
        if not normal.holds(point) and self._is_premature(moved, normal):
            return loose, 0
        merit.forget(point, loose)  # the rows need the room, and the multipliers are about to change
        if state.metric.is_long and point is not loose:  # they need its graph's too, which is worth one evaluation
            point.release()
        held = normal.holds(point)
        ceiling = merit(loose) + moved.whole + merit.noise(point) if held else fitting.ceiling(state, loose)
        inverse = None if state.metric.is_long else moved.inverse
        end = normal.restore(loose, inverse, state.multipliers, lambda p: merit(p) > ceiling)
        end = end if held or merit(end) <= ceiling else loose.recorded()
        point.recorded()  # also where it is `loose`, after no move
        lost = normal.distance(end) > max(CLOSER * normal.distance(loose), RUNAWAY * normal.distance(point))
        return None if lost and not normal.holds(end) else end, counts.passes - spent

    def _is_premature(self, moved: Descended, normal: Restoration) -> bool:
        """Dear normal steps wait until the multipliers have done most of the work, or are stuck."""
        state, loose = self.state, moved.point
        debt = state.merit(loose).debt(loose)
        worth = DEBT * max(abs(loose.objective), DEBT * abs(state.kkt.first_objective - loose.objective))
        return not normal.is_cheap(loose) and debt > worth and not state.progress.futile

    def _is_switched_off(self, point: Point, loose: Point, end: Point | None, normal: Restoration) -> bool:
        """Whether the first moves have spent the objective, and left the normal steps no way to the rows.

        So ends a network whose objective only regularises it, as for sparse codes or smoothness. So does one that fits
        its data under rows that cannot be met, which is why later attempts are let through.
        """
        spent = 0 <= loose.objective < SPENT * point.objective and self.state.curvature == "quasi-newton"
        return point.layered and spent and not normal.holds(point) and (end is None or not normal.holds(end))

    def _merit_test(
        self, point: Point, moved: Descended, end: Point, normal: Restoration, passes: int
    ) -> tuple[Point, Account]:
        """From a feasible point, a step must end feasible and keep some of its gain. From another, come closer."""
        state, loose, gain, merit = self.state, moved.point, moved.whole, self.state.merit(point)
        held, noise = normal.holds(end), merit.noise(point)
        loss = merit(end) - merit(loose) if held else math.inf
        kept = end if held else loose
        gap = abs(kept.objective - merit(kept))
        if normal.holds(point):
            ratio = reduction_ratio(gain - loss, gain, noise)
            return end, Account(gain, moved.gain, loss, noise, ratio, ratio > 0 and gain > noise, gap)
        before, after = normal.distance(point), normal.distance(loose)
        gained = held or after < CLOSER * before or moved.gain > SUBSTANTIAL * state.penalty * before**2
        harmless = passes > 0 and state.curvature == "gauss-newton"  # its moves are as fast under any penalty
        loss = loss if held or harmless or not gained else 0.0
        ratio = 1.0 if held or after < before else -math.inf
        return kept, Account(gain, moved.gain, loss, noise, ratio, gained, gap)

    def _fit(self, point: Point, moved: Descended, normal: Restoration) -> EvaluatedStep | None:
        """The tangential step as it is, if it is part of a fit."""
        state = self.state
        gaining = fitting.is_gaining(state, point, moved)
        if not (gaining or fitting.is_over(state, moved.point, normal, self.options)):
            return None
        merit = state.merit(point)  # before the penalty changes
        if gaining and moved.trace is not None:
            fitting.rebalance(state, moved.point, moved.trace)
        state.progress = state.progress.after(0, gained=moved.whole > fitting.FITTED * abs(merit(point)))
        return self._step(point, moved.point, 1.0, settled=moved.whole <= merit.noise(point))

    def _retreat(self, point: Point, passes: int = 0, factor: float = RETREAT) -> EvaluatedStep:
        """Reject a tangential step from whose end there is no way back. Nothing that was learnt there is kept."""
        state = self.state
        state.penalty, state.progress = factor * state.penalty, state.progress.after(passes, gained=False)
        state.radius = min(state.radius, FIRST_RADIUS)
        assert self._metric is not None
        self._metric.forget()
        return EvaluatedStep(point.x, 0.0, point, -math.inf, self._land)

    def _step(self, point: Point, end: Point, ratio: float, *, settled: bool) -> EvaluatedStep:
        state, step = self.state, end.x - point.x
        figures = point.parameters.length(step), state.kkt.is_short(point.x, step, Tolerances.at(point, self.options))
        length, short = map(float, to_host_together(*figures))
        state.pace = state.pace._replace(settled=settled or bool(short))
        return EvaluatedStep(end.x, length, end, ratio if length else -math.inf, self._land)

    def _land(self, trial: Point) -> Point | None:
        if not math.isfinite(largest(self.state.merit(trial).gradient(trial))):
            return None
        self._working = None
        return trial.recorded()

    def _model(self, point: Point) -> tuple[Builder, int]:
        """The kind of model, and how many moves it makes."""
        state = self.state
        if state.curvature == "gauss-newton":
            if (source := Jacobians.at(point, state.jacobians)) is not None:
                state.jacobians = source.samples
                return partial(gauss_newton, source), MOVES[state.curvature]
            if self.options.hessian == "auto":
                state.curvature = "quasi-newton"
        kinds = {"quasi-newton": QuasiNewton, "exact": Newton, "gauss-newton": GaussNewtonProducts}
        return kinds[state.curvature], MOVES[state.curvature]

    def assess(self, point: Point) -> Assessment:
        state, options = self.state, self.options
        assessment, scales = state.test(point, Tolerances.at(point, options))
        if self._metric is not None:  # at the end of a step, so that a second look at the same point changes nothing
            state.metric = self._metric
            if point.layered:
                state.kkt = state.kkt.with_gradient_of(scales)
            if state.is_usable(point, assessment, options):
                final = state.curvature == "exact" or not recovery.may_switch(point, options)
                state.progress = state.progress.reviewed(assessment, state.kkt.first_objective, options, final=final)
        return assessment

    def recover(self, point: Point) -> Assessment | None:
        former = self.state.curvature
        if isinstance(found := recovery.recover(self.state, point, self.options, self._land_after_jump), Assessment):
            return found
        if self._metric is not None and not (former != "exact" == self.state.curvature):  # products need a good metric
            self._metric.forget()
        self._jump, self._working = found, None
        return None

    def _land_after_jump(self, trial: Point) -> Point | None:
        if not math.isfinite(largest(trial.gradient(trial.constraints.new_ones(trial.layout.size)))):
            return None
        recovery.start_afresh(self.state, trial, self.options)
        self._metric = self._working = None
        return trial

    def adapt(self, point: Point) -> None:
        """Multipliers and curvature are still the best guess. The scales must not be looser than the new problem's."""
        state = self.state
        state.kkt = state.kkt.tightened(point, state.merit(point).gradient(point))
        state.progress, state.pace, state.radius = Progress(), Pace(state.pace.passes), max(state.radius, REOPENED)
        state.origin = None
        forget_jumps(point.problem.ledger)

    def exchange(self, point: Point, rows: Array) -> None:
        """The rows of a block have about one size, so nothing need be measured again."""

    def mended(self, point: Point, *, asked: bool) -> Point | None:
        state = self.state
        if not (asked or state.progress.is_stuck) or (normal := state.restoration(point, self.options)).holds(point):
            return None
        restored = normal.restore(point, None, 0 * state.multipliers, lambda _: False)
        return restored.recorded() if normal.holds(restored) else None
