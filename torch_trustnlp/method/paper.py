"""Algorithm 2.1 as printed. Bounds are ordinary inequalities here, so trial points may leave them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..linalg.arrays import Array, norm, to_device
from ..linalg.ball import least_squares_ball, solve_ball
from ..local.dense.model import DenseModel
from ..local.dense.multipliers import Multipliers, least_squares_multipliers
from ..local.derivatives import Local
from ..local.model import Units, shares
from ..options import Options
from ..problem.problem import Point
from .escape import escape
from .exact import ExactMethod, ExactState
from .feasibility import violation_hints, violation_is_stationary
from .iteration import Step
from .radius import NORMAL_SHARE, PrintedRule
from .termination import OPTIMALITY, Assessment, Tolerances, infeasible

BETA = 0.1
KEEP_MULTIPLIERS = 1e-10  # ε of Step 4b
SHORTEST_STEP = 1e-12  # ε₁


@dataclass(kw_only=True)
class PaperState(ExactState):
    rho: float = 1.0
    sigma: float = 1.0


class Iterate:
    """Steps 3 and 4 at a point: W, then μ by (2.9), then λ."""

    def __init__(self, point: Point, previous: Array) -> None:
        local = Local.at(point, None, previous)
        self.point = point
        self.model = model = DenseModel(local, Units(1.0, np.ones(len(local.constraints)), shares(point)))
        self.W = model.g >= 0
        lam, mu = least_squares_multipliers(model, model.gradient, self.W)
        if norm(model.gradient + previous[: len(lam)] @ model.A + mu @ model.G) <= KEEP_MULTIPLIERS:
            lam = previous[: len(lam)]
        self.lam, self.mu = lam, mu
        self.multipliers = Multipliers(lam, mu).general(model)
        self.lagrangian_gradient = model.gradient + lam @ model.A + mu @ model.G
        self.violation_gradient = (self.W * model.g) @ model.G

    @property
    def error(self) -> float:
        """The left side of Step 1."""
        model = self.model
        return (
            norm(self.lagrangian_gradient @ model.equality_space.null) + norm(self.violation_gradient) + norm(model.h)
        )

    def merit(self, rho: float, r: float) -> float:
        """(1.11)."""
        h, g = self.model.h, self.model.g
        return float(self.point.objective + self.lam @ h + self.mu @ g + rho / 2 * norm(self.W * g) ** 2 + r * h @ h)


class PaperMethod(ExactMethod):
    state: PaperState
    radius_rule = PrintedRule()

    def __init__(self, options: Options, state: PaperState) -> None:
        super().__init__(options)
        self.state = state
        self._current: tuple[Iterate, Array] | None = None

    @staticmethod
    def start(point: Point, curvature: str) -> PaperState:
        """Step 0."""
        return PaperState(curvature=curvature, multipliers=np.zeros(point.layout.size), **ExactState.measure(point))

    def adapt(self, point: Point) -> None:
        self.state = replace(self.state, **ExactState.measure(point))

    def assess(self, point: Point) -> Assessment:
        here, tolerances = Iterate(point, self.state.multipliers), Tolerances.at(point, self.options)
        if here.error <= min(
            self.options.tol or OPTIMALITY[tolerances.double], self.options.feasibility_tol or math.inf
        ):
            return self.recover(point)
        assessment = self.test(point, here.multipliers, tolerances)
        converged = assessment.feasible and assessment.optimality <= tolerances.optimality
        return replace(assessment, verdict=None) if converged else assessment  # only the printed tests stop the run

    def propose(self, point: Point) -> PaperStep | None:
        if self._current is None:
            here = Iterate(point, self.state.multipliers)
            self._current = here, here.model.scaled(self.hessian(point, here.multipliers))
        (here, H), rho, radius = self._current, self.state.rho, self.state.radius
        model, Z, active = here.model, here.model.equality_space.null, here.model.G[here.W]
        B = H + rho * active.T @ active
        normal = least_squares_ball(model.A, model.h, NORMAL_SHARE * radius)
        inner_radius = math.sqrt(radius**2 - normal @ normal)
        slope = (here.lagrangian_gradient + rho * here.violation_gradient + B @ normal) @ Z
        skip = model.h.any() and not slope.any()
        tangential = Z @ (slope if skip else solve_ball(Z.T @ B @ Z, slope, inner_radius).step)
        length, x = norm(normal + tangential), model.destination(normal + tangential, point, within_bounds=False)
        if not length > SHORTEST_STEP or x.equal(point.x):
            return None
        return PaperStep(x, length, self, here, H, normal, tangential, inner_radius)

    def recover(self, point: Point) -> Assessment:
        """One of the two stopping tests holds. Section 4 says what kind of point this is."""
        here = Iterate(point, self.state.multipliers)
        assessment = self.final_verdict(point, here.multipliers)
        if not assessment.feasible and violation_is_stationary(here.model, here.model.local.x):
            weights = to_device(here.model.units.rows, point.constraints)
            if escape(point, weights, violation_hints(here.model, point), lambda trial: trial) is None:
                return infeasible(assessment, point, weights)
        return assessment


@dataclass(eq=False)
class PaperStep(Step):
    method: PaperMethod
    here: Iterate
    H: Array
    normal: Array
    tangential: Array
    inner_radius: float  # Δ
    there: Iterate = field(init=False)

    @cached_property
    def linearised(self) -> tuple[Array, Array]:
        model, s = self.here.model, self.normal + self.tangential
        return model.h + model.A @ s, model.g + model.G @ s

    @property
    def normal_decrease(self) -> float:
        return norm(self.here.model.h) ** 2 - norm(self.linearised[0]) ** 2

    @property
    def tangential_decrease(self) -> float:
        """Tpred, (2.5)."""
        here, t = self.here, self.tangential
        smooth = (here.lagrangian_gradient + self.H @ self.normal) @ t + t @ self.H @ t / 2
        return float(-smooth - self._penalty_rise(t))

    @property
    def model_rise(self) -> float:
        """The numerator of (2.7), halved: everything in -Pred but the term with r."""
        here, there, s = self.here, self.there, self.normal + self.tangential
        q = here.lagrangian_gradient @ s + s @ self.H @ s / 2 + self._penalty_rise(s)
        return float(q + (there.lam - here.lam) @ self.linearised[0] + (there.mu - here.mu) @ self.linearised[1])

    @property
    def predicted(self) -> float:
        """Pred, (2.4)."""
        return -self.model_rise + self.method.state.penalty * self.normal_decrease

    def ratio(self, trial: Point) -> float:
        """Steps 3 to 5, and the ratio of Step 6."""
        if not (trial.finite and self.method.local(trial).finite):
            return -math.inf
        state, self.there = self.method.state, Iterate(trial, self.here.multipliers)
        if self.normal_decrease > 0 and self.predicted <= state.penalty / 2 * self.normal_decrease:
            state.penalty = 2 * self.model_rise / self.normal_decrease + BETA
        actual = self.here.merit(state.rho, state.penalty) - self.there.merit(state.rho, state.penalty)
        return actual / self.predicted if self.predicted else -math.inf

    def accept(self, trial: Point) -> Point:
        """Step 7."""
        state, pull = self.method.state, norm(self.here.violation_gradient)
        gain = self.tangential_decrease / 2 - (self.there.mu - self.here.mu) @ self.linearised[1]
        if gain <= state.sigma * pull * min(pull, self.inner_radius) and state.rho < 1e100:  # short of overflow
            state.rho, state.sigma = 2 * state.rho, state.sigma / 2
        state.multipliers = self.there.multipliers
        self.method.learn(self.here.point, trial, state.multipliers)
        return trial

    def _penalty_rise(self, s: Array) -> float:
        model, W = self.here.model, self.here.W
        return self.method.state.rho / 2 * (norm(W * (model.g + model.G @ s)) ** 2 - norm(W * model.g) ** 2)
