"""The composite step on a network: a tangential step on the merit function, normal steps back, and the merit test.

The penalty plays the part of the radius. A low one lets the tangential step cut across the curved feasible set,
which is fast, and the normal steps then give some of its gain back. So the penalty follows that share.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..linalg.arrays import Array, largest, norm, to_host, upload
from ..local.products.gauss_newton import GaussNewton, approximation, jacobian_is_cheap
from ..local.products.metric import Metric
from ..local.products.models import GaussNewtonProducts, Newton, QuasiNewton
from ..options import WORKING_VECTORS, Options
from ..problem.audit import is_repeatable
from ..problem.layers import find_samples, has_layers
from ..problem.problem import Point
from .balance import Extremes
from .descent import Builder, Descended, PointMerit, descend
from .gauge import Gauge
from .iteration import EvaluatedStep, Method, Step
from .merit import Merit, reduction_ratio
from .progress import Progress
from .radius import UnchangedRule
from .restoration import PULLED_INEQUALITIES, Restoration
from .termination import FEASIBILITY, Assessment, Tolerances, infeasible, stalled, stopped_improving

# Against what the objective may gain. From far outside, a low penalty would let the objective settle in a region
# that suits only itself: weight decay alone switches a network off for good.
FIRST_PENALTY, FIRST_PENALTY_FAR = 0.02, 1.0
FAR = 0.5  # the length of the Cauchy step on the violation
LOSS = 0.05  # the share of the tangential step's gain that feasibility should cost
LAG = 0.3  # what the new multipliers take back counts this much: they are needed anyway
LARGEST_CHANGE = 4.0  # of the penalty, in one step
FAST = 0.3  # residuals that shrink to this share in one step need no higher penalty
MOVES = {"quasi-newton": 10, "gauss-newton": 5, "exact": 3}  # in a tangential step, at least
MOVES_PER_PASS, MOST_ROUNDS = 1.5, 5  # cheap moves go on until the normal steps take a quarter of the passes
STAGNANT = 0.9
DEBT = 0.02  # of the objective, for what feasibility will add to it
RUNAWAY = 2.0  # times the size of x: this far from feasibility the merit function may be unbounded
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
    gauge: Gauge
    pace: Pace = field(default_factory=Pace)
    progress: Progress


class Network(Method):
    state: NetworkState
    radius_rule = UnchangedRule()  # the moves keep the radius, and a rejection raises the penalty

    def __init__(self, options: Options, state: NetworkState) -> None:
        self.options, self.state = options, state
        self._metric: Metric | None = None
        self._working: Point | None = None  # where a rejected attempt ended
        self._jump: Step | None = None

    @staticmethod
    def start(point: Point, options: Options, curvature: str) -> NetworkState:
        gauge, gradient = Gauge.start(point)
        # A gradient may vanish by accident, as that of a divergence does at 0, so a row's slack counts too.
        violations = to_host(point.layout.violations(point.constraints))
        sizes = np.maximum(to_host(gauge.scales.sizes), violations - point.host_constraints)
        distance = norm(violations / sizes)
        pull = (
            norm(point.gradient(upload(violations / sizes**2, point.constraints), objective=False)) if distance else 0.0
        )
        share = FIRST_PENALTY_FAR if distance**2 > FAR * pull or curvature == "gauss-newton" else FIRST_PENALTY
        stakes = norm(gradient) * max(1.0, norm(point.x)) or abs(point.objective) or 1.0
        many = point.layout.size > PULLED_INEQUALITIES and point.batchable and point.problem.ledger.second_order
        return NetworkState(
            curvature=curvature,
            penalty=share * stakes / max(1.0, distance**2),
            multipliers=np.zeros(point.layout.size),
            sizes=sizes,
            samples=find_samples(point) if many else None,
            metric=Metric.start(point, options.max_vectors),
            gauge=gauge,
            progress=Progress(),
        )

    @staticmethod
    def after(point: Point, options: Options, reference: float, extremes: Extremes) -> NetworkState:
        """The start where exact steps have stalled, with the scales of the run so far."""
        state = Network.start(point, options, "quasi-newton")
        scales = state.gauge.scales._replace(reference=reference)
        return replace(state, gauge=replace(state.gauge, scales=scales, extremes=extremes))

    def adapt(self, point: Point) -> None:
        """Multipliers and curvature are still the best guess. The scales must not be looser than the new problem's."""
        state = self.state
        state.gauge = state.gauge.tightened(point, self._merit(point).gradient(point))
        state.progress, state.pace, state.radius = Progress(), Pace(state.pace.passes), max(state.radius, 1e-2)

    def assess(self, point: Point) -> Assessment:
        state, assessment = self.state, self._test(point, Tolerances.at(point, self.options))
        if self._metric is not None:  # at the end of a step, so that a second look at the same point changes nothing
            state.metric = self._metric
            state.progress = state.progress.reviewed(assessment, state.gauge.first_objective, self.options)
        return assessment

    def propose(self, point: Point) -> Step | None:
        state = self.state
        if self._jump is not None:
            jump, self._jump = self._jump, None
            return jump
        if state.progress.is_stuck or point.parameters.lr == 0:
            return None
        self._metric = self._metric or state.metric.opened()
        normal = self._restoration(point)
        moved = self._tangential(point, normal)
        if moved is None:
            return EvaluatedStep(point.x, 0.0, point, -math.inf, self._land)
        return self._restored(point, moved, normal)

    def _tangential(self, point: Point, normal: Restoration) -> Descended | None:
        """Rounds of moves with new multipliers in between, until they outweigh the normal steps. None if they run away.

        `gain` is that of the last round, and the state holds that round's merit function.
        """
        state, ledger, metric = self.state, point.problem.ledger, self._metric
        assert metric is not None
        far = RUNAWAY * max(1.0, normal.distance(point), norm(point.x)) * (1 + 1e3 * point.eps)
        build, moves = self._model(point)
        rounds = min(MOST_ROUNDS, round(MOVES_PER_PASS * state.pace.passes / moves)) if build is QuasiNewton else 1
        merit, working, self._working = self._merit(point), self._working, None
        start = point if working is None or not merit(working) < merit(point) else working
        while True:
            products, rounds = ledger.hessian_products, rounds - 1
            moved = descend(start, merit, build, metric, state.radius, moves, lambda p: normal.distance(p) > far)
            work, state.radius = moved.moves + ledger.hessian_products - products, moved.radius
            state.progress = state.progress._replace(work=state.progress.work + work)
            if normal.distance(moved.point) > far:
                state.penalty, state.progress = LARGEST_CHANGE**2 * state.penalty, state.progress.after(0, gained=False)
                metric.forget()
                return None
            if rounds <= 0 or moved.solved:
                return moved._replace(whole=merit(point) - merit(start) + moved.gain)
            self._update_multipliers(moved.point, merit)
            start, merit = moved.point, self._merit(point)

    def _restored(self, point: Point, moved: Descended, normal: Restoration) -> EvaluatedStep:
        """The normal steps from the end of a tangential one, and the merit test of the two together."""
        state, merit, ledger, loose, gain = (
            self.state,
            self._merit(point),
            point.problem.ledger,
            moved.point,
            moved.whole,
        )
        was_held, noise, bottom, spent = normal.holds(point), merit.noise(point), merit(loose), ledger.passes
        if not was_held and self._fits_rows_as_residuals(loose, merit, gain):
            restored, ratio, gained = loose, 1.0, True
        else:
            ceiling = bottom + gain + noise if was_held else math.inf
            restored = loose
            if was_held or not self._is_premature(loose, merit, normal):
                restored = normal.restore(
                    loose,
                    None if state.metric.is_long else moved.model,
                    state.multipliers,
                    lambda p: merit(p) > ceiling,
                )
            held, before, after = normal.holds(restored), normal.distance(point), normal.distance(loose)
            loss = merit(restored) - bottom if held else math.inf
            if was_held:
                ratio = reduction_ratio(gain - loss, gain, noise)
                gained = ratio > 0 and gain > noise
            else:  # on the way to feasibility, a step need only come closer
                gained = held or after < STAGNANT * before or gain > 0.1 * state.penalty * before**2
                loss = loss if held or not gained else 0.0
                restored, ratio = restored if held else loose, 1.0 if held or after < before else -math.inf
            self._update_penalty(moved, merit, normal, loss, noise)
            self._update_multipliers(loose, merit)
            state.samples, state.pace = normal.samples, state.pace._replace(passes=ledger.passes - spent)
        state.progress, self._working = state.progress.after(ledger.passes - spent, gained=gained), None
        if ratio < 0 and (was_held or normal.distance(loose) < RUNAWAY * normal.distance(point)):
            self._working = loose
        length, tolerances = point.parameters.norm(restored.x - point.x), Tolerances.at(point, self.options)
        settled = gain <= noise or state.gauge.is_short(point.x, restored.x, tolerances)
        state.pace = state.pace._replace(settled=settled)
        return EvaluatedStep(restored.x, length, restored, ratio if length else -math.inf, self._land)

    def recover(self, point: Point) -> Assessment | None:
        """Try exact curvature, and a fresh metric, before the run ends."""
        state, tolerances = self.state, Tolerances.at(point, self.options)
        state.gauge = state.gauge.measured(point, state.multipliers, self.options)
        assessment = self._test(point, tolerances.relaxed())
        if assessment.verdict:
            return assessment
        if not assessment.feasible and not point.parameters.has_zero_lr:
            weights = upload(1 / state.sizes, point.constraints)
            if state.gauge.violation_is_stationary(point, weights):
                if (jump := state.gauge.escape(point, weights, self._land_after_jump)) is None:
                    return infeasible(assessment, point, weights)
                self._jump = jump
        switch = self.options.hessian == "auto" and point.problem.ledger.second_order and not point.trace.proxied
        if state.progress.is_slow and (state.curvature == "exact" or not switch) and self._jump is None:
            return stopped_improving(assessment, state.progress.work, tolerances)
        progress = state.progress.recovered(assessment)
        if progress is None or point.parameters.lr == 0:
            if assessment.feasible and has_layers(point) and not point.parameters.has_zero_lr and is_repeatable(point):
                return stopped_improving(assessment, state.progress.work, tolerances)
            return stalled(assessment, point, tolerances)
        if self._metric is not None and not (switch and state.curvature != "exact"):
            self._metric.forget()
        if switch:
            state.curvature = approximation(point) if state.curvature == "exact" else "exact"
        state.progress, state.radius, self._working = progress, 1.0, None
        state.penalty /= LARGEST_CHANGE**2 if assessment.feasible else 1
        return None

    def _merit(self, point: Point) -> PointMerit:
        state = self.state
        rows = Merit(state.multipliers, state.penalty / state.sizes**2, point.layout.equalities)
        return PointMerit(rows, state.gauge.shifts)

    def _test(self, point: Point, tolerances: Tolerances) -> Assessment:
        merit = self._merit(point)
        multipliers = upload(merit.penalties(point).slopes, point.constraints)
        return self.state.gauge.test(
            point, merit.gradient(point), multipliers, tolerances, settled=self.state.pace.settled
        )

    def _model(self, point: Point) -> tuple[Builder, int]:
        """The kind of model, and how many moves it makes."""
        state = self.state
        stored = state.curvature == "gauss-newton" and jacobian_is_cheap(point)
        if state.curvature == "gauss-newton" and self.options.hessian == "auto" and not stored:
            state.curvature = "quasi-newton"
        if state.curvature == "quasi-newton":
            return QuasiNewton, MOVES[state.curvature]
        kind = GaussNewton if stored else Newton if state.curvature == "exact" else GaussNewtonProducts
        return kind, MOVES[state.curvature]

    def _restoration(self, point: Point) -> Restoration:
        """Nearly dependent rows may not reach float64's limits, so until they have, float32's are good enough."""
        state, size = self.state, len(point.x)
        limits = state.gauge.limits(Tolerances.at(point, self.options))
        bearable = np.maximum(limits, FEASIBILITY[False] * state.sizes.clip(max=BEARABLE_SIZE))
        assert self._metric is not None
        spare = self.options.max_vectors - WORKING_VECTORS - self._metric.vectors
        room = max(spare, point.problem.derivatives.memory_budget // (256 * size))
        strict = Restoration(state.sizes, limits, limits, state.samples, room, norm(point.x))
        return strict if strict.holds(point) else replace(strict, bearable=bearable)

    def _fits_rows_as_residuals(self, loose: Point, merit: PointMerit, gain: float) -> bool:
        """Whether Gauss-Newton moves are still driving the rows down together with the residuals.

        Multipliers would then only tighten the rows early. The penalty rises if they are all that is left.
        """
        state, objective = self.state, abs(loose.objective)
        weight = state.penalty * norm(merit.rows.residuals(loose.host_constraints) / state.sizes) ** 2
        if state.curvature != "gauss-newton" or weight < 0.01 * objective or gain < 0.002 * max(weight, objective):
            return False
        if objective < 1e-3 * weight:
            state.penalty *= LARGEST_CHANGE
        return True

    def _is_premature(self, loose: Point, merit: PointMerit, normal: Restoration) -> bool:
        """Normal steps that cost many passes wait until the multipliers have done most of the work, or are stuck."""
        debt = float(merit.rows.estimate(loose.host_constraints) @ normal.violations(loose))
        worth = DEBT * max(abs(loose.objective), DEBT * abs(self.state.gauge.first_objective - loose.objective))
        return not normal.is_cheap(loose) and debt > worth and not self.state.progress.futile

    def _update_multipliers(self, point: Point, merit: PointMerit) -> None:
        """Step 4, to first order."""
        state = self.state
        state.multipliers = merit.rows.estimate(point.host_constraints)
        state.pace = state.pace._replace(residuals=merit.rows.residuals(point.host_constraints) / state.sizes)

    def _update_penalty(
        self, moved: Descended, merit: PointMerit, normal: Restoration, loss: float, noise: float
    ) -> None:
        """Step 7: aim at the share LOSS, which the normal steps have `lost` or the new multipliers take back.

        Residuals that do not persist from one round to the next are the jitter of an unfinished minimisation.
        A higher penalty would slow that further, without end, so they do not count.
        """
        state, residuals = self.state, merit.rows.residuals(moved.point.host_constraints)
        distances, previous = residuals / state.sizes, state.pace.residuals
        previous = distances if previous is None or not previous.any() else previous
        persisting = max(0.0, float(distances @ previous)) / (norm(previous) or 1.0)
        own, gain, whole = (
            state.penalty * norm(distances) ** 2,
            moved.gain or math.ulp(0),
            max(moved.whole, noise, 1e-300),
        )
        lost = (loss - own) / whole  # the penalty's own part of the loss is no reason for a higher one
        least, most = max(LAG * state.penalty * persisting**2 / gain, lost), max(LAG * own / gain, loss / whole)
        converging = persisting <= FAST * norm(previous) and lost <= FAST
        if least > LOSS and not converging and (abs(residuals) > normal.limits).any():
            state.penalty *= min(math.sqrt(least / LOSS), LARGEST_CHANGE)
        elif most < LOSS and moved.whole > noise:
            state.penalty *= max(math.sqrt(most / LOSS), 1 / LARGEST_CHANGE)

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
        state.sizes, state.multipliers, state.gauge, state.pace = (
            fresh.sizes,
            fresh.multipliers,
            fresh.gauge,
            fresh.pace,
        )
        state.penalty, self._metric = fresh.penalty * 10.0 ** (2 + state.progress.recoveries), None
        state.metric = fresh.metric
        return trial
