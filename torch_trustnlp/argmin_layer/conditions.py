"""The linearised KKT conditions of solved instances, K = [H, Jᵀ; J, 0] on their active sets, and solves with K.

Whether K can be solved with is tried out on a probe. If a solution is not isolated, K is singular, and it is
factorised with a damping. A solve then leaves out the flat directions, as a pseudo-inverse does.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from scipy import sparse
from torch import Tensor

from ..kkt.conditions import NEAR
from ..linalg.arrays import EPS, normal_like, to_device, to_host
from ..linalg.matrices import Matrix
from ..linalg.saddle import SparseSaddle
from .batch import positive, top
from .derivatives import Expansion
from .matrices import BatchMatrices, Sparse
from .newton import PINNED, SOFTNESS, System, softness
from .program import Instances, Program
from .solutions import FlatSolutions
from .state import InstanceUnits, widths_of

SOLVES = 4  # of iterative refinement: each multiplies the error by the regularisation over the curvature
FLAT = EPS**0.75  # the regularisation, against the metric: a curvature below it is taken for rounding
UNSOLVED = 1e-3  # the share of the probe that may be left after them
DAMPING = 1 / 3  # the power of eps that balances a damping against the rounding that it amplifies, eps / damping²

Solver = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Conditions:
    """An entry on a bound is too stiff to move, and an inactive row too soft to matter.

    `sound` marks the instances that have a derivative: not those at a saddle, nor where no solve converges.
    """

    def __init__(
        self, program: Program, instances: Instances, at: Expansion, solution: FlatSolutions, *, sparse: bool
    ) -> None:
        self.at, self.held = at, (solution.forces != 0) | (instances.lower == instances.upper)
        self._active = solution.active.clone()
        self._active[:, : program.layout.equalities] = True
        pull = _pull(at, ~self.held)
        self._metric, self._compliance = pull / widths_of(at.x).square(), InstanceUnits.at(at).rows.square() / pull
        factorised = self._sparse_solver if sparse else self._dense_solver
        self._solve, failed = factorised(torch.zeros_like(pull))
        self._damped = False
        self.sound = ~failed & self._converges()
        if not self.sound.all():
            self._solve, failed = factorised(program.eps**DAMPING * (~self.sound).double())
            self._damped = True
            self.sound = ~failed & self._converges()

    def adjoint(self, cotangent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both parts of K⁻¹ [cotangent; 0], and what is left of the cotangent for the bounds to carry."""
        if self._damped:  # what refinement cannot remove lies along the flat directions
            cotangent = cotangent - self._refined(cotangent)[2] * ~self.held
        return self._refined(cotangent)

    def _refined(self, cotangent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        hessian, jacobian, free = self.at.hessian, self.at.jacobian, ~self.held
        u, w, left = torch.zeros_like(cotangent), torch.zeros_like(self.at.rows), cotangent
        for _ in range(SOLVES):
            more = self._solve(left * free, -jacobian.times(u) * self._active)
            u, w = (u + more[0]) * free, (w + more[1]) * self._active
            left = cotangent - hessian.times(u) - jacobian.transposed_times(w)
        return u, w, left

    def _converges(self) -> Tensor:
        widths = widths_of(self.at.x)
        left = self.adjoint(normal_like(widths[:1], 0) / widths)[2]  # one probe for all, wherever they are in the batch
        return top(left.abs() * widths * ~self.held) <= UNSOLVED

    def _dense_solver(self, damping: Tensor) -> tuple[Solver, Tensor]:
        """And the instances for which K, with this share of the metric added, lacks the inertia of a minimum."""
        at, primal = self.at, self._metric * (FLAT + damping + PINNED * self.held.double())
        rigid = softness(at.jacobian.magnitudes, at.hessian.diagonal().abs() + self._metric + primal)
        rigid += EPS * SOFTNESS * self._compliance
        # A flat direction's huge step has rounding errors, which stiff rows would turn into multipliers.
        dual = rigid.where(damping == 0, rigid * (EPS**DAMPING / SOFTNESS))
        system = System(at.hessian, at.jacobian, primal, dual.where(self._active, PINNED * self._compliance))
        factor, failed = system.factorise()
        return partial(system.solve, factor), failed

    def _sparse_solver(self, damping: Tensor) -> tuple[Solver, Tensor]:
        """The same for a single instance, by the sparse route's factorisation. It wants entries of size 1."""
        at, size = self.at, self._metric.shape[1]
        widths = (at.hessian.diagonal().abs() + self._metric).rsqrt()
        lengths = positive(at.jacobian.magnitudes.times(widths)).reciprocal()
        matrices = _scaled(at.hessian, widths, widths), _scaled(at.jacobian, lengths, widths)
        saddle, scales = SparseSaddle(*matrices), to_host(torch.cat([widths[0], lengths[0]]))
        saddle.load(*matrices)
        primal = damping * self._metric * widths.square() + PINNED * self.held.double()
        definite = saddle.factorise(to_host(primal[0]), PINNED * to_host(~self._active[0]))

        def solve(upper: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
            target = scales * to_host(torch.cat([upper[0], lower[0]]))
            solution = to_device(scales * (saddle.solve(target, SOFTNESS) if definite else 0 * target), upper)[None]
            return solution[:, :size], solution[:, size:]

        return solve, torch.full_like(damping, not definite, dtype=torch.bool)


def _pull(at: Expansion, free: Tensor) -> Tensor:
    """The objective's unit on the free entries. The median keeps one stiff entry from making the others look flat."""
    widths = widths_of(at.x)
    slopes, bends = at.gradient.abs() * widths, at.hessian.diagonal().abs() * widths.square() * free
    bend = positive(bends, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(0.0)
    return positive(top(slopes * free).maximum(NEAR * bend), positive(top(slopes)))


def _scaled(matrices: BatchMatrices, of_rows: Tensor, of_columns: Tensor) -> Matrix:
    assert isinstance(matrices, Sparse)
    pattern = matrices.pattern
    entries = to_host(matrices.entries[0] * of_rows[0, pattern.rows] * of_columns[0, pattern.columns])
    return sparse.csr_array((entries, pattern.host), (matrices.height, matrices.width))
