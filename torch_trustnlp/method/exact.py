"""What the printed and the safeguarded method share when they take exact steps: curvature, KKT test and diagnosis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..linalg.arrays import Array, largest, to_device, to_host
from ..linalg.matrices import Matrix, magnitudes
from ..local.curvature import gauss_newton_hessian, secant_update
from ..local.dense.model import DenseModel
from ..local.derivatives import Local
from ..local.factored import FactoredModel
from ..local.model import Model, Units
from ..options import Options
from ..problem.audit import audit_flat_rows, undifferentiable_start
from ..problem.problem import Point
from ..problem.sparsity import Pattern
from .balance import NOISE_MARGIN, Balance, Extremes, scatter
from .composite import WILD
from .iteration import Method
from .termination import SINGULAR, Assessment, Scales, Tolerances, fritz_john, kkt_test, stalled, unbounded

NEAR = 1e-2  # rows within this relative distance of their boundary may carry a multiplier in the KKT test
DEGENERATE = {True: 1e-6, False: 1e-3}  # active gradients that cancel this well leave no finite multipliers


@dataclass(kw_only=True)
class ExactState:
    """Multipliers and Hessians are in the user's units."""

    curvature: str
    radius: float = 1.0
    penalty: float = 1.0  # r
    multipliers: Array
    secant_hessian: Array | None = None
    # The algebra.
    factored: bool = False
    pattern: Pattern | None = None
    singular: Array | None = None  # marks the variables that must not land on their bounds
    # The scales of the KKT test.
    first_objective: float
    reference: float  # the size of the objective's gradient at the start
    sizes: Array  # and of each constraint's
    extremes: Extremes
    curvatures: Array | float = 0.0  # |H| times the largest x so far
    gradient_shift: float = 0.0
    first_shift: float = 0.0
    settled: bool = False  # whether the last step left the model nothing more to offer

    @property
    def route(self) -> str:
        return "dense" if self.pattern is None else "sparse"

    @staticmethod
    def measure(point: Point, pattern: Pattern | None = None) -> dict[str, Any]:
        """The fields that the starting point decides."""
        local = Local.at(point, pattern, np.zeros(point.layout.size))
        if not local.finite:
            raise undifferentiable_start(point)
        audit_flat_rows(point, to_device(local.slopes, point.constraints) == 0)
        return {
            "pattern": local.pattern,
            "first_objective": point.objective,
            "reference": largest(local.gradient),
            "sizes": row_sizes(local.slopes, local.constraints / max(1, largest(local.x))),
            "extremes": Extremes.none(point.constraints),
            "gradient_shift": 0.0,
            "first_shift": 0.0,
        }


def row_sizes(slopes: Array, values: Array) -> Array:
    """Positive units for the rows. A gradient may vanish by accident, so a row's value counts too."""
    sizes = np.maximum(slopes, NEAR * abs(values))
    return np.where(sizes > 0, sizes, 1.0)


def _rank(assessment: Assessment) -> tuple[bool, float]:
    return not assessment.converged, assessment.optimality


