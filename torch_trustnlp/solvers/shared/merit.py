"""The augmented Lagrangian that judges the safeguarded method's steps."""

from __future__ import annotations

import math
from typing import Generic

from ...linalg.arrays import Vector

NOISE = 10  # rounding errors that a value of the merit function may have gathered


class Merit(Generic[Vector]):
    """Φ = f + y'z + ½ Σ penalty z², where z is h for equalities and max(g, -μ / penalty) for inequalities.

    This is (1.11) with a continuously differentiable term for g, and with penalty = 2r.
    """

    def __init__(self, multipliers: Vector, penalties: Vector | float, equalities: int) -> None:
        self.multipliers: Vector = multipliers
        self.penalties: Vector | float = penalties
        self.floor: Vector = -multipliers / penalties
        self.floor[:equalities] = -math.inf

    def residuals(self, constraints: Vector) -> Vector:
        """z: zero exactly where the constraints hold and are complementary to the multipliers."""
        return constraints.clip(min=self.floor)

    def terms(self, constraints: Vector) -> float:
        """Φ - f."""
        residuals = self.residuals(constraints)
        return float(residuals @ (self.multipliers + self.penalties * residuals / 2))

    def estimate(self, constraints: Vector) -> Vector:
        """The multipliers whose Lagrangian has the same gradient as Φ."""
        return (self.multipliers + self.penalties * constraints) * (constraints > self.floor) + 0.0  # never -0


def reduction_ratio(actual: float, predicted: float, noise: float) -> float:
    """Ared / Pred, tending to 1 as both sink into rounding. A model that predicts a rise is never trusted."""
    return (actual + noise) / (predicted + noise) if predicted + noise > 0 and math.isfinite(actual) else -math.inf
