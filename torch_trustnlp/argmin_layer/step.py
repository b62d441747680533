"""The direction of one iteration: the Newton matrix, and Mehrotra's choice of the barrier's weight."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.arrays import EPS
from .barrier import Barrier, PrimalDual, Variables, longest
from .batch import Batched, top
from .derivatives import Expansion
from .newton import PINNED, SOFTNESS, System, softness
from .state import RESTORING, Running, pull_at, widths_of

LEVENBERG = 0.3  # a flat direction's step is the radius over this: a little too long, so that the radius can grow
LEAST_CENTRING = 1e-5  # the most that the weight falls in one step
LAG = 0.03  # the weight stays above this times the squared KKT error, or the iterates would stick to the boundary
CAUTION = 0.5  # the most that it falls where the matrix was shifted, since that step predicts nothing
CREDIBLE = 0.01  # the primal times the dual length of a predictor, below which its second-order term is left out


@dataclass(frozen=True)
class Equations(Batched):
    system: System
    metric: Tensor  # in which the matrix may be shifted
    misfit: Tensor  # what the rows' linearisation is to remove
    error: Tensor  # of the gradient and the rows, in their units


def equations(barrier: Barrier, run: Running, at: Expansion) -> Equations:
    """In restoration the rows are springs as stiff as the penalty, and a proximal term keeps x from drifting."""
    point, control, units, widths = run.point, run.control, run.units, widths_of(at.x)
    squares, free = widths.square(), run.instances.lower < run.instances.upper
    pull, restoring = pull_at(at, units.objective), control.restoring
    metric = (RESTORING * units.objective).where(restoring, pull) / squares
    primal = barrier.on_x(point.duals / point.gaps, run.signs.abs(), at.x.shape[1])
    primal += (SOFTNESS * metric).where(free, PINNED * metric)
    # Levenberg and Marquardt's shift keeps a step along a flat direction near the radius, and vanishes at a solution.
    imbalance = top(((at.residual - barrier.on_x(point.duals, run.signs, at.x.shape[1])) * free).abs() * widths)
    primal += (LEVENBERG * imbalance / control.radius + restoring * control.weight) / squares
    residuals = at.rows + barrier.on_rows(point.gaps)
    rigid = softness(at.jacobian.magnitudes, at.hessian.diagonal().abs() + primal + metric)
    # A row whose gradient vanishes cannot be met, and must not get an infinite multiplier for that.
    rigid += SOFTNESS / pull * (residuals.square() + EPS * units.rows.square())
    elastic = restoring / control.penalty * units.rows.square()
    dual = rigid.maximum(elastic) + barrier.on_rows(point.gaps / point.duals)
    misfit = residuals - elastic * barrier.multipliers(point)
    error = imbalance / units.objective + top(misfit.abs() / units.rows)
    return Equations(System(at.hessian, at.jacobian, primal, dual), metric, misfit, error)


@dataclass(frozen=True)
class InteriorStep(Batched):
    direction: Variables
    weight: Tensor  # of the barrier, at which it aims
    closing: Tensor  # the gaps that are to vanish: near a solution, the active set


def predictor_corrector(newton: PrimalDual, run: Running, error: Tensor, shifted: Tensor) -> InteriorStep:
    """After Nocedal and Wright, sections 14.2 and 19.3."""
    point, control, unit = run.point, run.control, run.units.objective
    affine = newton.direction(torch.zeros_like(point.gaps))
    # Of a gap and its dual, one vanishes: that which the predictor shrinks more. This test, Tapia's, needs no units.
    closing = affine.gaps / point.gaps < affine.duals / point.duals
    if not point.gaps.shape[1]:
        return InteriorStep(affine, control.weight, closing)
    primal, dual = longest(point.gaps, affine.gaps, 1.0), longest(point.duals, affine.duals, 1.0)
    now = (point.gaps * point.duals).mean(1, keepdim=True)
    then = (point.gaps.addcmul(primal, affine.gaps) * point.duals.addcmul(dual, affine.duals)).mean(1, keepdim=True)
    least = (LAG * unit * error * error.clamp(max=1)).clamp(CAUTION * control.weight * shifted, control.weight)
    weight = (now * ((then / now) ** 3).clamp(LEAST_CENTRING, 1)).maximum(least).maximum(EPS * unit)
    # The corrector is the second-order term of a whole predictor, and the step goes only as far as the weight falls.
    # It need not be a descent direction, so it is used only while the steps go well.
    trust = primal * dual
    trust *= (1 - weight / now).clamp(min=0).square() * ((trust >= CREDIBLE) & (control.troubles == 0) & ~shifted)
    return InteriorStep(newton.direction(weight - trust * affine.gaps * affine.duals), weight, closing)
