"""What the printed and the SQP solver share: stored derivatives, their curvature, and the final diagnosis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...kkt.conditions import DEGENERATE, NEAR, Assessment, Tolerances
from ...kkt.entrywise import NOISE_MARGIN, scatter
from ...kkt.matrices import MatrixTest, Noise
from ...kkt.verdicts import fritz_john, stalled, unbounded
from ...linalg.arrays import Array, largest, to_host
from ...linalg.matrices import Matrix
from ...problem.matrices import Matrices
from ...problem.problem import Point
from ...problem.sparsity import Pattern
from ..interface import Solver
from ..subproblems.dense import DenseSubproblems
from ..subproblems.factored import FactoredSubproblems
from ..subproblems.model import Subproblems, Units
from .curvature import gauss_newton_hessian, secant_update


class Algebra(NamedTuple):
    factored: bool = False
    pattern: Pattern | None = None
    singular: Array | None = None  # marks the variables that must not land on their bounds


@dataclass(kw_only=True)
class ExactState:
    """Multipliers and Hessians are in the user's units."""

    curvature: str
    radius: float = 1.0
    penalty: float = 1.0  # r
    multipliers: Array
    secant_hessian: Array | None = None
    algebra: Algebra
    kkt: MatrixTest

    @property
    def route(self) -> str:
        return "dense" if self.algebra.pattern is None else "sparse"


class ExactSolver(Solver):
    state: ExactState

    @property
    def uses_hessian(self) -> bool:
        return self.state.curvature == "exact"

    def local(self, point: Point) -> Matrices:
        state = self.state
        if (local := Matrices.at(point, state.algebra.pattern, state.multipliers)).pattern is not state.algebra.pattern:
            state.algebra = state.algebra._replace(pattern=local.pattern)
        return local

    def model(self, point: Point, units: Units) -> Subproblems:
        kind = FactoredSubproblems if self.state.algebra.factored else DenseSubproblems
        return kind(self.local(point), units, self.state.algebra.singular, point.problem.check_time)

    def hessian(self, point: Point, multipliers: Array) -> Matrix:
        state, local = self.state, self.local(point)
        if state.curvature == "quasi-newton":
            first_guess = np.diag((state.kkt.reference or 1.0) / np.maximum(1, abs(local.x)))
            return first_guess if state.secant_hessian is None else state.secant_hessian
        hessian = gauss_newton_hessian(point, multipliers) if state.curvature == "gauss-newton" else None
        hessian = local.hessian(point, multipliers) if hessian is None else hessian
        state.kkt = state.kkt.with_hessian(point, self.local(point), hessian, multipliers)
        return hessian

    def learn(self, point: Point, successor: Point, multipliers: Array) -> None:
        if self.state.curvature == "quasi-newton":
            old, new = self.local(point), self.local(successor)
            change = new.gradient - old.gradient + multipliers @ (new.jacobian - old.jacobian)
            self.state.secant_hessian = secant_update(self.state.secant_hessian, new.x - old.x, change)

    def test(self, point: Point, multipliers: Array, tolerances: Tolerances, noise: Noise = 0.0) -> Assessment:
        """The KKT test with these multipliers and, at a feasible point, with the best ones if those do better."""
        local, state = self.local(point), self.state
        state.kkt = kkt = state.kkt.including(point, local)
        scales = kkt.scales(
            point, local, knows_curvature=state.curvature != "quasi-newton" or not tolerances.last_resort
        )
        assessment = kkt.test(point, local, multipliers, scales, tolerances, noise)
        if assessment.feasible and len(multipliers):
            best = self._plain_model(point).best_multipliers(NEAR * max(1, largest(local.x)))
            rival = assessment if best is None else kkt.test(point, local, best, scales, tolerances, noise)
            assessment = min(rival, assessment, key=lambda each: (not each.converged, each.optimality))
        return unbounded(assessment, point, kkt.first_objective, scales, tolerances)

    def final_verdict(self, point: Point, multipliers: Array) -> Assessment:
        """For a point from which no step can be taken, and which is not a minimum of the violation."""
        tolerances = Tolerances.at(point, self.options)
        assessment, kkt = self.test(point, multipliers, tolerances.relaxed()), self.state.kkt
        if assessment.verdict:
            return assessment
        if assessment.feasible and self.options.tol is None:
            noise = NOISE_MARGIN * to_host(scatter(point, assessment.multipliers))
            # The cap keeps the jump at a kink from passing for rounding.
            noise = noise.clip(max=tolerances.relaxed().optimality * to_host(kkt.extremes.gradient))
            if (excused := self.test(point, multipliers, tolerances.relaxed(), noise)).verdict:
                return excused
        if assessment.feasible and self._plain_model(point).is_degenerate(kkt.sizes, DEGENERATE[tolerances.double]):
            return fritz_john(assessment)
        return stalled(replace(assessment, verdict=None), point, tolerances)

    def _plain_model(self, point: Point) -> Subproblems:
        """In the user's units."""
        local = self.local(point)
        return self.model(point, Units(1.0, np.ones(len(local.constraints)), (local.lower < local.upper) * 1.0))
