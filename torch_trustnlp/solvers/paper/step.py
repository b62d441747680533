"""Steps 3 to 7 of Algorithm 2.1, in its own symbols."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...linalg.arrays import Array, norm
from ...problem.matrices import Matrices
from ...problem.problem import Point
from ..interface import Step
from ..shared.exact import ExactSolver, ExactState
from ..subproblems.dense import DenseSubproblems
from ..subproblems.model import Units, shares
from ..subproblems.multipliers import LeastSquaresFit, least_squares_multipliers

BETA = 0.1  # β of (2.7), which the paper leaves open
KEEP_MULTIPLIERS = 1e-10  # ε of Step 4b


@dataclass(kw_only=True)
class PaperState(ExactState):
    rho: float = 1.0
    sigma: float = 1.0


class Iterate:
    """Steps 3 and 4 at a point: W, then μ by (2.9), then λ."""

    def __init__(self, point: Point, previous: Array) -> None:
        local = Matrices.at(point, None, previous)
        self.point = point
        self.model = model = DenseSubproblems(local, Units(1.0, np.ones(len(local.constraints)), shares(point)))
        self.W = model.g >= 0
        lam, mu = least_squares_multipliers(model, model.gradient, self.W)
        if norm(model.gradient + previous[: len(lam)] @ model.A + mu @ model.G) <= KEEP_MULTIPLIERS:
            lam = previous[: len(lam)]
        self.lam, self.mu = lam, mu
        self.multipliers = LeastSquaresFit(lam, mu).general(model)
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


@dataclass(eq=False)
class PaperStep(Step):
    solver: ExactSolver
    state: PaperState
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
        return -self.model_rise + self.state.penalty * self.normal_decrease

    def ratio(self, trial: Point) -> float:
        """Steps 3 to 5, and the ratio of Step 6."""
        if not (trial.finite and self.solver.local(trial).finite):
            return -math.inf
        state, self.there = self.state, Iterate(trial, self.here.multipliers)
        if self.normal_decrease > 0 and self.predicted <= state.penalty / 2 * self.normal_decrease:
            state.penalty = 2 * self.model_rise / self.normal_decrease + BETA
        actual = self.here.merit(state.rho, state.penalty) - self.there.merit(state.rho, state.penalty)
        return actual / self.predicted if self.predicted else -math.inf

    def accept(self, trial: Point) -> Point:
        """Step 7."""
        state, pull = self.state, norm(self.here.violation_gradient)
        gain = self.tangential_decrease / 2 - (self.there.mu - self.here.mu) @ self.linearised[1]
        if gain <= state.sigma * pull * min(pull, self.inner_radius) and state.rho < 1e100:  # short of overflow
            state.rho, state.sigma = 2 * state.rho, state.sigma / 2
        state.multipliers = self.there.multipliers
        self.solver.learn(self.here.point, trial, state.multipliers)
        return trial

    def _penalty_rise(self, s: Array) -> float:
        model, W = self.here.model, self.here.W
        return self.state.rho / 2 * (norm(W * (model.g + model.G @ s)) ** 2 - norm(W * model.g) ** 2)
