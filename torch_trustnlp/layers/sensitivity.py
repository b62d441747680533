"""The derivative of a solution, by the implicit function theorem on the KKT conditions of its active set.

They say that the active rows vanish, and so do the free entries of the Lagrangian's gradient. Their derivative with
respect to x and the multipliers is the saddle-point matrix K. So a cotangent v of x becomes -K⁻¹ [v; 0] for the
conditions, and autograd carries that on to whatever `fun` has used. The objective's derivative is the Lagrangian's.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from ..linalg.arrays import EPS, to_device, to_host
from .batch import marked
from .derivatives import Expansion, Graph
from .matrices import Matrices, Sparse
from .newton import PINNED, SOFTNESS, System, softness
from .program import Instances
from .state import Units, is_held, pull_at, widths_of

SOLVES = 3  # each takes a factor of about SOFTNESS off the error

Solver = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Conditions:
    """K for solved instances. An entry on a bound is too stiff to move, and an inactive row too soft to matter."""

    def __init__(self, at: Expansion, multipliers: Tensor, instances: Instances, equalities: int) -> None:
        units = Units.at(at)
        pull = pull_at(at, units.objective)
        self.residual, self.held = at.residual, is_held(at.x, at.residual, instances, pull)
        self.active = multipliers * units.rows.square() > -pull * at.rows
        self.active[:, :equalities] = True
        self.metric = pull / widths_of(at.x).square()
        primal = self.metric * (SOFTNESS + PINNED * self.held.double())
        stiffness = at.hessian.diagonal().abs() + self.metric + primal
        least = SOFTNESS * units.rows.square() / pull
        dual = (softness(at.jacobian.magnitudes, stiffness) + EPS * least).where(self.active, PINNED * least)
        self.system = System(at.hessian, at.jacobian, primal, dual)

    def adjoint(self, cotangent: Tensor, solve: Solver) -> tuple[Tensor, Tensor, Tensor]:
        """Both parts of K⁻¹ [cotangent; 0], and what is left of the cotangent for the bounds to carry."""
        hessian, jacobian = self.system.hessian, self.system.jacobian
        u, w, left = torch.zeros_like(cotangent), torch.zeros_like(self.system.dual), cotangent
        for _ in range(SOLVES):
            more = solve(left * ~self.held, -jacobian.times(u) * self.active)
            u, w = (u + more[0]) * ~self.held, (w + more[1]) * self.active
            left = cotangent - hessian.times(u) - jacobian.transposed_times(w)
        return u, w, left

    def dense_solver(self) -> Solver:
        factor, failed = self.system.factorise()
        if len(chosen := marked(failed.cpu().numpy(), factor)):
            factor[chosen] = self.system.take(chosen).convexify(self.metric[chosen])
        return partial(self.system.solve, factor)

    def sparse_solver(self) -> Solver:
        """For a single instance, on the host."""
        system, size = self.system, self.metric.shape[1]
        hessian, jacobian = _compressed(system.hessian), _compressed(system.jacobian)
        diagonal = sparse.diags_array(np.concatenate([to_host(system.primal[0]), -to_host(system.dual[0])]))
        factors = splu((sparse.block_array([[hessian, jacobian.T], [jacobian, None]]) + diagonal).tocsc())

        def solve(upper: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
            solution = to_device(factors.solve(to_host(torch.cat([upper[0], lower[0]]))), upper)[None]
            return solution[:, :size], solution[:, size:]

        return solve


def _compressed(matrices: Matrices) -> Any:
    assert isinstance(matrices, Sparse)
    return sparse.csr_array((to_host(matrices.entries[0]), matrices.pattern.host), (matrices.height, matrices.width))


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, conditions: Conditions, solver: Callable[[], Solver], at: Expansion, *_: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.conditions, ctx.solver = conditions, solver
        return at.x.clone(), at.objective.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("argmin has first derivatives only: differentiate it without create_graph=True")
        conditions, (of_x, of_objective) = ctx.conditions, cotangents
        u, w, left = conditions.adjoint(of_x, ctx.solver())
        of_bounds, below = (left + of_objective * conditions.residual) * conditions.held, conditions.residual > 0
        return None, None, None, -u, -w, of_objective, of_bounds * below, of_bounds * ~below


def differentiable(
    graph: Graph, at: Expansion, multipliers: Tensor, instances: Instances, equalities: int, *, sparse: bool
) -> tuple[Tensor, Tensor]:
    """x and the objective, tied to the bounds and to all that `graph` was computed from."""
    conditions = Conditions(at, multipliers, instances.detached(), equalities)
    solver = conditions.sparse_solver if sparse else conditions.dense_solver
    terms = graph.residual, graph.rows, graph.lagrangian, instances.lower, instances.upper
    tied: tuple[Tensor, Tensor] = _Implicit.apply(conditions, solver, at, *terms)  # type: ignore[no-untyped-call]
    return tied
