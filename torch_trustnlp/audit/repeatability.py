"""Whether the closure gives the same values twice at one point."""

from __future__ import annotations

from ..linalg.arrays import SUM_ERRORS
from ..problem.problem import Point

DRIFT = 2 / 3  # the power of eps beyond which a change between calls is not rounding, even in sums that cancel


def keeps_state(point: Point, scale: float) -> bool:
    """Whether a second call gives values that no order of summing explains. `scale` is a size of the objective."""
    again, slack = point.problem.evaluate(point.x), point.eps**DRIFT
    change, size = point.compare(again.x, again.constraints).change, max(abs(point.objective), abs(scale))
    return not (
        abs(again.objective - point.objective) <= slack * size and change <= slack * max(1, point.figures.magnitude)
    )


def is_repeatable(point: Point) -> bool:
    """Whether a second call at the same parameters gives the same values."""
    again = point.problem.evaluate(point.x)
    return same_values(point, again.objective, point.compare(again.x, again.constraints).change)


def same_values(point: Point, objective: float, change: float) -> bool:
    """Whether another objective, and constraints that differ by `change`, are equal but for the order of a sum."""
    slack, scale = SUM_ERRORS * point.eps, max(point.figures.magnitude, min(1, abs(objective)))
    return abs(point.objective - objective) <= slack * abs(objective) and change <= slack * scale
