"""The least-squares part of a problem, and its Jacobian by per-sample gradients where they are declared."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..closure.errors import first_line, is_fault
from ..closure.trace import Samples
from ..linalg.arrays import Array, normal_like, upload
from ..linalg.outer import OuterRows
from .derivatives import Product
from .problem import Point
from .sample_rows import agrees
from .squares import Squares, find_squares
from .weights import is_differential

FEW_EQUALITIES = 8  # more are values along a boundary or the like, which are nearly dependent
SUMS = 8  # rows in one tensor, each of which may be a sum of squares
PROBES = 8  # of a trace. One direction often carries most of it, so fewer may be off by a factor of ten


class Residuals:
    """The squares in the loss, as ½ Σ weight x residual²: those that `mean_square` declared, or else a network's own.

    Each term's weight is the loss's derivative by it, which covers sums and multiples. Terms that the loss
    does not increase with are left out.
    """

    def __init__(self, point: Point, multipliers: Array | None = None) -> None:
        """With `multipliers`, the squares that a constraint sums up follow those of the loss."""
        self._point, self._multipliers = point, multipliers
        squares, loss = point.trace.squares, point.outputs.loss
        self.inferred = not squares and point.layered and point.batchable
        slopes: list[float] = []
        if len(squares) == 1 and squares[0].copied is loss.grad_fn:  # needs no backward pass, and no wait
            slopes = [1.0]
        elif squares and loss.requires_grad:
            point.load()
            found = torch.autograd.grad(loss, [s.output for s in squares], retain_graph=True, materialize_grads=True)
            slopes = [float(slope) for slope in point.fetch(*found)]
        self._slopes = {i: slope for i, slope in enumerate(slopes) if slope > 0}
        own, further = self._tensors(point)
        self.tensors, self.of_rows = own + further, range(len(own), len(own) + len(further))
        self.count = sum(t.numel() for t in self.tensors)

    def _tensors(self, point: Point) -> tuple[list[Tensor], list[Tensor]]:
        """Those of the loss, and those of constraints."""
        if not self.inferred:
            return [square.residuals for i, square in enumerate(point.trace.squares) if i in self._slopes], []
        rows = [] if self._multipliers is None else row_squares(point)
        own = [term.residuals for term in _loss_squares(point).terms]
        return own, [term.residuals for found in rows for term in found.squares.terms]

    @cached_property
    def alone(self) -> bool:
        """Whether the loss is known to have no other term."""
        found = _loss_squares(self._point)
        return found.alone and 0 < sum(term.residuals.numel() for term in found.terms) == self.count

    def rest(self) -> float:
        """The size of the loss's other terms."""
        if self.alone:
            return 0.0
        squares = (self.weights * self.vector.detach().square()).sum()
        return abs(self._point.objective - float(squares) / 2)

    @cached_property
    def weights(self) -> Tensor:
        point, loss = self._point, self._point.outputs.loss
        if self.inferred:
            weights = _loss_squares(point).weights(loss)
            if self._multipliers is not None:
                weights += [part for rows in row_squares(point) for part in rows.weights(self._multipliers)]
            return torch.cat(weights).to(point.x.dtype)
        pairs = zip(self.tensors, self._slopes.values(), strict=True)
        return torch.cat([point.x.new_full((t.numel(),), 2 * slope / t.numel()) for t, slope in pairs])

    @cached_property
    def vector(self) -> Tensor:
        return torch.cat([t.reshape(-1) for t in self.tensors])

    def at(self, point: Point) -> Tensor | None:
        """The same residuals in another evaluation, if it has them."""
        tensors = [tensor for part in self._tensors(point) for tensor in part]
        same = [t.shape for t in tensors] == [t.shape for t in self.tensors]
        return torch.cat([t.detach().reshape(-1) for t in tensors]) if same else None

    def product(self) -> Product:
        """Products with the Gauss-Newton matrix J' diag(weights) J."""
        push = self._point.derivatives.pusher(self.vector)
        return lambda v: self._point.derivatives.pull([self.vector], [self.weights * push(v)])

    def probed_trace(self) -> Tensor:
        """About the trace of that matrix."""
        point = self._point
        if not self.inferred:  # these may be spread over ranks, which share only the parameters' probes
            product = point.counted(self.product())
            return torch.stack([probe @ product(probe) for probe in map(point.parameters.noise, range(PROBES))]).mean()
        point.counts.gradients += PROBES
        mixes = (self.weights.sqrt() * normal_like(self.weights, seed).sign() for seed in range(PROBES))
        return torch.stack([point.derivatives.pull([self.vector], [mix]).norm() for mix in mixes]).square().mean()

    def remainder(self, multipliers: Tensor) -> Product:
        """Products with the exact Hessian of all else in the Lagrangian: other terms of the loss, and y'c."""
        point = self._point
        outputs = [point.outputs.loss, self.vector, point.outputs.constraints]
        point.counts.gradients += 1
        return point.derivatives.hessian(
            outputs, [torch.ones_like(point.loss), -self.weights * self.vector, multipliers]
        )


