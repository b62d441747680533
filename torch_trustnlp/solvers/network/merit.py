"""The merit function at the points of a network. A move asks about each several times, so they keep the answers."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...linalg.arrays import Array, upload
from ...problem.problem import Point
from ..shared.merit import NOISE, Merit
from .models import Penalties


class _Weighed(NamedTuple):
    rows: Merit[Array]
    value: float
    penalties: Penalties


class PointMerit:
    """`shifts` are the sizes of the terms in each row, which set its rounding."""

    def __init__(self, merit: Merit[Array], shifts: Array) -> None:
        self.rows, self._shifts = merit, shifts

    def __call__(self, point: Point) -> float:
        return self._weighed(point).value if point.finite else math.inf

    def penalties(self, point: Point) -> Penalties:
        return self._weighed(point).penalties

    def debt(self, point: Point) -> float:
        """What it would add to the objective to remove the violation, to first order."""
        return float(self.penalties(point).slopes @ point.host_violations)

    def gradient(self, point: Point) -> Tensor:
        """One backward pass, kept with the point for as long as the slopes are the same."""
        slopes, kept = self.penalties(point).slopes, point.memo.get("slopes")
        if kept is None or not (kept is slopes or np.array_equal(kept, slopes)):
            multipliers = upload(slopes, point.outputs.constraints) if slopes.any() else None
            point.memo.update(slopes=slopes, gradient=point.recorded().gradient(multipliers))
        gradient: Tensor = point.memo["gradient"]
        return gradient

    @staticmethod
    def forget(*points: Point) -> None:
        """Drop their kept gradients."""
        for point in points:
            point.memo.pop("slopes", None)
            point.memo.pop("gradient", None)

    def noise(self, point: Point) -> float:
        terms = abs(self.penalties(point).slopes) @ (abs(point.host_constraints) + self._shifts)
        return NOISE * point.eps * float(abs(point.objective) + terms)

    def _weighed(self, point: Point) -> _Weighed:
        kept: _Weighed | None = point.memo.get("weighed")
        if kept is None or kept.rows is not self.rows:
            rows, values = self.rows, point.host_constraints
            penalties = Penalties(rows.estimate(values), rows.penalties * (values > rows.floor))
            kept = point.memo["weighed"] = _Weighed(rows, point.objective + rows.terms(values), penalties)
        return kept
