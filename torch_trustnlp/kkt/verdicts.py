"""The verdicts on points that are no KKT points (section 4 of the paper), with what to try."""

from __future__ import annotations

from torch import Tensor

from ..audit.finiteness import nan_gradient_ahead
from ..audit.repeatability import is_repeatable
from ..closure.nesting import QUOTED, listed
from ..linalg.arrays import SUM_ERRORS, largest
from ..problem.problem import Point
from ..result import Status
from .conditions import STATIONARY, Assessment, Scales, Tolerances

UNBOUNDED_FALL = {True: 1e15, False: 1e7}  # a fall after which the first objective is lost in rounding
STALLED_FALL = 0.6  # the power of that which is enough for a run that can take no further step


def unbounded(assessment: Assessment, point: Point, first: float, scales: Scales, tolerances: Tolerances) -> Assessment:
    """Add the verdict if a feasible objective has fallen past all measure from `first`."""
    fall = UNBOUNDED_FALL[tolerances.double] ** (STALLED_FALL if tolerances.last_resort else 1) * (
        abs(first) + scales.reference
    )
    if assessment.verdict or not first - assessment.objective > fall > 0:
        return assessment
    limits = tolerances.limits(scales) + SUM_ERRORS * tolerances.eps * scales.constraint_shifts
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
    rows = shares.topk(min(QUOTED, len(shares))).indices.tolist()
    threshold = STATIONARY * largest(shares)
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


def unmet(assessment: Assessment, point: Point) -> Assessment:
    """For a network that was fitted to many equalities."""
    worst = point.layout.row_name(int(abs(point.host_violations).argmax()))
    return assessment.ending(
        Status.STALLED,
        f"The fit has stopped improving at {assessment.objective:.6g}, and {worst} is still violated by "
        f"{assessment.violation:.1e}. A higher penalty did not make the rows hold, so the fit was put first. "
        "Move noisy or conflicting values into the loss, enlarge the network, or loosen feasibility_tol.",
    )


def minimum_on_kink(assessment: Assessment, reach: float, tolerances: Tolerances) -> Assessment:
    return assessment.ending(
        Status.CONVERGED,
        f"The point is a minimum on a kink: a convex combination of the Lagrangian's gradients within a relative "
        f"distance of {reach:.0e} vanishes, with {assessment.figures} <= {tolerances.optimality:.0e}, and no "
        "point sampled there is better.",
    )