def _loss_squares(point: Point) -> Squares:
    """Absolute values count in a boundary value problem, where all vanish together. Elsewhere their kinks stay."""
    point.load()
    return find_squares(point.outputs.loss, lambda: point.layout.equalities > FEW_EQUALITIES and is_differential(point))


class RowSquares(NamedTuple):
    """A constraint tensor whose few rows are sums of many squares, as a limit on a mean square error is."""

    tensor: Tensor
    rows: slice
    squares: Squares

    def weights(self, multipliers: Array) -> list[Tensor]:
        return self.squares.weights(self.tensor, upload(multipliers[self.rows], self.tensor).view(self.tensor.shape))


def row_squares(point: Point) -> list[RowSquares]:
    point.load()
    pairs = zip(point.outputs.tensors, point.layout.blocks, strict=False)
    found = [RowSquares(t, block.rows, find_squares(t)) for t, block in pairs if t.numel() <= SUMS]
    return [rows for rows in found if sum(term.residuals.numel() for term in rows.squares.terms) > SUMS]


def samples_behind(point: Point, tensor: Tensor) -> Samples | None:
    """The `per_sample` call that `tensor` is, or may be an elementwise function of."""
    candidates = [s for s in point.trace.samples if s.output.numel() == tensor.numel() and s.output.requires_grad]
    for samples in candidates:
        if samples.output is tensor:
            return samples
    return next((s for s in reversed(candidates) if _slopes(point, tensor, s) is not None), None)


def jacobian_rows(point: Point, tensor: Tensor, chosen: Array, *, checked: bool = False) -> Tensor:
    """The `chosen` rows of the Jacobian of a flattened tensor, by per-sample gradients where those check out."""
    ledger, index = point.problem.ledger, upload(chosen, point.x.new_empty(0, dtype=torch.long))
    samples = samples_behind(point, tensor) if ledger.support.per_sample_rows and len(index) else None
    if samples is not None:
        try:
            rows = _sample_rows(point, samples, index)
            if samples.output is not tensor and (slopes := _slopes(point, tensor, samples)) is not None:
                rows *= slopes[index, None]
            if checked or agrees(point, tensor.reshape(-1), chosen, OuterRows.dense(rows)):
                return rows
            reason = "the function uses tensors computed from the parameters outside it, or its rows are mixed later"
        except (RuntimeError, ValueError) as error:
            if is_fault(error):
                raise
            reason = first_line(error)
        ledger.support.withdraw("per_sample_rows")
        ledger.notices.warn_once(
            "per_sample", f"per_sample cannot speed this closure up ({reason}); it takes the general path"
        )
    return point.rows(tensor.reshape(-1), index)


class _Substitute(TorchFunctionMode):
    """Replaces tensors by identity in every torch call, which turns a closure into a function of them."""

    def __init__(self, old: Sequence[Tensor], new: Sequence[Tensor]) -> None:
        super().__init__()
        self._replacements = dict(zip(map(id, old), new, strict=True))

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return func(*self._swap(args), **{key: self._swap(value) for key, value in (kwargs or {}).items()})

    def _swap(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swap, value))
        return self._replacements.get(id(value), value)


def _sample_rows(point: Point, samples: Samples, index: Tensor) -> Tensor:
    parameters = point.parameters
    width = samples.output.numel() // len(samples.output)

    def one_row(values: list[Tensor], column: Tensor, *row: Tensor) -> Tensor:
        with _Substitute(parameters.tensors, values):
            output = samples.function(*row)
        return (output.reshape(-1) * column).sum()

    point.load()
    columns = (index % width)[:, None] == torch.arange(width, device=index.device)
    inputs = [tensor.detach()[index // width] for tensor in samples.tensors]
    gradient = torch.func.vmap(torch.func.grad(one_row), (None, 0, *[0] * len(inputs)))
    with torch.no_grad():  # the transform still differentiates; nothing is recorded around it
        parts = gradient([p.detach() for p in parameters.tensors], columns, *inputs)
    return torch.cat([part.reshape(len(index), -1) for part in parts], 1).to(parameters.dtype)


def _slopes(point: Point, tensor: Tensor, samples: Samples) -> Tensor | None:
    if not tensor.requires_grad:
        return None
    point.load()
    (slopes,) = torch.autograd.grad(tensor.sum(), samples.output, retain_graph=True, allow_unused=True)
    return None if slopes is None else slopes.reshape(-1)
