"""The KKT test of a problem whose derivatives are stored as matrices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..audit.finiteness import undifferentiable_start
from ..audit.origin import audit_flat_rows
from ..linalg.arrays import Array, largest, to_device, to_host
from ..linalg.matrices import Matrix, magnitudes
from ..problem.matrices import Matrices
from ..problem.problem import Point
from .conditions import FARTHEST_POWER, FORMER, NEAR, SINGULAR, WILD, Assessment, Scales, Tolerances, kkt_test
from .entrywise import EntrywiseTest, Extremes

Noise = Array | float


class MatrixTest(NamedTuple):
    """The scales that a run has gathered."""

    first_objective: float
    reference: float  # the size of the objective's gradient at the start
    sizes: Array  # and of each constraint's
    extremes: Extremes
    curvatures: Array | float = 0.0  # |H| times the largest x so far
    gradient_shift: float = 0.0
    first_shift: float = 0.0
    settled: bool = False  # whether the last step left the model nothing more to offer

    @staticmethod
    def start(point: Point, local: Matrices) -> MatrixTest:
        if not local.finite:
            raise undifferentiable_start(point)
        audit_flat_rows(point, to_device(local.slopes, point.constraints) == 0)
        return MatrixTest(point.objective, largest(local.gradient), sizes_at(local), Extremes.none(point.constraints))

    def including(self, point: Point, local: Matrices) -> MatrixTest:
        return self._replace(extremes=self.extremes.including(point.x, to_device(local.gradient, point.constraints)))

    def with_hessian(self, point: Point, local: Matrices, hessian: Matrix, multipliers: Array) -> MatrixTest:
        """Huge multipliers inflate the Hessian; that must not pass for rounding and loosen the test."""
        tame = self.multiplier_size(local, multipliers) < WILD
        sizes = np.stack([abs(local.x), np.maximum(abs(local.x), to_host(self.extremes.x))], 1)
        shifts, curvatures = (magnitudes(hessian) @ sizes.clip(max=point.eps**-FARTHEST_POWER) * tame).T
        first = self.first_shift or max(largest(shifts), self.reference)
        shift = min(largest(shifts), SINGULAR * first)
        return self._replace(curvatures=curvatures, gradient_shift=shift, first_shift=first)

    def multiplier_size(self, local: Matrices, multipliers: Array) -> float:
        """The constraints' largest pull, against the objective's."""
        pull = max(largest(local.gradient), self.reference)
        return largest(multipliers * self.sizes) / pull if pull else 0.0

    def scales(self, point: Point, local: Matrices, *, knows_curvature: bool) -> Scales:
        slopes, shift = magnitudes(local.jacobian), self.gradient_shift if knows_curvature else self.reference
        rows = np.maximum(self.sizes, local.slopes), slopes @ abs(local.x), slopes @ to_host(self.extremes.x)
        on_device = to_device(np.stack(rows), point.constraints)
        return Scales(largest(local.gradient), FORMER * self.reference, shift, *on_device)

    def test(
        self, point: Point, local: Matrices, multipliers: Array, scales: Scales, tolerances: Tolerances, noise: Noise
    ) -> Assessment:
        """Each entry of the Lagrangian's gradient counts only by what exceeds its `noise`."""
        like, exact = point.constraints, local.gradient + multipliers @ local.jacobian
        gradient = to_device(exact - exact.clip(-noise, noise), like)
        assessment = kkt_test(point, gradient, to_device(multipliers, like), scales, tolerances)
        if not assessment.verdict:
            return assessment

        def gradient_at(multipliers: Tensor) -> Tensor:
            return to_device(local.gradient + to_host(multipliers) @ local.jacobian, like)

        terms = abs(local.gradient) + abs(multipliers) @ magnitudes(local.jacobian), self.curvatures
        pulls, bends = to_device(np.stack(np.broadcast_arrays(*terms)), like)
        entrywise = EntrywiseTest(point, gradient_at, pulls, bends, self.extremes, self.first_objective)
        return entrywise.confirm(assessment, scales, tolerances, settled=self.settled or tolerances.last_resort)


def sizes_at(local: Matrices) -> Array:
    return positive_sizes(local.slopes, local.constraints / max(1, largest(local.x)))


def positive_sizes(slopes: Array, values: Array) -> Array:
    """Positive units for the rows. A gradient may vanish by accident, so a row's value counts too."""
    sizes = np.maximum(slopes, NEAR * abs(values))
    return np.where(sizes > 0, sizes, 1.0)