class ExactMethod(Method):
    state: ExactState

    def __init__(self, options: Options) -> None:
        self.options = options

    def local(self, point: Point) -> Local:
        local = Local.at(point, self.state.pattern, self.state.multipliers)
        self.state.pattern = local.pattern
        return local

    def model(self, point: Point, units: Units) -> Model:
        kind = FactoredModel if self.state.factored else DenseModel
        return kind(self.local(point), units, self.state.singular, point.problem.check_time)

    def hessian(self, point: Point, multipliers: Array) -> Matrix:
        state, local = self.state, self.local(point)
        if state.curvature == "quasi-newton":
            first_guess = np.diag((state.reference or 1.0) / np.maximum(1, abs(local.x)))
            return first_guess if state.secant_hessian is None else state.secant_hessian
        hessian = gauss_newton_hessian(point, multipliers) if state.curvature == "gauss-newton" else None
        hessian = local.hessian(point, multipliers) if hessian is None else hessian
        # Huge multipliers inflate the Hessian; that must not pass for rounding and loosen the KKT test.
        tame = self.multiplier_size(point, multipliers) < WILD
        sizes = np.stack([abs(local.x), np.maximum(abs(local.x), to_host(state.extremes.x))], 1)
        shifts, state.curvatures = (magnitudes(hessian) @ sizes.clip(max=point.eps**-0.4) * tame).T
        state.first_shift = state.first_shift or max(largest(shifts), state.reference)
        state.gradient_shift = min(largest(shifts), SINGULAR * state.first_shift)
        return hessian

    def multiplier_size(self, point: Point, multipliers: Array) -> float:
        """The constraints' largest pull, against the objective's."""
        pull = max(largest(self.local(point).gradient), self.state.reference)
        return largest(multipliers * self.state.sizes) / pull if pull else 0.0

    def learn(self, point: Point, successor: Point, multipliers: Array) -> None:
        if self.state.curvature == "quasi-newton":
            old, new = self.local(point), self.local(successor)
            change = new.gradient - old.gradient + multipliers @ (new.jacobian - old.jacobian)
            self.state.secant_hessian = secant_update(self.state.secant_hessian, new.x - old.x, change)

    def test(self, point: Point, multipliers: Array, tolerances: Tolerances, noise: Array | float = 0.0) -> Assessment:
        """The KKT test with these multipliers and, at a feasible point, with the best ones if those do better.

        Each entry of the Lagrangian's gradient counts only by what exceeds its `noise`.
        """
        local, state, like = self.local(point), self.state, point.constraints
        slopes = magnitudes(local.jacobian)
        state.extremes = state.extremes.including(point.x, to_device(local.gradient, like))
        rows = np.maximum(state.sizes, local.slopes), slopes @ abs(local.x), slopes @ to_host(state.extremes.x)
        scales = Scales(
            largest(local.gradient),
            0.01 * state.reference,  # Newton steps gain two more digits for next to nothing
            state.reference if state.curvature == "quasi-newton" and tolerances.last_resort else state.gradient_shift,
            *to_device(np.stack(rows), like),
        )

        def gradient_at(multipliers: Tensor) -> Tensor:
            return to_device(local.gradient + to_host(multipliers) @ local.jacobian, like)

        def with_(multipliers: Array) -> Assessment:
            exact = local.gradient + multipliers @ local.jacobian
            gradient = to_device(exact - exact.clip(-noise, noise), like)
            assessment = kkt_test(point, gradient, to_device(multipliers, like), scales, tolerances)
            if not assessment.verdict:
                return assessment
            terms = np.broadcast_arrays(abs(local.gradient) + abs(multipliers) @ slopes, state.curvatures)
            pulls, bends = to_device(np.stack(terms), like)
            balance = Balance(point, gradient_at, pulls, bends, state.extremes, state.first_objective)
            return balance.confirm(assessment, scales, tolerances, settled=state.settled or tolerances.last_resort)

        assessment = with_(multipliers)
        if assessment.feasible and len(multipliers):
            best = self._plain_model(point).best_multipliers(NEAR * max(1, largest(local.x)))
            assessment = assessment if best is None else min(with_(best), assessment, key=_rank)
        return unbounded(assessment, point, state.first_objective, scales, tolerances)

    def final_verdict(self, point: Point, multipliers: Array) -> Assessment:
        """For a point from which no step can be taken, and which is not a minimum of the violation."""
        tolerances = Tolerances.at(point, self.options)
        assessment = self.test(point, multipliers, tolerances.relaxed())
        if assessment.verdict:
            return assessment
        if assessment.feasible and self.options.tol is None:
            noise = NOISE_MARGIN * to_host(scatter(point, assessment.multipliers))
            # The cap keeps the jump at a kink from passing for rounding.
            noise = noise.clip(max=tolerances.relaxed().optimality * to_host(self.state.extremes.gradient))
            if (excused := self.test(point, multipliers, tolerances.relaxed(), noise)).verdict:
                return excused
        if assessment.feasible and self._plain_model(point).is_degenerate(
            self.state.sizes, DEGENERATE[tolerances.double]
        ):
            return fritz_john(assessment)
        return stalled(replace(assessment, verdict=None), point, tolerances)

    def _plain_model(self, point: Point) -> Model:
        """The model in the user's units."""
        local = self.local(point)
        return self.model(point, Units(1.0, np.ones(len(local.constraints)), (local.lower < local.upper) * 1.0))
