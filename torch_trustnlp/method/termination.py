"""Step 1: the KKT test, and the verdicts on the other kinds of stationary point (section 4 of the paper)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.arrays import EPS, largest, peak
from ..options import Options
from ..problem.audit import is_repeatable, nan_gradient_ahead
from ..problem.limits import listed
from ..problem.problem import Point
from ..result import Status

# About the square root of the rounding error, which is how well values can locate a minimum.
OPTIMALITY = {True: 1e-8, False: 1e-4}  # keyed by: is everything float64?
FEASIBILITY = {True: 1e-9, False: 5e-6}
# Where no step can make further progress, default tolerances give way by these factors.
LAST_RESORT_OPTIMALITY = {True: 100.0, False: 10.0}
LAST_RESORT_FEASIBILITY = {True: 10.0, False: 2.0}
ROUNDING = 4.0  # units in the last place of x: no point can be placed more finely
COARSEST = {True: 5e-8, False: 1e-3}  # but a point so far out that rounding exceeds this distance proves nothing
OWN_UNITS = 1e3  # times the feasibility tolerance: the share of its own terms by which a row may be violated
ON_BOUND = 1e-4  # an entry this near to a bound is reported with that bound's multiplier
SINGULAR = 1e5  # curvature that has grown this much marks a singularity, and excuses no gradient as rounding
UNBOUNDED_FALL = {True: 1e15, False: 1e7}  # a fall after which the first objective is lost in rounding


class Verdict(NamedTuple):
    status: Status
    message: str


@dataclass(frozen=True)
class Assessment:
    """A point's figures in the user's units. `bound_forces` is positive at lower bounds, negative at upper ones."""

    x: Tensor
    objective: float
    constraints: Tensor
    multipliers: Tensor
    bound_forces: Tensor | None
    violation: float
    optimality: float
    feasible: bool
    verdict: Verdict | None = None

    def ending(self, status: Status, message: str) -> Assessment:
        return replace(self, verdict=Verdict(status, message))

    @property
    def converged(self) -> bool:
        return self.verdict is not None and self.verdict.status is Status.CONVERGED

    @property
    def figures(self) -> str:
        return f"violation {self.violation:.1e} and optimality {self.optimality:.1e}"


class Scales(NamedTuple):
    """What "small" means at a point, so that the test does not depend on units."""

    gradient: float  # the largest entry of the objective's gradient
    reference: float  # its size away from a solution
    gradient_shift: float  # how far the Lagrangian's gradient moves when x changes by its own size
    sizes: Tensor  # of each constraint's gradient
    constraint_shifts: Tensor  # how far each constraint moves when x changes by its own size
    reaches: Tensor  # and when it changes by the largest size that it has had


@dataclass(frozen=True)
class Tolerances:
    options: Options
    eps: float
    last_resort: bool = False

    @staticmethod
    def at(point: Point, options: Options) -> Tolerances:
        return Tolerances(options, min(point.eps, torch.finfo(torch.float32).eps))

    @property
    def double(self) -> bool:
        return self.eps <= torch.finfo(torch.float64).eps

    @property
    def optimality(self) -> float:
        return self.options.tol or OPTIMALITY[self.double] * LAST_RESORT_OPTIMALITY[self.double] ** self.last_resort

    def relaxed(self) -> Tolerances:
        return replace(self, last_resort=True)

    def gradient_scale(self, scales: Scales) -> float:
        """The objective's gradient. Where that vanishes: its former size up to 1, or the size of its rounding."""
        rounding = ROUNDING * self.eps * scales.gradient_shift / max(OPTIMALITY[self.double], self.options.tol or 0.0)
        return max(scales.gradient, min(1.0, max(scales.reference, 0.01 * scales.gradient_shift)), rounding) or 1.0

    def limits(self, scales: Scales) -> Tensor:
        """The violation that each row may have: less for rows in small units, more where rounding demands it."""
        if self.options.feasibility_tol is not None:
            return torch.full_like(scales.sizes, self.options.feasibility_tol)
        floor = ROUNDING * (self.eps if self.last_resort else EPS) * scales.sizes  # for rows whose variables are all 0
        own = torch.maximum(OWN_UNITS * FEASIBILITY[self.double] * scales.reaches, floor)
        limits = torch.minimum(FEASIBILITY[self.double] * scales.sizes.clamp(max=1), own)
        rounding = (ROUNDING * self.eps * scales.constraint_shifts).clamp(max=COARSEST[self.double] * scales.sizes)
        limits = torch.maximum(limits, rounding)
        return limits * LAST_RESORT_FEASIBILITY[self.double] if self.last_resort else limits


def room_for(point: Point, gradient: Tensor) -> Tensor | None:
    """How far each entry can move against the gradient before a bound stops it. None without bounds."""
    bounds = point.parameters.bounds
    return None if bounds is None else torch.where(gradient > 0, point.x - bounds[0], bounds[1] - point.x).clamp(min=0)


