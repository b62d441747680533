"""Tangential moves on the closure with rounded kinks. The width of that rounding acts like a second radius."""

from __future__ import annotations

import math

from ...closure.smoothing import Smoothing
from ...linalg.arrays import to_host
from ...problem.problem import Point
from ..radius import ACCEPTABLE
from .descent import Descended
from .merit import PointMerit

FIRST_WIDTH = 0.3  # of the size of a kink's argument: a ReLU then bends over about a quarter of its inputs
NARROWING = 1 / 30  # added to 1 / width by each move, a schedule that needs no horizon
LEAST_WIDTH = 1e-3  # below this hardly an input lies within the width
SHARPEST = 0.25  # the most by which one attempt narrows it, as for a radius
WORTHWHILE = 0.5  # of the bias: once a step gains less, a narrower width is worth more than further moves


def first_width(point: Point) -> float:
    """0 where there is nothing to round. Proxies have no kinks, and chunks run again in the backward pass."""
    suited = point.layered and not point.problem.ranks.any(point.trace.proxied or point.trace.chunked)
    return FIRST_WIDTH if suited and point.has_kinks() else 0.0


def rounded(point: Point, width: float, merit: PointMerit) -> tuple[Point, float, float] | None:
    """The same x on the rounded closure, with the width that was used and its bias. None if no width is of use.

    The constraints are shifted to be true at x. The bias is what rounding adds to the terms of the merit function;
    where it exceeds them all, as in a network that is already trained, the width is too large to try.
    """
    while width >= LEAST_WIDTH:
        smoothing = Smoothing(width)
        found = point.problem.evaluate(point.x[:], smoothing=smoothing)  # as a trial, which may leave the domain
        if not (point.problem.ranks.any(smoothing.kinks > 0) and found.finite):
            break
        smoothing.offsets = point.outputs.constraints.detach() - found.outputs.constraints.detach()
        near = Point(point.problem, found.x, found.outputs.shifted(smoothing.offsets), found.trace)
        shift = float(merit.penalties(point).slopes @ to_host(smoothing.offsets))
        if (bias := abs(near.objective - point.objective) + abs(shift)) <= abs(merit(point)):
            return near, width, bias
        width *= SHARPEST
        del found, near  # their graph is as large as the model's
    return None


def is_true(moved: Descended, gain: float) -> bool:
    """Whether moves on the rounded closure have lowered the true merit function, by this `gain`."""
    return gain > max(0.0, ACCEPTABLE * moved.whole)


def narrowed(width: float, moved: Descended, gain: float, bias: float) -> float:
    """The width for the next attempt. The bias falls with its square."""
    width = 1 / (1 / width + NARROWING * moved.moves)
    if not is_true(moved, gain):
        return SHARPEST * width
    if 0 < moved.whole < WORTHWHILE * bias:
        return width * max(SHARPEST, math.sqrt(moved.whole / (WORTHWHILE * bias)))
    return width
