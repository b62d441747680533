"""What the printed and the safeguarded method share on a small problem: curvature, the KKT test and diagnosis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...linalg.arrays import Array, largest, norm, to_device
from ...linalg.spaces import RowSpace, nonnegative_least_squares
from ...options import Options
from ...problem.audit import audit_flat_rows, undifferentiable_start
from ...problem.problem import Point
from ..iteration import Method
from ..termination import SINGULAR, Assessment, Scales, Tolerances, fritz_john, kkt_test, stalled, unbounded
from .curvature import exact_hessian, gauss_newton_hessian, secant_update
from .model import LinearModel, Local, Units
from .multipliers import WILD, least_squares_multipliers

NEAR = 1e-2  # rows within this relative distance of their boundary may carry a multiplier in the KKT test
DEGENERATE = {True: 1e-6, False: 1e-3}  # active gradients that cancel this well leave no finite multipliers


@dataclass(kw_only=True)
class DenseState:
    """Multipliers and Hessians are in the user's units."""

    curvature: str
    radius: float = 1.0
    penalty: float = 1.0  # r
    multipliers: Array
    secant_hessian: Array | None = None
    first_objective: float
    reference: float  # the size of the objective's gradient at the start
    sizes: Array  # and of each constraint's
    gradient_shift: float = 0.0
    first_shift: float = 0.0

    @staticmethod
    def measure(point: Point) -> dict[str, Any]:
        """The fields that the starting point decides."""
        local = Local.at(point)
        if not local.finite:
            raise undifferentiable_start(point)
        audit_flat_rows(point, to_device(local.slopes, point.constraints) == 0)
        return {
            "first_objective": point.objective,
            "reference": largest(local.gradient),
            "sizes": row_sizes(local.slopes, local.constraints / largest(local.magnitudes)),
        }


def row_sizes(slopes: Array, values: Array) -> Array:
    """Positive units for the rows. A gradient may vanish by accident, so a row's value counts too."""
    sizes = np.maximum(slopes, NEAR * abs(values))
    return np.where(sizes > 0, sizes, 1.0)


class DenseMethod(Method):
    state: DenseState

    def __init__(self, options: Options) -> None:
        self.options = options

    def hessian(self, point: Point, multipliers: Array) -> Array:
        state, local = self.state, Local.at(point)
        if state.curvature == "quasi-newton":
            first_guess = np.diag((state.reference or 1.0) / local.magnitudes)
            return first_guess if state.secant_hessian is None else state.secant_hessian
        hessian = (exact_hessian if state.curvature == "exact" else gauss_newton_hessian)(point, multipliers)
        # Huge multipliers inflate the Hessian; that must not pass for rounding and loosen the KKT test.
        tame = self.multiplier_size(point, multipliers) < WILD
        shift = largest(abs(hessian) @ np.minimum(abs(local.x), point.eps**-0.4)) if tame else 0.0
        state.first_shift = state.first_shift or max(shift, state.reference)
        state.gradient_shift = min(shift, SINGULAR * state.first_shift)
        return hessian

    def multiplier_size(self, point: Point, multipliers: Array) -> float:
        """The constraints' largest pull, against the objective's."""
        pull = max(largest(Local.at(point).gradient), self.state.reference)
        return largest(multipliers * self.state.sizes) / pull if pull else 0.0

    def learn(self, point: Point, successor: Point, multipliers: Array) -> None:
        if self.state.curvature == "quasi-newton":
            old, new = Local.at(point), Local.at(successor)
            change = new.gradient - old.gradient + multipliers @ (new.jacobian - old.jacobian)
            self.state.secant_hessian = secant_update(self.state.secant_hessian, new.x - old.x, change)

    def test(self, point: Point, multipliers: Array, tolerances: Tolerances) -> Assessment:
        """The KKT test with these multipliers and, at a feasible point, with the best ones if those do better."""
        local, state = Local.at(point), self.state
        sizes, shifts = np.maximum(state.sizes, local.slopes), abs(local.jacobian) @ abs(local.x)
        scales = Scales(
            largest(local.gradient),
            0.01 * state.reference,  # Newton steps gain two more digits for next to nothing
            state.reference if state.curvature == "quasi-newton" and tolerances.last_resort else state.gradient_shift,
            *to_device(np.stack([sizes, shifts]), point.constraints),
        )

        def with_(multipliers: Array) -> Assessment:
            gradient = to_device(local.gradient + multipliers @ local.jacobian, point.constraints)
            return kkt_test(point, gradient, to_device(multipliers, point.constraints), scales, tolerances)

        assessment = with_(multipliers)
        if assessment.feasible and len(multipliers):
            model, slack = _near_rows(local)
            best = least_squares_multipliers(model, model.gradient, slack <= NEAR * largest(local.magnitudes), slack)
            assessment = min(with_(best.general(model)), assessment, key=lambda a: a.optimality)
        return unbounded(assessment, point, state.first_objective, scales, tolerances)

    def final_verdict(self, point: Point, multipliers: Array) -> Assessment:
        """For a point from which no step can be taken, and which is not a minimum of the violation."""
        tolerances = Tolerances.at(point, self.options)
        assessment = self.test(point, multipliers, tolerances.relaxed())
        if assessment.verdict:
            return assessment
        if assessment.feasible and self.is_degenerate(point, tolerances):
            return fritz_john(assessment)
        return stalled(replace(assessment, verdict=None), point, tolerances)

    def is_degenerate(self, point: Point, tolerances: Tolerances) -> bool:
        """Whether the active gradients vanish or cancel: Definition 4.2 with no weight on the objective."""
        model, slack = _near_rows(Local.at(point))
        cutoff, sizes = DEGENERATE[tolerances.double], self.state.sizes
        if (model.local.slopes <= cutoff * sizes)[: len(model.h)].any() or RowSpace(model.A, cutoff).rank < len(
            model.h
        ):
            return True
        lengths = np.maximum(model.lengths, np.pad(sizes[len(model.h) :], (0, len(model.g) - model.inequalities)))
        active = (slack <= cutoff) | (model.g >= -cutoff * lengths)
        rows = (model.G / lengths[:, None])[active] @ model.equality_space.null
        # The convex combination of the rows that is nearest to zero.
        matrix, target = np.vstack([rows.T, np.ones(len(rows))]), np.append(np.zeros(rows.shape[1]), 1)
        return norm(matrix @ nonnegative_least_squares(matrix, target) - target) <= cutoff


def _near_rows(local: Local) -> tuple[LinearModel, Array]:
    """The model in the user's units, and each inequality's distance from its boundary."""
    model = LinearModel(local, Units(1.0, np.ones(len(local.constraints)), (local.lower < local.upper) * 1.0))
    slack = np.maximum(-model.g / model.lengths, 0)
    slack[model.inequalities :][slack[model.inequalities :] > 0] = np.inf  # steps land exactly on bounds
    return model, slack