def kkt_test(point: Point, gradient: Tensor, multipliers: Tensor, scales: Scales, tolerances: Tolerances) -> Assessment:
    """Conditions (1.3)-(1.7), given the Lagrangian's gradient at multipliers of the right sign."""
    room = room_for(point, gradient)
    forces = None if room is None else gradient * (room <= ON_BOUND)
    stationarity = peak(gradient if room is None else gradient * room.clamp(max=1))
    limits, inequalities = tolerances.limits(scales), slice(point.layout.equalities, None)
    slack = (-point.constraints - limits).clamp(min=0)
    # A row counts as a unit of distance away at most, so that a far one with a tiny multiplier does no harm.
    complementarity = peak((multipliers * torch.minimum(slack, scales.sizes))[inequalities])
    within = (point.layout.violations(point.constraints).abs() <= limits).all()
    *residuals, feasible = map(float, point.fetch(stationarity, complementarity, within))
    assessment = Assessment(
        x=point.x,
        objective=point.objective,
        constraints=point.constraints,
        multipliers=multipliers,
        bound_forces=forces,
        violation=point.violation,
        optimality=max(residuals) / tolerances.gradient_scale(scales),
        feasible=bool(feasible),
    )
    if not (assessment.feasible and assessment.optimality <= tolerances.optimality):
        return assessment
    message = f"The KKT conditions hold with {assessment.figures} <= {tolerances.optimality:.0e}."
    if tolerances.last_resort:
        message += " Rounding allows no further progress."
    return assessment.ending(Status.CONVERGED, message)


def unbounded(assessment: Assessment, point: Point, first: float, scales: Scales, tolerances: Tolerances) -> Assessment:
    """Add the verdict if a feasible objective has fallen past all measure from `first`."""
    fall = UNBOUNDED_FALL[tolerances.double] ** (0.6 if tolerances.last_resort else 1) * (abs(first) + scales.reference)
    if assessment.verdict or not first - assessment.objective > fall > 0:
        return assessment
    limits = tolerances.limits(scales) + 100 * tolerances.eps * scales.constraint_shifts
    if (point.layout.violations(point.constraints).abs() > limits).any():
        return assessment
    return assessment.ending(
        Status.UNBOUNDED,
        f"The objective fell from {first:.3g} to {assessment.objective:.3g} at a feasible point with entries up to "
        f"{largest(assessment.x):.1e}. Check its sign, or add bounds, a constraint or weight decay.",
    )


def infeasible(assessment: Assessment, point: Point, weights: Tensor) -> Assessment:
    """Definitions 4.1 and 4.3. The rows in conflict are those that are violated where the violation is least."""
    violations = point.layout.violations(point.constraints)
    shares = violations.abs() * weights
    rows = shares.topk(min(8, len(shares))).indices.tolist()
    threshold = 1e-3 * largest(shares)
    names = [f"{point.layout.row_name(row)} = {float(violations[row]):.3g}" for row in rows if shares[row] > threshold]
    if (more := int((shares > threshold).sum()) - len(names)) > 0:
        blocks = [block.name for block in point.layout.blocks if largest(shares[block.rows]) > threshold]
        names.append(f"{more} more rows of {listed(blocks)}")
    blocked = point.parameters.blocked(point.x, point.gradient(violations * weights**2, objective=False))
    if blocked is not None and blocked.any():
        names.append(f"the bounds on {int(blocked.sum())} parameter entries")
    return assessment.ending(
        Status.INFEASIBLE,
        f"The violation has a local minimum of {assessment.violation:.3g} here. In conflict: {'; '.join(names)}. "
        "Loosen one of these or check its sign. If they are not convex, another start may still be feasible.",
    )


def fritz_john(assessment: Assessment) -> Assessment:
    """Definition 4.2, with a zero weight on the objective."""
    return assessment.ending(
        Status.FRITZ_JOHN,
        f"The point is feasible, with {assessment.figures}, but the active constraints' gradients vanish or cancel "
        f"and no finite multipliers exist (they reached {largest(assessment.multipliers):.1e}). It may well be "
        "a minimum. Rewrite degenerate constraints, for example c == 0 in place of c**2 <= 0.",
    )


def stalled(assessment: Assessment, point: Point, tolerances: Tolerances) -> Assessment:
    if point.parameters.has_zero_lr:
        advice = "A parameter group has lr = 0 and cannot move: raise it, or freeze it with requires_grad=False."
    elif not is_repeatable(point):
        advice = "The closure gives different values at the same parameters: draw each batch outside the closure."
    elif (fault := nan_gradient_ahead(point, assessment.multipliers)) is not None:
        advice = f"No step is accepted because {fault}."
    else:
        precision = "" if tolerances.double else "use float64, "
        advice = (
            "The usual causes are a kink (ReLU, abs, max), a partly detached value, or rounding: "
            f"use smooth functions, {precision}or loosen tol and feasibility_tol."
        )
    return assessment.ending(
        Status.STALLED,
        f"The trust region collapsed with {assessment.figures} (needed: {tolerances.optimality:.0e}). {advice}",
    )


def unrepeatable(assessment: Assessment) -> Assessment:
    """In place of a verdict on values that the closure no longer gives."""
    return assessment.ending(
        Status.STALLED,
        f"The run ended with {assessment.figures}, but a second call there gives different values, so nothing can be "
        "said of the point. Update running averages and schedules, and draw batches, outside the closure.",
    )


def stopped_improving(assessment: Assessment, passes: int, tolerances: Tolerances) -> Assessment:
    held = "The point is feasible" if assessment.feasible else "The constraints hold only to float32's tolerance"
    return assessment.ending(
        Status.STALLED,
        f"{held}, and the objective has stopped improving at {assessment.objective:.6g} after about "
        f"{passes:,} passes. With {assessment.figures}, the KKT conditions do not hold to {tolerances.optimality:.0e}, "
        "which is usual for a network and on kinks (ReLU, abs, max). A given tol is pursued for longer.",
    )
