"""The safeguarded method on a large problem.

An exact null space costs a Jacobian row per constraint and, on networks, forces short steps along a curved
manifold. So the tangential step treats all constraints as the paper treats inequalities: by multipliers and a
penalty inside the model. The penalty is kept as low as the multipliers' convergence allows, and normal steps
restore feasibility whenever the tangential steps have earned them.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...linalg.arrays import largest, norm
from ...linalg.kronecker import Whitening
from ...linalg.krylov import negative_curvature
from ...linalg.secants import Secants
from ...options import WORKING_VECTORS, Options
from ...problem.audit import audit_flat_rows, undifferentiable_start
from ...problem.problem import Point
from ..escape import Jump, escape
from ..iteration import Method, Step
from ..termination import SINGULAR, Assessment, Scales, Tolerances, infeasible, kkt_test, stalled, unbounded
from . import penalty
from .gauss_newton import GaussNewton, approximation, jacobian_is_cheap
from .models import Model, Newton, QuasiNewton
from .multipliers import balancing_multipliers
from .restoration import PASS_SHARE, restore
from .scales import measured, row_lengths, row_sizes
from .state import MatrixFreeState, Phase, Window
from .tangential import TangentialStep, tangential_step

# The first penalty, against what the objective may gain. From far outside, a low one would let the objective
# settle in a region that suits only itself, so there it starts high and stays so until the run has arrived.
FIRST_PENALTY, FIRST_PENALTY_FAR = 0.1, 3.0
FAR, ARRIVED = 0.5, 0.02
FIRST_PENALTY_WARM = 30.0  # near a solution, where a low one would only let the point drift away
PAIRS, PAIRS_BEYOND_CACHE, CACHE_SIZE = 36, 6, 10**5  # long vectors make each pair and sample cost bandwidth
PATIENCE = {"quasi-newton": 50, "gauss-newton": 12, "exact": 8}  # steps lost in rounding
STAGNANT_WINDOWS = 3  # in which the penalty rose as fast as it can and the violation stayed
RECOVERIES = 6  # in a row without a better KKT error
SLOW = 5e-4  # of the objective: a window that gains less hands over to exact curvature
PHASE_GAIN = 0.3  # the share of the KKT error that a phase may leave without counting as slow
STATIONARY = 1e-3
CURVATURE_SEARCH = 50  # products spent on looking for a way off a saddle of the violation


class MatrixFree(Method):
    state: MatrixFreeState

    def __init__(self, options: Options, state: MatrixFreeState) -> None:
        self.options, self.state = options, state
        self._model: Model | None = None
        self._jump: Jump | None = None
        self._trials = 0

    @staticmethod
    def start(point: Point, options: Options, curvature: str) -> MatrixFreeState:
        gradient, lengths = point.gradient(), row_lengths(point)
        if not math.isfinite(largest(gradient) + largest(lengths)):
            raise undifferentiable_start(point)
        audit_flat_rows(point, lengths == 0)
        sizes, extent = row_sizes(point, lengths), max(1.0, norm(point.x))
        distances = point.layout.violations(point.constraints) / sizes
        distance = norm(distances)
        # How far the start is from feasibility: the length of the Cauchy step on the violation.
        far = distance > 0 and distance**2 > FAR * norm(point.gradient(distances / sizes, objective=False))
        stakes = norm(gradient) * extent or abs(point.objective) or 1.0  # what the objective may gain
        multipliers = None if far else balancing_multipliers(point, sizes)
        cold = 1.0 if curvature == "gauss-newton" else FIRST_PENALTY_FAR if far else FIRST_PENALTY
        pairs = PAIRS if len(point.x) <= CACHE_SIZE else PAIRS_BEYOND_CACHE
        return MatrixFreeState(
            curvature=curvature,
            penalty=(cold if multipliers is None else FIRST_PENALTY_WARM) * stakes / max(1.0, distance**2),
            arrival=ARRIVED * distance if far else math.inf,
            multipliers=torch.zeros_like(point.constraints) if multipliers is None else multipliers,
            sizes=sizes,
            violation_cap=2 * max(distance, extent),
            scales=Scales(largest(gradient), largest(gradient), 0.0, sizes, torch.zeros_like(sizes)),
            first_objective=point.objective,
            pull=norm(gradient),
            secants=Secants.empty(min(pairs, (options.max_vectors - WORKING_VECTORS) // 2 - 1), point.x),
            whitening=Whitening.for_tensors(point.parameters.tensors),
        )

    def adapt(self, point: Point) -> None:
        """Multipliers and curvature are still the best guess. The scales must not be looser than the new problem's."""
        state, lengths = self.state, largest(self.state.gradient(point))
        state.scales = state.scales._replace(reference=min(state.scales.reference, lengths), gradient_shift=0.0)
        state.least_distance = state.least_error = state.recovery_error = math.inf
        state.stagnant_windows = state.idle_steps = state.recoveries = 0
        state.radius = max(state.radius, 1e-2)

    def assess(self, point: Point) -> Assessment:
        return self._test(point, Tolerances.at(point, self.options))

    def propose(self, point: Point) -> Step | None:
        state = self.state
        if self._jump is not None:
            jump, self._jump = self._jump, None
            return jump
        stuck = state.idle_steps >= PATIENCE[state.curvature] or state.stagnant_windows >= STAGNANT_WINDOWS
        if stuck or point.parameters.lr == 0 or (self._trials and state.radius < point.eps**1.25 * norm(point.x)):
            return None
        self._model, self._trials = self._model or self._build_model(point), self._trials + 1
        return tangential_step(self._model, self._land)

    def recover(self, point: Point) -> Assessment | None:
        state, tolerances = self.state, Tolerances.at(point, self.options)
        state.scales = self._measured(point)
        assessment = self._test(point, tolerances.relaxed())
        if assessment.verdict:
            return assessment
        if not assessment.feasible and not point.parameters.has_zero_lr and self._violation_is_stationary(point):
            self._jump = escape(point, 1 / state.sizes, self._hints(point), self._land_after_jump)
            if self._jump is None:
                return infeasible(assessment, point, 1 / state.sizes)
        error = assessment.optimality if assessment.feasible else 1 + norm(state.distances(point))
        state.recoveries = 1 if error < state.recovery_error / 2 else state.recoveries + 1
        state.recovery_error = min(state.recovery_error, error)
        if state.recoveries > RECOVERIES or point.parameters.lr == 0:
            return stalled(assessment, point, tolerances)
        if self._jump is None and state.stagnant_windows < STAGNANT_WINDOWS:
            self._change_model(point, assessment)
        self._model, self._trials = None, 0
        state.radius, state.idle_steps, state.stagnant_windows = 1.0, 0, 0
        return None

    def _test(self, point: Point, tolerances: Tolerances) -> Assessment:
        state, gradient = self.state, self.state.gradient(point)
        if not math.isfinite(largest(gradient)):
            raise undifferentiable_start(point)
        multipliers, scales = state.merit(point).estimate(point.constraints), state.scales
        if tolerances.last_resort and not scales.gradient_shift:
            scales = scales._replace(gradient_shift=scales.reference)
        assessment = kkt_test(point, gradient, multipliers, scales, tolerances)
        if assessment.verdict:  # a success must rest on scales from this very point
            scales = scales if tolerances.last_resort else self._measured(point)
            assessment = kkt_test(point, gradient, multipliers, scales, tolerances)
        elif assessment.feasible and scales.gradient == 0:  # a constant objective needs no multipliers
            plain = kkt_test(point, point.gradient(), torch.zeros_like(multipliers), scales, tolerances)
            assessment = plain if plain.verdict else assessment
        if state.first_objective - point.objective > 1e6 * (abs(state.first_objective) + scales.reference) > 0:
            scales = self._measured(point)
        return unbounded(assessment, point, state.first_objective, scales, tolerances)

    def _build_model(self, point: Point) -> Model:
        state, parameters, gradient = self.state, point.parameters, self.state.gradient(point)
        blocked = parameters.blocked(point.x, gradient)
        if parameters.has_zero_lr and parameters.relative_lr is not None:
            blocked = parameters.relative_lr == 0 if blocked is None else blocked | (parameters.relative_lr == 0)
        stored = state.curvature == "gauss-newton" and jacobian_is_cheap(point)
        if state.curvature == "gauss-newton" and self.options.hessian == "auto" and not stored:
            state.curvature = "quasi-newton"
        kind = GaussNewton if stored else QuasiNewton if state.curvature == "quasi-newton" else Newton
        return kind(point, state.merit(point), gradient, None if blocked is None else ~blocked, state)

    def _land(self, step: TangentialStep, trial: Point) -> Point:
        """After an accepted step: learn its curvature, and at the end of a window update and restore."""
        state, decrease = self.state, max(step.actual(trial), 0.0)
        self._learn(step, trial)
        self._watch(step, trial)
        first_error = state.window.first_error or state.error(step.model.point)
        state.window = Window(state.window.steps + 1, state.window.decrease + decrease, first_error)
        state.pass_credit += PASS_SHARE * (2 + step.model.passes)
        state.phase = state.phase._replace(passes=state.phase.passes + 2 + step.model.passes)
        if (distance := norm(state.distances(trial))) > state.violation_cap + 1e3 * trial.eps * norm(trial.x):
            # At this penalty the merit function may be unbounded below.
            state.penalty, state.violation_cap = 10 * state.penalty, distance
            state.window, state.secants = Window(), state.secants.cleared()
            return trial

        if not penalty.window_is_over(state, trial) or penalty.fits_constraints_as_residuals(state, trial):
            return trial
        window, gain, newton = state.window, penalty.gain(state, trial), state.curvature == "exact"
        error = state.error(trial) + math.sqrt(gain * state.penalty)  # both parts of the KKT error, as forces
        closed = penalty.update_multipliers(state, trial, self._limits(trial))
        self._review(trial, error, window.decrease if closed else 0.0)
        if not closed:
            return trial
        if state.windows >= 16 and state.windows.bit_count() == 1:
            self._resize(trial)
        if state.pass_credit < 0 or (gain >= window.decrease and not newton) or not trial.layout.size:
            return trial
        if newton or window.decrease < SLOW * abs(trial.objective):  # judge the next window by the update alone
            state.window = Window(first_error=state.error(trial))
        return restore(state, trial, self._limits(trial), window.decrease / (2 * window.steps))

    def _review(self, point: Point, error: float, decrease: float) -> None:
        """At the end of a phase in which neither the KKT error nor the objective fell much, try other curvature."""
        state = self.state
        phase = state.phase = state.phase._replace(least_error=min(state.phase.least_error, error))
        if phase.passes < phase.length:
            return
        floor = 1e-4 * state.total_decrease if state.curvature == "quasi-newton" else 0.0
        slow = decrease < max(SLOW * abs(point.objective), floor)
        length = phase.length
        if slow:
            state.scales = self._measured(point)
        if phase.least_error > PHASE_GAIN * phase.first_error and (slow or state.curvature == "exact"):
            length *= 1.5
            self._switch(point)
        state.phase = Phase(length, first_error=phase.least_error)

    def _resize(self, point: Point) -> None:
        """Measure anew the rows whose gradients have changed beyond recognition since the start."""
        state = self.state
        sizes = row_sizes(point, row_lengths(point))
        drift = (sizes / state.sizes).log()
        if largest(drift - drift.mean()) > math.log(30):
            state.sizes = sizes / drift.mean().exp()
            state.least_distance, state.previous_residuals = math.inf, None
            state.violation_cap = max(state.violation_cap, 2 * norm(state.distances(point)))

    def _learn(self, step: TangentialStep, trial: Point) -> None:
        state, model = self.state, step.model
        move = step.step if trial.x is step.x else trial.x - model.point.x
        change = state.gradient(trial) - model.gradient
        if model.free is not None:
            change *= model.free
        curvature, lengths = float(move @ change), (norm(move), norm(change))
        if curvature > 100 * trial.parameters.eps * lengths[0] * lengths[1] and 1e-30 < curvature < 1e30:
            state.secants = state.secants.added(move, change, curvature)
            if len(move) <= CACHE_SIZE or not state.whitening.roots or state.window.steps % 2:
                state.whitening = state.whitening.updated(change, 1 / curvature)
        elif state.curvature == "quasi-newton":
            state.secants = state.secants.cleared()

    def _watch(self, step: TangentialStep, trial: Point) -> None:
        state, resolved = self.state, step.predicted > step.noise
        if resolved:
            state.idle_steps, state.least_error = 0, math.inf
        else:
            error = state.error(trial)
            better = error < 0.9 * state.least_error
            state.idle_steps, state.least_error = (0, error) if better else (state.idle_steps + 1, state.least_error)

    def _switch(self, point: Point) -> None:
        """Between exact curvature and the approximation that suits the problem."""
        if self.options.hessian == "auto" and point.problem.ledger.second_order:
            self.state.curvature = approximation(point) if self.state.curvature == "exact" else "exact"

    def _change_model(self, point: Point, assessment: Assessment) -> None:
        """The merit function cannot be lowered from here: update it, and try other curvature."""
        state = self.state
        self._switch(point)
        if state.recoveries % 2 == 0:
            state.secants = state.secants.cleared()
        state.multipliers, state.window = assessment.multipliers, Window()
        state.penalty *= 1 / penalty.LARGEST_RISE if assessment.feasible else penalty.LARGEST_RISE

    def _measured(self, point: Point) -> Scales:
        exact = self.options.hessian != "quasi-newton" and point.problem.ledger.second_order
        scales = measured(point, self.state.scales, self.state.multipliers if exact else None)
        if self.state.windows < 3:  # a run that began at the solution has no gradient to compare with
            return scales
        return scales._replace(gradient_shift=min(scales.gradient_shift, SINGULAR * scales.reference))

    def _limits(self, point: Point) -> Tensor:
        return Tolerances.at(point, self.options).limits(self.state.scales)

    def _violation_is_stationary(self, point: Point) -> bool:
        distances = self.state.distances(point)
        gradient = point.gradient(distances / self.state.sizes, objective=False)
        blocked = point.parameters.blocked(point.x, gradient)
        slope, distance = norm(gradient if blocked is None else gradient * ~blocked), norm(distances)
        return slope <= STATIONARY * distance * min(1.0, distance / max(1.0, norm(point.x)) + 1e-2)

    def _hints(self, point: Point) -> list[Tensor]:
        if not point.problem.ledger.second_order:
            return []
        violations, weights = point.layout.violations(point.constraints), self.state.sizes**-2
        product = point.hessian(weights * violations, weights * (violations != 0), objective=False)
        direction = negative_curvature(product, point.parameters.noise(0), CURVATURE_SEARCH)
        return [] if direction is None else [direction]

    def _land_after_jump(self, trial: Point) -> Point | None:
        """Start afresh, with a penalty that keeps the objective from pulling the point back."""
        if not math.isfinite(largest(row_lengths(trial)) + largest(trial.gradient())):
            return None
        state, fresh = self.state, self.start(trial, self.options, self.state.curvature)
        state.sizes, state.multipliers, state.scales = fresh.sizes, fresh.multipliers, fresh.scales
        state.penalty, state.secants = fresh.penalty * 10.0 ** (1 + state.recoveries), fresh.secants
        state.violation_cap, state.least_distance, state.previous_residuals = fresh.violation_cap, math.inf, None
        return trial
