"""The safeguarded method on a large problem.

Exact null spaces cost a Jacobian row per constraint and, on networks, force short steps along a curved
manifold. So the tangential step treats all constraints as the paper treats inequalities: by multipliers and a
penalty inside the model. The penalty is kept as low as the multipliers' convergence allows, and normal steps
restore feasibility whenever the tangential steps have earned them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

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
from ..merit import NOISE, Merit, reduction_ratio
from ..termination import Assessment, Scales, Tolerances, fritz_john, infeasible, kkt_test, stalled, unbounded
from .gauss_newton import GaussNewton, jacobian_fits, jacobian_is_cheap
from .models import Model, Newton, QuasiNewton
from .normal import restore
from .scales import measured, row_lengths, row_sizes
from .state import MatrixFreeState, Window

import os
O = lambda k, d: type(d)(os.environ.get(k, d))

FIRST_PENALTY = O("RHO", 0.1)
WINDOW = {"quasi-newton": O("WIN", 10), "gauss-newton": O("GWIN", 4), "exact": 1}
PATIENCE = {"quasi-newton": 50, "gauss-newton": 12, "exact": 8}


class MatrixFree(Method):
    state: MatrixFreeState

    def __init__(self, options: Options, state: MatrixFreeState) -> None:
        self.options, self.state = options, state
        self._model: Model | None = None
        self._jump: Jump | None = None
        self._merit: tuple[tuple[Tensor, Tensor, float], Merit[Tensor]] | None = None
        self.rejections = -1

    @staticmethod
    def start(point: Point, options: Options, curvature: str) -> MatrixFreeState:
        gradient, lengths = point.gradient(), row_lengths(point)
        if not math.isfinite(largest(gradient) + largest(lengths)):
            raise undifferentiable_start(point)
        audit_flat_rows(point, lengths == 0)
        sizes, extent = row_sizes(point, lengths), max(1.0, norm(point.x))
        distance = norm(point.layout.violations(point.constraints) / sizes)
        pull = norm(gradient) * extent or abs(point.objective) or 1.0
        pairs = min((options.max_vectors - WORKING_VECTORS) // 2 - 1, O("MEM", 40) if len(point.x) <= 10**5 else O("MEMW", 10))
        return MatrixFreeState(
            curvature=curvature,
            radius=1.0,
            penalty=FIRST_PENALTY * pull / max(1.0, distance**2),
            multipliers=torch.zeros_like(point.constraints),
            sizes=sizes,
            scales=Scales(largest(gradient), largest(gradient), 0.0, sizes, torch.zeros_like(sizes)),
            first_objective=point.objective,
            violation_cap=2 * max(distance, extent),
            secants=Secants.empty(pairs, point.x),
            whitening=Whitening.for_tensors(point.parameters.tensors),
        )

    def merit(self, point: Point) -> Merit[Tensor]:
        state = self.state
        key = (state.multipliers, state.sizes, state.penalty)
        if self._merit is None or not _same(self._merit[0], key):
            self._merit = key, state.merit(point.layout.equalities)
        return self._merit[1]

    def gradient(self, point: Point) -> Tensor:
        """Of the merit function: one backward pass, however many constraints there are."""
        key = (self.state.multipliers, self.state.sizes, self.state.penalty)
        if "gradient" not in point.memo or not _same(point.memo["gradient"][0], key):
            point.memo["gradient"] = key, point.gradient(self.merit(point).estimate(point.constraints))
        gradient: Tensor = point.memo["gradient"][1]
        return gradient

    def adapt(self, point: Point) -> None:
        state = self.state
        state.scales = state.scales._replace(reference=min(state.scales.reference, largest(self.gradient(point))), gradient_shift=0.0)
        state.least_violation = state.least_error = math.inf
        state.stagnant_windows = state.idle_steps = state.recoveries = 0
        state.radius = max(state.radius, 1e-2)

    def assess(self, point: Point) -> Assessment:
        return self._test(point, Tolerances.at(point, self.options))

    def _test(self, point: Point, tolerances: Tolerances) -> Assessment:
        state, gradient = self.state, self.gradient(point)
        if not math.isfinite(largest(gradient)):
            raise undifferentiable_start(point)
        multipliers = self.merit(point).estimate(point.constraints)
        assessment = kkt_test(point, gradient, multipliers, state.scales, tolerances)
        if assessment.verdict or tolerances.last_resort:  # a success must rest on scales from this very point
            scales = measured(point, state.scales)
            assessment = kkt_test(point, gradient, multipliers, scales, tolerances)
        if assessment.feasible and not assessment.verdict and state.scales.reference == state.scales.gradient == 0:
            plain = kkt_test(point, point.gradient(), torch.zeros_like(multipliers), state.scales, tolerances)
            assessment = plain if plain.verdict else assessment
        return unbounded(assessment, point, state.first_objective, state.scales, tolerances)

    def propose(self, point: Point) -> Step | None:
        state, parameters = self.state, point.parameters
        if self._jump is not None:
            jump, self._jump = self._jump, None
            return jump
        self.rejections += 1
        if state.idle_steps >= PATIENCE[state.curvature] or state.stagnant_windows >= 4 or parameters.lr == 0:
            return None
        if self._model is None:
            self._model = self._build_model(point)
        model = self._model
        while state.radius * parameters.lr > point.eps * 1e-2 * max(norm(point.x), point.eps) if self.rejections else True:
            ray = model.ray(state.radius)
            if ray is None or not -math.inf < ray.slope < 0 or not (full := parameters.norm(ray.vector)) > 0:
                return None
            t = min(ray.reach, state.radius / full)
            x = parameters.project(point.x.add(ray.vector * t) if t != 1 else point.x + ray.vector)
            step = x - point.x
            slope = float(model.gradient @ step)
            if slope < 0:
                # Bounds and rounding bend the step. The model's curvature is kept in proportion to its slope.
                predicted = -slope * (1 + t * ray.curvature / ray.slope / 2)
                return TangentialStep(x, t * full, self, model, step, predicted)
            if not step.any():
                return None
            state.radius, self.rejections = t * full / 2, self.rejections + 1
        return None

    def _build_model(self, point: Point) -> Model:
        state, gradient = self.state, self.gradient(point)
        blocked = point.parameters.blocked(point.x, gradient)
        free = None if blocked is None else (~blocked).to(gradient.dtype)
        if point.parameters.has_zero_lr and point.parameters.relative_lr is not None:
            free = (point.parameters.relative_lr > 0) * (gradient.new_ones(()) if free is None else free)
        kind: type[Model] = Newton
        if state.curvature == "gauss-newton" and self.options.hessian == "auto" and not jacobian_is_cheap(point):
            state.curvature = "quasi-newton"
        if state.curvature == "quasi-newton":
            kind = QuasiNewton
        elif state.curvature == "gauss-newton" and jacobian_is_cheap(point):
            kind = GaussNewton
        return kind(point, self.merit(point), gradient, free, state)

    def recover(self, point: Point) -> Assessment | None:
        state, tolerances = self.state, Tolerances.at(point, self.options)
        assessment = self._test(point, tolerances.relaxed())
        state.scales = measured(point, state.scales)
        if O("V", 0): print("  recover", state.recoveries, state.idle_steps, state.stagnant_windows, f"{state.radius:.1e}", assessment.feasible, assessment.optimality)
        if assessment.verdict:
            return assessment
        stagnant = state.stagnant_windows >= 4
        state.recoveries += 1
        self._model, self.rejections = None, -1
        state.idle_steps = state.stagnant_windows = 0
        state.radius = max(state.radius, 1e-2) if stagnant else 1.0
        if not assessment.feasible and not point.parameters.has_zero_lr and self._violation_is_stationary(point):
            weights = 1 / state.sizes
            self._jump = escape(point, weights, self._hints(point), self._land)
            if self._jump is None:
                return infeasible(assessment, point, weights)
        if state.recoveries > O("REC", 8) or point.parameters.lr == 0:
            return stalled(assessment, point, tolerances)
        if stagnant or self._jump is not None:
            return None
        if state.curvature == "exact" and self.options.hessian == "auto" and state.recoveries > 2:
            state.curvature, state.smooth = "quasi-newton", False
        elif state.curvature == "quasi-newton" and self.options.hessian == "auto" and state.smooth and point.problem.ledger.second_order:
            state.curvature = "exact"
        if state.recoveries % 2 == 0:
            state.secants = state.secants.cleared()
        state.multipliers, state.window = self.merit(point).estimate(point.constraints), Window()
        if not assessment.feasible:
            state.penalty *= 8
        return None

    def _violation_is_stationary(self, point: Point) -> bool:
        distances = point.layout.violations(point.constraints) / self.state.sizes
        gradient = point.gradient(distances / self.state.sizes, objective=False)
        blocked = point.parameters.blocked(point.x, gradient)
        slope = norm(gradient if blocked is None else gradient * ~blocked)
        return slope <= 1e-3 * norm(distances) * min(1.0, norm(distances) / max(1.0, norm(point.x)) + 1e-2)

    def _hints(self, point: Point) -> list[Tensor]:
        if not point.problem.ledger.second_order:
            return []
        violations, weights = point.layout.violations(point.constraints), self.state.sizes**-2
        product = point.hessian(weights * violations, weights * (violations != 0), objective=False)
        direction = negative_curvature(product, point.parameters.noise(0), 50)
        return [] if direction is None else [direction]

    def _land(self, trial: Point) -> Point | None:
        state = self.state
        lengths = row_lengths(trial)
        if not math.isfinite(largest(lengths) + largest(trial.gradient())):
            return None
        fresh = self.start(trial, self.options, state.curvature)
        state.sizes, state.multipliers, state.scales = fresh.sizes, fresh.multipliers, fresh.scales
        state.penalty, state.secants = fresh.penalty * 10.0**state.recoveries, state.secants.cleared()
        state.least_violation = math.inf
        return trial

    def advance(self, step: TangentialStep, trial: Point) -> Point:
        state, model, point = self.state, step.model, step.model.point
        change = self.gradient(trial) - model.gradient
        self._learn(trial.x - point.x if trial.x is not step.x else step.step, change if model.free is None else change * model.free, trial)
        state.window = Window(state.window.steps + 1, state.window.decrease + max(step.actual, 0.0))
        state.pass_credit += (2 + model.passes) * O("SHARE", 0.3)
        error = norm(self.gradient(trial) if model.free is None else self.gradient(trial) * model.free)
        if step.predicted > step.noise or error < 0.9 * state.least_error:
            state.idle_steps, state.least_error = 0, error if step.predicted > step.noise else min(error, state.least_error)
        else:
            state.idle_steps += 1
        if self.rejections >= 4 and state.curvature == "exact" and self.options.hessian == "auto" and step.predicted > 1e3 * step.noise and O("KINK", 1):
            state.curvature, state.smooth = "quasi-newton", False
        merit = self.merit(trial)
        distance = norm(merit.residuals(trial.constraints) / state.sizes)
        gain = state.penalty * distance**2
        if distance > state.violation_cap:
            state.penalty, state.violation_cap = 10 * state.penalty, max(state.violation_cap, distance)
            state.window, state.secants = Window(), state.secants.cleared()
            return trial
        settled = step.interior and step.actual < O("SETTLE", 0.01) * gain
        if state.curvature == "exact":
            due = step.interior and step.actual < 10 * gain or state.window.steps >= 5 or step.interior and O("EVERY", 1)
        else:
            due = state.window.steps >= WINDOW[state.curvature] or (settled and state.window.steps >= 3)
        if due:
            self._close_window(trial, gain, distance)
        if due or state.curvature == "exact":
            return self._restored(trial, model)
        return trial

    def _learn(self, step: Tensor, change: Tensor, trial: Point) -> None:
        state = self.state
        curvature, step_length, change_length = float(step @ change), norm(step), norm(change)
        if curvature > 1e2 * trial.parameters.eps * step_length * change_length and curvature > 1e-30 and change_length < 1e15 * curvature ** 0.5:
            spare = state.secants.spare
            state.secants = state.secants.added(step, change, curvature, spare)
            state.whitening = state.whitening.updated(change, 1 / curvature)
        elif state.curvature == "quasi-newton" and O("NEG", 1):
            state.secants = state.secants.cleared()

    def _close_window(self, point: Point, gain: float, distance: float) -> None:
        state, decrease = self.state, self.state.window.decrease
        tolerances = Tolerances.at(point, self.options)
        residuals = self.merit(point).residuals(point.constraints)
        within = bool((residuals.abs() <= tolerances.limits(state.scales)).all())
        state.multipliers = self.merit(point).estimate(point.constraints)
        up, down = (O("UP", 0.5), O("DN", 0.02)) if state.curvature != "exact" else (O("NUP", 0.05), O("NDN", 1e-3))
        old = state.penalty
        if gain > up * decrease and not within:
            state.penalty *= min(O("MAXG", 8.0), max(2.0, math.sqrt(gain / (up * decrease + 1e-300))))
        elif 0 < gain < down * decrease:
            state.penalty /= 2
        if O("V", 0): print(f"  window {state.curvature} f {point.objective:.7g} v {point.violation:.1e} P {decrease:.1e} D {gain:.1e} rho {old:.1e} d {state.radius:.1e} credit {state.pass_credit:.0f} ev {point.problem.ledger.evaluations}")
        if distance < 0.8 * state.least_violation:
            state.least_violation, state.stagnant_windows, state.recoveries = distance, 0, state.recoveries * (not within) * 0 if not within else state.recoveries
        elif state.penalty > 2 * old and not within:
            state.stagnant_windows += 1
        state.total_decrease += decrease
        state.merit_credit += decrease + gain * O("GAIN", 1.0)
        state.window = Window()
        slow = decrease < max(O("SLOW", 5e-4) * abs(point.objective), 1e-4 * state.total_decrease * (state.curvature == "quasi-newton"))
        if slow and gain < 10 * decrease + 1e-300 and self.options.hessian == "auto" and state.smooth and point.problem.ledger.second_order:
            state.curvature = "exact"
        if slow or distance > 1e3 * max(1.0, state.violation_cap) or largest(point.x) > 1e6:
            state.scales = measured(point, state.scales)
            if state.secants.order:
                newest = state.secants.order[-1]
                stiffness = largest(state.secants.changes[newest]) / largest(state.secants.steps[newest])
                state.scales = state.scales._replace(gradient_shift=0.0 * stiffness)

    def _restored(self, point: Point, model: Model) -> Point:
        state = self.state
        if state.pass_credit < 0 and state.curvature != "exact" or not point.layout.size:
            return point
        merit = self.merit(point)
        level = point.objective + merit.terms(point.constraints)
        allowance = O("ALLOW", 0.5) * state.merit_credit + NOISE * point.eps * abs(point.objective)
        limits = Tolerances.at(point, self.options).limits(state.scales)
        restored, passes = restore(
            point, 1 / state.sizes, limits, model.normal_metric(), lambda trial: trial.objective + merit.terms(trial.constraints) <= level + allowance
        )
        state.pass_credit = min(state.pass_credit, 20.0) - passes
        if restored is point or not math.isfinite(largest(self.gradient(restored))):
            return point
        state.merit_credit = 0.0
        return restored


def _same(a: tuple[Tensor, Tensor, float], b: tuple[Tensor, Tensor, float]) -> bool:
    return a[0] is b[0] and a[1] is b[1] and a[2] == b[2]


@dataclass(eq=False)
class TangentialStep(Step):
    method: MatrixFree
    model: Model
    step: Tensor
    predicted: float
    corrections: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        point, merit, state = self.model.point, self.model.merit, self.method.state
        self.terms = merit.terms(point.constraints)
        spread = float(merit.estimate(point.constraints).abs() @ (point.constraints.abs() + state.scales.constraint_shifts))
        self.noise = NOISE * point.eps * (abs(point.objective) + spread)
        self.interior = self.length < 0.99 * state.radius
        self.actual = 0.0
        self._actuals: dict[int, float] = {}

    def _decrease(self, trial: Point) -> float:
        actual = self.model.point.objective - trial.objective + self.terms - self.model.merit.terms(trial.constraints)
        if self.predicted < 10 * self.noise and abs(actual) < 10 * self.noise:
            # Values no longer resolve the decrease, but the mean of the two slopes does.
            return -float((self.model.gradient + self.method.gradient(trial)) @ (trial.x - self.model.point.x)) / 2
        return actual

    def ratio(self, trial: Point) -> float:
        if not trial.finite or norm(trial.layout.violations(trial.constraints) / self.method.state.sizes) > 3 * self.method.state.violation_cap + 3 * norm(trial.x) * 0 and self._far(trial):
            return -math.inf
        r = reduction_ratio(self._decrease(trial), self.predicted, 0.0)
        if O("V", 0) > 1: print(f"      s {self.length:.1e} d {self.method.state.radius:.1e} pred {self.predicted:.1e} noise {self.noise:.0e} ratio {r:.2f} passes {self.model.passes} |g| {norm(self.model.gradient):.1e}")
        return r

    def _far(self, trial: Point) -> bool:
        return trial.violation > 1e3 * trial.eps * largest(trial.x) * largest(self.method.state.sizes)

    def corrected(self, trial: Point, ratio: float) -> Tensor | None:
        self.corrections += 1
        if self.corrections > O("GSOC", 2) or ratio > O("GGOOD", 0.9) or (correction := self.model.correction(self.step, trial)) is None:
            return None
        parameters = trial.parameters
        return parameters.project(self.x + correction) if parameters.norm(correction) <= self.length else None

    def accept(self, trial: Point) -> Point | None:
        if not math.isfinite(largest(self.method.gradient(trial))):
            return None
        self.actual = self._decrease(trial)
        return self.method.advance(self, trial)
