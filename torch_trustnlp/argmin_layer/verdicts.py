"""The tests of method/termination.py and method/balance.py, with a column of figures in place of each number."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..kkt.conditions import FARTHEST_POWER, FORMER, NEAR, OPTIMALITY, ROUNDING, STATIONARY, WILD, Scales, Tolerances
from ..kkt.entrywise import NOISE_MARGIN, settling
from ..kkt.verdicts import UNBOUNDED_FALL
from ..linalg.arrays import EPS
from .batch import Batched, positive, top, total
from .derivatives import Expansion
from .program import Instances, Program

SHARP = 1e-3  # of the tolerance: a barrier moves x by up to the root of its weight, and blurs the active set


@dataclass(frozen=True)
class History(Batched):
    """What the run so far tells of each instance's units."""

    first_objective: Tensor
    reference: Tensor  # the largest entry of the first gradient
    sizes: Tensor  # of each row's first gradient
    x: Tensor  # the largest magnitudes so far
    gradient: Tensor

    @staticmethod
    def start(at: Expansion) -> History:
        values = NEAR * at.rows.abs() / top(at.x.abs()).clamp(min=1)  # a gradient may vanish by accident
        sizes = positive(torch.maximum(at.jacobian.magnitudes.row_maxima(), values))
        return History(at.objective, top(at.gradient.abs()), sizes, at.x.abs(), at.gradient.abs())

    def including(self, at: Expansion) -> History:
        return replace(self, x=self.x.maximum(at.x.abs()), gradient=self.gradient.maximum(at.gradient.abs()))


@dataclass(frozen=True)
class Assessments(Batched):
    multipliers: Tensor
    residual: Tensor  # the Lagrangian's gradient with those
    violation: Tensor
    optimality: Tensor
    feasible: Tensor
    converged: Tensor
    unbounded: Tensor


def room_for(x: Tensor, gradient: Tensor, instances: Instances) -> Tensor:
    """How far each entry can move against the gradient before a bound stops it."""
    return torch.where(gradient > 0, x - instances.lower, instances.upper - x)


def gradient_scale(gradient: Tensor, reference: Tensor, shift: Tensor, tolerances: Tolerances) -> Tensor:
    """`Tolerances.gradient_scale` for each instance."""
    rounding = ROUNDING * tolerances.eps / max(OPTIMALITY[tolerances.double], tolerances.options.tol or 0.0) * shift
    return positive(gradient.maximum(reference.maximum(FORMER * shift).clamp(max=1)).maximum(rounding))


def assess(
    program: Program,
    instances: Instances,
    at: Expansion,
    multipliers: Tensor,
    history: History,
    last_step: Tensor,
    barrier: Tensor,
    tolerances: Tolerances,
) -> Assessments:
    """The KKT test: as a whole, then entry by entry, at a point that has settled.

    It has if the `last_step` was short and little is left of the `barrier`, the largest gap times its dual.
    """
    cut, slopes, bends = program.layout.equalities, at.jacobian.magnitudes, at.hessian.magnitudes
    extent, gradient = at.x.abs(), top(at.gradient.abs())
    sloped = gradient > 0  # where the objective is flat, no multiplier is needed
    multipliers, residual = multipliers * sloped, at.residual * sloped
    sizes, reaches, shifts = history.sizes.maximum(slopes.row_maxima()), slopes.times(history.x), slopes.times(extent)
    limits = tolerances.limits(Scales(math.nan, math.nan, math.nan, sizes, shifts, reaches))  # it reads only the rows'

    violations = program.violations(at.rows).abs()
    feasible = top(violations - limits) <= 0

    # Huge multipliers inflate the Hessian, and that must not pass for rounding.
    pulls = multipliers.abs() * sizes
    tame, farthest = top(pulls) < WILD * gradient.maximum(history.reference), program.eps**-FARTHEST_POWER
    shift = top(bends.times(extent.clamp(max=farthest))) * tame
    scale = gradient_scale(gradient, FORMER * history.reference, shift, tolerances)
    slack = (-at.rows - limits).clamp(min=0)
    slack[:, :cut] = 0
    stationarity = top(residual.abs() * room_for(at.x, residual, instances).clamp(max=1))
    optimality = stationarity.maximum(top(multipliers * slack.minimum(sizes))) / scale

    # A row that is not active supports nothing: its multiplier is what is left of the barrier.
    allowed = tolerances.relaxed().optimality
    idle = (slack / reaches).nan_to_num(0.0).clamp(max=1).maximum((slack > 0) & (pulls <= allowed * scale))
    unsupported = residual - at.jacobian.transposed_times(multipliers * idle)
    unblocked = (room_for(at.x, unsupported, instances) / history.x).nan_to_num(0.0).clamp(max=1)
    terms = at.gradient.abs() + slopes.transposed_times(multipliers.abs())
    terms = (terms + bends.times(history.x.clamp(max=farthest)) * tame).maximum(FORMER * history.gradient)
    noise = NOISE_MARGIN * ROUNDING * (tolerances.eps if tolerances.last_resort else EPS) * top(terms)
    balanced = top(unsupported.abs() * unblocked - allowed * terms) <= noise
    widest = top(history.x)
    settled = top(last_step.abs() - settling(tolerances) * history.x.maximum(FORMER * widest)) <= 0
    settled &= barrier <= SHARP * tolerances.optimality * scale

    converged = feasible & (optimality <= tolerances.optimality) & balanced & (settled | tolerances.last_resort)
    fall = UNBOUNDED_FALL[tolerances.double] * (history.first_objective.abs() + history.reference)
    fallen = (history.first_objective - at.objective > fall) & (fall > 0)
    unbounded = fallen & (top(violations - limits - NOISE_MARGIN * ROUNDING * program.eps * shifts) <= 0)
    converged &= at.objective.abs() < math.inf
    return Assessments(multipliers, residual, top(violations), optimality, feasible, converged, unbounded)


def violation_is_stationary(violations: Tensor, instances: Instances, at: Expansion, sizes: Tensor) -> Tensor:
    """Whether no move of x by its own size would lower the violation, to first order, by more than a small share."""
    distances = violations / sizes
    gradient = at.jacobian.transposed_times(distances / sizes)
    room = room_for(at.x, gradient, instances).minimum(at.x.abs().clamp(min=1))
    length = total(distances.square()).sqrt()
    return top(gradient.abs() * room) < STATIONARY * length * (length + NEAR)
