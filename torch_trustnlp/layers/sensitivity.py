"""The derivative of a solution, by the implicit function theorem on the KKT conditions of its active set.

They say that the active rows vanish, and so do the free entries of the Lagrangian's gradient. Their derivative with
respect to x and the multipliers is the saddle-point matrix K. So a cotangent v of x becomes -K⁻¹ [v; 0] for the
conditions, and autograd carries that on to whatever `fun` has used. The objective's derivative is the Lagrangian's.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from ..linalg.arrays import EPS, normal_like, to_device, to_host
from ..linalg.matrices import Matrix
from ..linalg.saddle import SparseSaddle
from .batch import marked, positive, top
from .derivatives import Expansion, Graph
from .matrices import Matrices, Sparse
from .newton import PINNED, SOFTNESS, System, softness
from .program import Instances, Program
from .state import Units, is_held, pull_at, widths_of

SOLVES = 3  # each takes a factor of about SOFTNESS off the error
SHIFT_GROWTH = 10.0  # between tries to factorise a sparse K that lacks the inertia of a strict minimum
AGREEMENT = 0.1  # with a difference of gradients, against the terms of the product: far above truncation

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
        """For a single instance, by the sparse route's factorisation. It wants entries of size 1, on the host."""
        system, size = self.system, self.metric.shape[1]
        widths = (system.hessian.diagonal().abs() + self.metric).rsqrt()
        lengths = positive(system.jacobian.magnitudes.times(widths)).reciprocal()
        matrices = _scaled(system.hessian, widths, widths), _scaled(system.jacobian, lengths, widths)
        saddle, scales = SparseSaddle(*matrices), to_host(torch.cat([widths[0], lengths[0]]))
        saddle.load(*matrices)
        primal, dual = PINNED * to_host(self.held[0]), PINNED * to_host(~self.active[0])
        shift = 0.0
        while not saddle.factorise(primal + shift, dual) and shift < PINNED:
            shift = SHIFT_GROWTH * shift or SOFTNESS

        def solve(upper: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
            target = scales * to_host(torch.cat([upper[0], lower[0]]))
            solution = to_device(scales * saddle.solve(target, SOFTNESS), upper)[None]
            return solution[:, :size], solution[:, size:]

        return solve


def _scaled(matrices: Matrices, of_rows: Tensor, of_columns: Tensor) -> Matrix:
    assert isinstance(matrices, Sparse)
    pattern = matrices.pattern
    entries = to_host(matrices.entries[0] * of_rows[0, pattern.rows] * of_columns[0, pattern.columns])
    return sparse.csr_array((entries, pattern.host), (matrices.height, matrices.width))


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
