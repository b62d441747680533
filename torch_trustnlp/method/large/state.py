"""What the matrix-free method carries between steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ...linalg.arrays import norm
from ...linalg.kronecker import Whitening
from ...linalg.secants import Secants
from ...problem.problem import Point
from ..merit import Merit
from ..termination import Scales


class Window(NamedTuple):
    """The steps since the multipliers were last updated, and what they took off the merit function."""

    steps: int = 0
    decrease: float = 0.0
    first_error: float = 0.0  # the length of the projected gradient when the window opened


class Phase(NamedTuple):
    """A stretch of work after which the curvature in use is judged by how far the KKT error fell."""

    length: float = 120.0  # in passes through the model
    passes: float = 0.0
    first_error: float = math.inf
    least_error: float = math.inf


@dataclass(kw_only=True)
class MatrixFreeState:
    curvature: str
    radius: float = 1.0
    # The merit function. Rows are measured as distances: row i has the penalty `penalty / sizes[i]²`.
    penalty: float
    multipliers: Tensor
    sizes: Tensor
    violation_cap: float
    arrival: float  # the penalty is not lowered before the residuals are this small
    # The KKT test.
    scales: Scales
    first_objective: float
    pull: float  # the length of the objective's gradient at the start
    # Curvature.
    secants: Secants
    whitening: Whitening
    damping: float = 0.0  # of the last Gauss-Newton step, times its length
    phase: Phase = field(default_factory=Phase)
    # The schedule of multiplier updates.
    window: Window = field(default_factory=Window)
    windows: int = 0
    hurried: bool = False  # the multipliers lag, so windows are halved
    total_decrease: float = 0.0
    previous_residuals: Tensor | None = None
    # Normal steps are paid for out of what the tangential steps have earned.
    merit_credit: float = 0.0
    pass_credit: float = 0.0
    metric_costs: tuple[float, float] = (0.0, 0.0)  # in passes, of the last restoration in each of two metrics
    # Signs that the run has stopped getting anywhere.
    least_distance: float = math.inf
    stagnant_windows: int = 0
    least_error: float = math.inf
    idle_steps: int = 0
    recoveries: int = 0
    recovery_error: float = math.inf

    def merit(self, point: Point) -> Merit[Tensor]:
        merit: Merit[Tensor] = self._memo(point)["merit"]
        return merit

    def gradient(self, point: Point) -> Tensor:
        """Of the merit function: one backward pass, however many constraints there are."""
        memo = self._memo(point)
        if "gradient" not in memo:
            memo["gradient"] = point.gradient(self.merit(point).estimate(point.constraints))
        gradient: Tensor = memo["gradient"]
        return gradient

    def error(self, point: Point) -> float:
        """The length of the merit function's gradient, without the entries that bounds block."""
        gradient = self.gradient(point)
        blocked = point.parameters.blocked(point.x, gradient)
        return norm(gradient if blocked is None else gradient * ~blocked)

    def distances(self, point: Point) -> Tensor:
        """The violations, in units of distance."""
        return point.layout.violations(point.constraints) / self.sizes

    def _memo(self, point: Point) -> dict[str, Any]:
        """The point's memo, emptied if it was filled under another merit function."""
        memo = point.memo
        if not (
            memo.get("multipliers") is self.multipliers
            and memo["sizes"] is self.sizes
            and memo["penalty"] == self.penalty
        ):
            merit = Merit(self.multipliers, self.penalty / self.sizes.square(), point.layout.equalities)
            memo.clear()
            memo.update(multipliers=self.multipliers, sizes=self.sizes, penalty=self.penalty, merit=merit)
        return memo
