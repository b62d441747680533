"""Algorithm 2.1 as printed. Bounds are ordinary inequalities here, so trial points may leave them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...kkt.conditions import OPTIMALITY, Assessment, Tolerances
from ...kkt.matrices import MatrixTest
from ...kkt.verdicts import infeasible
from ...linalg.arrays import Array, norm, to_device
from ...linalg.ball import least_squares_ball, solve_ball
from ...problem.matrices import Matrices
from ...problem.problem import Point
from ..radius import NORMAL_SHARE, PrintedRule
from ..shared.escape import escape
from ..shared.exact import Algebra, ExactSolver
from ..shared.feasibility import violation_hints, violation_is_stationary
from .step import Iterate, PaperState, PaperStep

SHORTEST_STEP = 1e-12  # ε₁


class PaperSolver(ExactSolver):
    state: PaperState
    radius_rule = PrintedRule()
    _current: tuple[Iterate, Array] | None = None

    @staticmethod
    def start(point: Point, curvature: str) -> PaperState:
        """Step 0."""
        multipliers = np.zeros(point.layout.size)
        kkt = MatrixTest.start(point, Matrices.at(point, None, multipliers))
        return PaperState(curvature=curvature, multipliers=multipliers, algebra=Algebra(), kkt=kkt)

    def adapt(self, point: Point) -> None:
        self.state.kkt = MatrixTest.start(point, self.local(point))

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
        return PaperStep(x, length, self, self.state, here, H, normal, tangential, inner_radius)

    def recover(self, point: Point) -> Assessment:
        """One of the two stopping tests holds. Section 4 says what kind of point this is."""
        here = Iterate(point, self.state.multipliers)
        assessment = self.final_verdict(point, here.multipliers)
        if not assessment.feasible and violation_is_stationary(here.model, here.model.local.x):
            weights = to_device(here.model.units.rows, point.constraints)
            if escape(point, weights, violation_hints(here.model, point), lambda trial: trial) is None:
                return infeasible(assessment, point, weights)
        return assessment
