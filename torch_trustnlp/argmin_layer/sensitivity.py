"""The derivative of a solution, by the implicit function theorem on the KKT conditions of its active set.

They say that the active rows vanish, and so do the free entries of the Lagrangian's gradient. Their derivative with
respect to x and the multipliers is the saddle-point matrix K. So a cotangent v of x becomes -K⁻¹ [v; 0] for the
conditions, and autograd carries that on to whatever `fun` has used. The objective's derivative is the Lagrangian's.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..linalg.arrays import normal_like
from .batch import top
from .conditions import Conditions
from .derivatives import Expansion, Graph
from .program import Instances, Program
from .state import widths_of

AGREEMENT = 0.1  # with a difference of gradients, against the terms of the product: far above truncation


@torch.no_grad()
def matches_differences(program: Program, instances: Instances, at: Expansion, multipliers: Tensor) -> Tensor:
    """Whether H predicts how the gradient changes around x. Not so on a kink, or after a faulty backward pass."""
    share, widths = program.eps ** (1 / 3), widths_of(at.x)  # the best step for a central difference
    room = (at.x - instances.lower).minimum(instances.upper - at.x)
    step = share * widths.minimum(room) * normal_like(at.x, 0).sign()
    ahead, behind = (program.representable(at.x + sign * step, instances) for sign in (1, -1))
    gradients = [Graph(program, x, multipliers, instances.inputs).residual for x in (ahead, behind)]
    predicted = at.hessian.times(ahead - behind)
    terms = at.gradient.abs() + at.jacobian.magnitudes.transposed_times(multipliers.abs())
    allowed = AGREEMENT * at.hessian.magnitudes.times(step.abs()) + share**2 * top(terms * widths) / widths
    return top(((gradients[0] - gradients[1] - predicted).abs() - allowed) * room.clamp(max=1)) <= 0


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, conditions: Conditions, *_: Tensor) -> tuple[Tensor, Tensor]:
        ctx.conditions = conditions
        return conditions.at.x.clone(), conditions.at.objective.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("argmin has first derivatives only: differentiate it without create_graph=True")
        conditions, (of_x, of_objective) = ctx.conditions, cotangents
        (u, w, left), forces = conditions.adjoint(of_x), conditions.at.residual
        of_bounds = (left + of_objective * forces) * conditions.held
        return None, -u, -w, of_objective, of_bounds * (forces > 0), of_bounds * (forces <= 0)


def differentiable(graph: Graph, conditions: Conditions, instances: Instances) -> tuple[Tensor, Tensor]:
    """x and the objective, tied to the bounds and to all that `graph` was computed from."""
    terms = graph.residual, graph.rows, graph.lagrangian, instances.lower, instances.upper
    tied: tuple[Tensor, Tensor] = _Implicit.apply(conditions, *terms)  # type: ignore[no-untyped-call]
    return tied
