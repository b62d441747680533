"""The composite step on a network: a tangential step on the merit function, normal steps back, and the merit test."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor
from torch.linalg import vector_norm

from ...audit.repeatability import is_repeatable
from ...kkt.conditions import FEASIBILITY, Assessment, Tolerances
from ...kkt.entrywise import Extremes
from ...kkt.probes import row_sizes
from ...kkt.products import ProductTest
from ...kkt.verdicts import infeasible, stalled, stopped_improving
from ...linalg.arrays import Array, largest, norm, to_host, to_host_together, upload
from ...options import WORKING_VECTORS, Options
from ...problem.problem import Point
from ...problem.residuals import Residuals
from ...problem.sample_rows import find_samples
from ..interface import EvaluatedStep, Solver, Step
from ..radius import UnchangedRule
from ..shared.escape import curvature_hints, dislodge, escape, forget_jumps, jump, search
from ..shared.merit import Merit, reduction_ratio
from .descent import Builder, Descended, PointMerit, descend
from .gauss_newton import gauss_newton
from .jacobians import FEW_EQUALITIES, Jacobians, Samples, approximation
from .metric import LONG, Metric
from .models import GaussNewtonProducts, Newton, QuasiNewton
from .penalty import LARGEST_CHANGE, Account, balanced, factor, first_penalty
from .progress import Progress
from .restoration import PULLED_INEQUALITIES, Restoration

MOVES = {"quasi-newton": 15, "gauss-newton": 5, "exact": 3}  # in a tangential step, at least
MOVES_PER_PASS, MOST_ROUNDS = 1.5, 4  # cheap moves go on until the normal steps take a quarter of the passes
STAGNANT = 0.9
FITTED = 0.002  # a step that gains this share of the merit function ends the fit of the rows as residuals
SUBSTANTIAL = 3.0  # times the penalty term: a swing of the multipliers about a violated point gains less
DEBT = 0.02  # of the objective, for what feasibility will add to it
RUNAWAY = 2.0  # times the size of x: this far from feasibility the merit function may be unbounded
GROWN = 2.0  # times its length when the rows' rounding was last measured
BEARABLE_SIZE = 10.0


class Pace(NamedTuple):
    """What the last step found."""

    passes: int = 0  # that its normal steps took
    residuals: Array | None = None  # of feasibility and complementarity before them, as distances
    settled: bool = False  # whether it all but stayed where it was


@dataclass(kw_only=True)
class NetworkState:
    """Row i has the penalty `penalty / sizes[i]²`, so that rows are measured as distances."""

    route: ClassVar[str] = "matrix-free"
    curvature: str
    radius: float = 1.0
    penalty: float
    multipliers: Array
    sizes: Array
    samples: Array | None  # of each row, where the rows are per sample
    metric: Metric
    kkt: ProductTest
    pace: Pace = field(default_factory=Pace)
    progress: Progress
    origin: Tensor | None  # the start, until a second attempt has been made from it
    jacobians: Samples = ()  # how Gauss-Newton moves take their rows


class NetworkSolver(Solver):
    state: NetworkState
    radius_rule = UnchangedRule()  # the moves keep the radius, and a rejection raises the penalty
    _metric: Metric | None = None
    _working: Point | None = None  # where a rejected attempt ended
    _jump: Step | None = None

    @staticmethod
    def start(point: Point, options: Options, curvature: str) -> NetworkState:
        kkt, gradient = ProductTest.start(point)
        # A gradient may vanish by accident, as that of a divergence does at 0, so a row's slack counts too.
        violations = to_host(point.layout.violations(point.constraints))
        sizes = np.maximum(to_host(kkt.scales.sizes), violations - point.host_constraints)
        source = Jacobians.at(point, ()) if curvature == "gauss-newton" else None
        if curvature == "gauss-newton" and source is None and options.hessian == "auto":
            curvature = "quasi-newton"
        squares = (curvature == "gauss-newton" or _suits_fit(point, curvature)) and Residuals(point).count
        penalty = balanced(point, Residuals(point).probed_trace()) if squares else None
        many = point.layout.size > PULLED_INEQUALITIES and point.batchable and point.second_order
        return NetworkState(
            curvature=curvature,
            penalty=penalty or first_penalty(point, gradient, violations, sizes),
            multipliers=np.zeros(point.layout.size),
            sizes=sizes,
            samples=find_samples(point, point.outputs.constraints) if many else None,
            metric=Metric.start(point, options.max_vectors),
            kkt=kkt,
            progress=Progress(),
            origin=None if len(point.x) > LONG else point.x,
            jacobians=() if source is None else source.samples,
        )

    @staticmethod
    def after(point: Point, options: Options, reference: float, extremes: Extremes) -> NetworkState:
        """The start where exact steps have stalled, with the scales of the run so far."""
        state = NetworkSolver.start(point, options, "quasi-newton")
        scales = state.kkt.scales._replace(reference=reference)
        return replace(state, kkt=replace(state.kkt, scales=scales, extremes=extremes))

    def adapt(self, point: Point) -> None:
        """Multipliers and curvature are still the best guess. The scales must not be looser than the new problem's."""
        state = self.state
        state.kkt = state.kkt.tightened(point, self._merit(point).gradient(point))
        state.progress, state.pace, state.radius = Progress(), Pace(state.pace.passes), max(state.radius, 1e-2)
        state.origin = None
        forget_jumps(point.problem.ledger)

    def exchange(self, point: Point, rows: Array) -> None:
        """The rows of a block have about one size, so nothing need be measured again."""

    def mended(self, point: Point, *, asked: bool) -> Point | None:
        if not (asked or self.state.progress.is_stuck) or (normal := self._restoration(point)).holds(point):
            return None
        restored = normal.restore(point, None, 0 * self.state.multipliers, lambda _: False)
        return restored.recorded() if normal.holds(restored) else None

    def assess(self, point: Point) -> Assessment:
        state, assessment = self.state, self._test(point, Tolerances.at(point, self.options))
        if self._metric is not None:  # at the end of a step, so that a second look at the same point changes nothing
            state.metric = self._metric
            if self.is_usable(point, assessment):
                first, final = state.kkt.first_objective, state.curvature == "exact" or not self._may_switch(point)
                state.progress = state.progress.reviewed(assessment, first, self.options, final=final)
        return assessment

    def propose(self, point: Point) -> Step | None:
        state = self.state
        if self._jump is not None:
            step, self._jump = self._jump, None
            return step
        if state.progress.is_stuck or point.parameters.lr == 0:
            return None
        self._metric = self._metric or state.metric.opened()
        normal = self._restoration(point)
        moved = self._tangential(point, normal)
        if moved is None:
            return self._retreat(point, 0)
        if norm(moved.point.x) > GROWN * state.kkt.extent:
            state.kkt = state.kkt.with_rounding_at(moved.point)
            normal = self._restoration(point)
        return self._fitted(point, moved) or self._restored(point, moved, normal)

    def _tangential(self, point: Point, normal: Restoration) -> Descended | None:
        """Rounds of moves with new multipliers in between, until they outweigh the normal steps. None if they run away.

        `gain` is that of the last round, and the state holds that round's merit function.
        """
        state, ledger, metric = self.state, point.problem.ledger, self._metric
        assert metric is not None
        far = RUNAWAY * max(1.0, normal.distance(point), normal.extent) * (1 + 1e3 * point.eps)
        build, moves = self._model(point)
        rounds = min(MOST_ROUNDS, round(MOVES_PER_PASS * state.pace.passes / moves)) if build is QuasiNewton else 1
        merit, working, self._working = self._merit(point), self._working, None
        start = point if working is None or not merit(working) < merit(point) else working
        while True:
            products, rounds = ledger.counts.hessian_products, rounds - 1
            moved = descend(start, merit, build, metric, state.radius, moves, lambda p: normal.distance(p) > far)
            work, state.radius = moved.moves + ledger.counts.hessian_products - products, moved.radius
            state.progress = state.progress._replace(work=state.progress.work + work)
            if normal.distance(moved.point) > far:
                return None
            if rounds <= 0 or moved.solved:
                return moved._replace(whole=merit(point) - merit(start) + moved.gain)
            self._update_multipliers(moved.point, merit)
            start, merit = moved.point, self._merit(point)

    def _fitted(self, point: Point, moved: Descended) -> EvaluatedStep | None:
        """The tangential step alone, for as long as it drives the rows down together with the residuals.

        Many equalities are nearly dependent. Normal steps or multipliers would bend the network to hold them before it
        has learnt anything, and it would not recover. The fit ends for good once a step gains little, or less than
        the loss's other terms amount to: the residuals are then traded against those, and will not vanish.
        """
        state, end = self.state, moved.point
        if state.multipliers.any() or state.progress.recoveries or not _suits_fit(end, state.curvature):
            return None
        if not moved.whole > max(FITTED * abs(self._merit(point)(point)), Residuals(end).rest()):
            return None
        if moved.trace is not None:  # rows and residuals grow stiffer at their own rates as the network learns
            state.sizes = to_host(row_sizes(end, end.push))
            end.release_pushes()
            state.penalty = balanced(end, moved.trace) or state.penalty
        state.progress = state.progress.after(0, gained=True)
        return self._step(point, end, 1.0, settled=False)

    def _restored(self, point: Point, moved: Descended, normal: Restoration) -> EvaluatedStep:
        """The normal steps from the end of a tangential one, and the merit test of the two together."""
        state, ledger, loose, gain = self.state, point.problem.ledger, moved.point, moved.whole
        merit, spent = self._merit(point), ledger.counts.passes
        was_held, noise, bottom = normal.holds(point), merit.noise(point), merit(loose)
        restored, before, after = loose, normal.distance(point), normal.distance(loose)
        if attempted := was_held or not self._is_premature(loose, merit, normal):
            merit.forget(point, loose)  # the rows need the room, and the multipliers are about to change
            ceiling = bottom + gain + noise if was_held else math.inf
            inverse = None if state.metric.is_long else moved.inverse
            restored = normal.restore(loose, inverse, state.multipliers, lambda p: merit(p) > ceiling)
            point.recorded()  # it is `loose` if there was no move
        held, passes = normal.holds(restored), ledger.counts.passes - spent
        if attempted and not held and normal.distance(restored) > max(STAGNANT * after, RUNAWAY * before):
            return self._retreat(point, passes)
        loss = merit(restored) - bottom if held else math.inf
        if was_held:
            ratio = reduction_ratio(gain - loss, gain, noise)
            gained = ratio > 0 and gain > noise
        else:  # on the way to feasibility, a step need only come closer
            gained = held or after < STAGNANT * before or moved.gain > SUBSTANTIAL * state.penalty * before**2
            harmless = attempted and state.curvature == "gauss-newton"  # its moves are as fast under any penalty
            loss = loss if held or harmless or not gained else 0.0
            restored, ratio = restored if held else loose, 1.0 if held or after < before else -math.inf
        previous = state.pace.residuals
        residuals = self._update_multipliers(loose, merit)
        change = factor(state.penalty, residuals, previous, Account(gain, moved.gain, loss, noise))
        change = max(change, 1.0) if ratio < 0 else change  # a rejection never widens the region
        if change < 1 or (abs(residuals) * state.sizes > normal.bearable).any():
            state.penalty *= change
        state.samples, state.pace = normal.samples, state.pace._replace(passes=passes)
        state.progress = state.progress.after(passes, gained=gained)
        self._working = loose if ratio < 0 else None
        return self._step(point, restored, ratio, settled=gain <= noise)

    def _step(self, point: Point, end: Point, ratio: float, *, settled: bool) -> EvaluatedStep:
        state, step = self.state, end.x - point.x
        figures = point.parameters.length(step), state.kkt.is_short(point.x, step, Tolerances.at(point, self.options))
        length, short = map(float, to_host_together(*figures))
        state.pace = state.pace._replace(settled=settled or bool(short))
        return EvaluatedStep(end.x, length, end, ratio if length else -math.inf, self._land)

    def _retreat(self, point: Point, passes: int) -> EvaluatedStep:
        """Reject a tangential step from whose end there is no way back. Nothing that was learnt there is kept."""
        state = self.state
        state.penalty, state.progress = LARGEST_CHANGE**2 * state.penalty, state.progress.after(passes, gained=False)
        state.radius = min(state.radius, 1.0)
        assert self._metric is not None
        self._metric.forget()
        return EvaluatedStep(point.x, 0.0, point, -math.inf, self._land)

    def recover(self, point: Point) -> Assessment | None:
        """Try exact curvature, and a fresh metric, before the run ends."""
        state, tolerances = self.state, Tolerances.at(point, self.options)
        state.kkt = state.kkt.measured(point, state.multipliers, self.options)
        assessment = self._test(point, tolerances.relaxed())
        if assessment.verdict:
            return assessment
        if not self.is_usable(point, assessment) and not point.parameters.has_zero_lr:
            weights = upload(1 / state.sizes, point.constraints)
            if state.kkt.violation_is_stationary(point, weights):
                self._jump = escape(point, weights, curvature_hints(point, weights), self._land_after_jump)
                self._jump = self._jump or self._restart(point) or self._dislodge(point)
                if self._jump is None:
                    return infeasible(assessment, point, weights)
        switch = self._may_switch(point)
        # The hand-over may have cut short a converging model. It gets one more turn, except on a network.
        tried = state.curvature == "exact" and (point.layered or state.progress.recoveries > 1)
        if state.progress.is_slow and (tried or not switch) and self._jump is None:
            return stopped_improving(assessment, state.progress.work, tolerances)
        progress = state.progress.recovered(assessment)
        stranded = progress is None and not (self.is_usable(point, assessment) or point.parameters.has_zero_lr)
        if stranded and (step := self._dislodge(point)) is not None:
            self._jump, progress = step, Progress(state.progress.work)
        if progress is None or point.parameters.lr == 0:
            if (
                self.is_usable(point, assessment)
                and point.layered
                and not point.parameters.has_zero_lr
                and is_repeatable(point)
            ):
                return stopped_improving(assessment, state.progress.work, tolerances)
            return stalled(assessment, point, tolerances)
        if self._metric is not None and not (switch and state.curvature != "exact"):
            self._metric.forget()
        if switch:
            state.curvature = approximation(point) if state.curvature == "exact" else "exact"
        state.progress, state.radius, self._working = progress, 1.0, None
        state.penalty /= LARGEST_CHANGE**2 if assessment.feasible else 1
        return None

    def _may_switch(self, point: Point) -> bool:
        """Between exact curvature and a model of it."""
        return self.options.hessian == "auto" and point.second_order and not point.trace.proxied

    def _restart(self, point: Point) -> Step | None:
        """The objective may have led into a bad basin of the violation. The second attempt has a far higher penalty."""
        origin, self.state.origin = self.state.origin, None
        if origin is None or origin.equal(point.x):
            return None
        return jump(point, point.problem.evaluate(point.parameters.project(origin)), self._land_after_jump)

    def _dislodge(self, point: Point) -> Step | None:
        weights, typical = upload(1 / self.state.sizes, point.constraints), norm(point.x) / math.sqrt(len(point.x))
        step = dislodge(point, weights, point.x.new_full((), min(1.0, typical) or 1.0), self._land_after_jump)
        return step or search(point, weights, self._land_after_jump)

    def is_usable(self, point: Point, assessment: Assessment) -> bool:
        """A network may be unable to meet float64's limits, except by giving up its objective."""
        return assessment.feasible or (point.layered and self._restoration(point).holds(point))

    def _merit(self, point: Point) -> PointMerit:
        state = self.state
        rows = Merit(state.multipliers, state.penalty / state.sizes**2, point.layout.equalities)
        return PointMerit(rows, state.kkt.shifts)

    def _test(self, point: Point, tolerances: Tolerances) -> Assessment:
        merit = self._merit(point)
        multipliers = upload(merit.penalties(point).slopes, point.constraints)
        return self.state.kkt.test(
            point, merit.gradient(point), multipliers, tolerances, settled=self.state.pace.settled
        )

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

    def _restoration(self, point: Point) -> Restoration:
        """Nearly dependent rows may not reach float64's limits, so until they have, float32's are good enough."""
        state, size = self.state, len(point.x)
        figures = Tolerances.at(point, self.options).limits(state.kkt.scales), vector_norm(point.x)
        limits, extent = to_host_together(*figures)
        bearable = np.maximum(limits, FEASIBILITY[False] * state.sizes.clip(max=BEARABLE_SIZE))
        spare = self.options.max_vectors - WORKING_VECTORS - state.metric.vectors
        room = max(spare, point.problem.derivatives.memory_budget // (256 * size))
        strict = Restoration(state.sizes, limits, limits, state.samples, room, float(extent))
        return strict if strict.holds(point) else replace(strict, bearable=bearable)

    def _is_premature(self, loose: Point, merit: PointMerit, normal: Restoration) -> bool:
        """Normal steps that cost many passes wait until the multipliers have done most of the work, or are stuck."""
        debt = float(merit.rows.estimate(loose.host_constraints) @ normal.violations(loose))
        worth = DEBT * max(abs(loose.objective), DEBT * abs(self.state.kkt.first_objective - loose.objective))
        return not normal.is_cheap(loose) and debt > worth and not self.state.progress.futile

    def _update_multipliers(self, point: Point, merit: PointMerit) -> Array:
        """Step 4, to first order. Returns the residuals that it has seen."""
        state, values = self.state, point.host_constraints
        residuals = merit.rows.residuals(values) / state.sizes
        state.multipliers, state.pace = merit.rows.estimate(values), state.pace._replace(residuals=residuals)
        return residuals

    def _land(self, trial: Point) -> Point | None:
        if not math.isfinite(largest(self._merit(trial).gradient(trial))):
            return None
        self._working = None
        return trial.recorded()

    def _land_after_jump(self, trial: Point) -> Point | None:
        """Start afresh, with a penalty that keeps the objective from pulling the point back."""
        if not math.isfinite(largest(trial.gradient(trial.constraints.new_ones(trial.layout.size)))):
            return None
        state, fresh = self.state, self.start(trial, self.options, self.state.curvature)
        state.sizes, state.multipliers = fresh.sizes, fresh.multipliers
        state.kkt, state.pace, state.radius, self._working = fresh.kkt, fresh.pace, 1.0, None
        state.penalty, self._metric = fresh.penalty * 10.0 ** (2 + state.progress.recoveries), None
        state.metric = fresh.metric
        return trial


def _suits_fit(point: Point, curvature: str) -> bool:
    """Whether many equalities meet a loss that Gauss-Newton moves minimise, or one that has only squares."""
    if point.layout.equalities <= FEW_EQUALITIES or not point.batchable:
        return False
    residuals = Residuals(point.recorded())
    return residuals.count > 0 and (curvature == "gauss-newton" or residuals.alone)
