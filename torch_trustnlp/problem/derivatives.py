"""Products with Jacobians and Hessians, pulled through a kept autograd graph and batched by torch.func.vmap.

A whole closure cannot run under torch.func's transforms: they return zeros for parameters that it reads
directly, and fail on `requires_grad_`, BatchNorm and checkpointing. A graph recorded once has none of these limits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..closure.backends import QUIET_BATCHING
from ..closure.errors import first_line, is_fault, lacks_second_derivative, leaves_domain, names_fused_kernel
from ..closure.graph import align_pairs
from ..closure.ledger import Ledger
from ..closure.ranks import Ranks, UndefinedElsewhereError
from ..linalg.arrays import DOUBLE_BYTES, irregular, norm
from ..torch_internals import in_transform
from .clock import Clock
from .parameters import Parameters

Product = Callable[[Tensor], Tensor]

BATCH_BYTES = 2**26  # beyond this a batched pull leaves the cache and is no faster than a loop
SMALLEST_BATCH = 3  # on a small graph, a batched pull costs as much as three plain ones
WRONG = 0.05  # of the terms: far above the rounding of half precision, and far below a wrong rule
PULL, HESSIAN, PUSH, CHAIN = 1, 2, 4, 8  # the kinds of product, as bits: each runs other operations


class NoSecondDerivativeError(Exception):
    """An operation in the closure cannot be differentiated twice."""


class Differentiator:
    """Derivatives with respect to the flat parameter vector, averaged over ranks."""

    def __init__(self, parameters: Parameters, ranks: Ranks, ledger: Ledger, memory_budget: int) -> None:
        self.parameters, self.ranks, self.ledger, self.memory_budget = parameters, ranks, ledger, memory_budget
        self.clock = Clock()
        self.at_trial = False  # whether the parameters hold another point than the step's first
        self.twice = False  # whether this step has asked for a Hessian
        self.connected: bool | None = None  # whether any of this step's pulls has reached a parameter
        self._kind = PULL  # of the product that is being batched

    def begin_step(self, ledger: Ledger) -> None:
        self.ledger, self.clock, self.at_trial, self.twice, self.connected = ledger, Clock(), False, False, None

    def excuses(self, error: Exception) -> bool:
        """Whether an error only shows that a trial point lies outside the closure's domain. All ranks learn of it."""
        if not isinstance(error, UndefinedElsewhereError):
            if not (self.at_trial and leaves_domain(error)):
                return False
            self.ranks.report_undefined()
        self.ledger.notices.note_excused(error)
        return True

    def wants_plain_kernels(self, error: Exception) -> bool:
        """Whether the step may succeed if it is begun again without fused kernels."""
        return self.ledger.kernels.choice == "fused" and names_fused_kernel(error)

    def pull(self, outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Tensor:
        """The sum of J'u over outputs with Jacobian J and cotangent u. NaN at a trial point that has none."""
        parameters = self.parameters
        try:
            parts = self._grad(outputs, parameters.tensors, cotangents)
            self.connected = self.connected or any(part is not None for part in parts)
            return self.ranks.mean(parameters.flatten(parts))
        except Exception as error:
            if in_transform() or not self.excuses(error):  # vmap may be to blame
                raise
        return torch.full((parameters.size,), math.nan, dtype=parameters.dtype, device=parameters.device)

    def chain(self, edges: Sequence[GradientEdge], cotangents: Sequence[Tensor]) -> Sequence[Tensor | None]:
        """A pull from inside the graph, for each parameter. It is recorded, so fused kernels give way to plain ones."""
        self._kind = CHAIN
        return torch.autograd.grad(edges, self.parameters.tensors, cotangents, create_graph=True, allow_unused=True)

    def hessian(self, outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Product:
        """The derivative of `pull`, as a product. Cotangents may themselves depend on the parameters."""
        self.twice, gradient = True, self._differentiable_pull(outputs, cotangents)
        tensors = self.parameters.tensors
        return lambda v: self.ranks.mean(self.parameters.flatten(self._second(HESSIAN, gradient, tensors, v)))

    def pusher(self, output: Tensor) -> Product:
        """The product Jv. J'u is linear in u, so differentiating it by u needs no forward-mode rule."""
        dummy = torch.zeros_like(output, requires_grad=True)
        pulled = self._differentiable_pull([output], [dummy])

        def push(direction: Tensor) -> Tensor:
            (tangent,) = self._second(PUSH, pulled, [dummy], direction)
            return torch.zeros_like(output) if tangent is None else tangent

        return push

    def hessian_and_pusher(self, outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Product:
        """The products of `hessian`, followed by those of the last output's `pusher`, from one backward pass."""
        self.twice, leaf = True, cotangents[-1].detach().requires_grad_()
        gradient = self._differentiable_pull(outputs, [*cotangents[:-1], leaf])

        def product(direction: Tensor) -> Tensor:
            *parts, tangent = self._second(HESSIAN | PUSH, gradient, [*self.parameters.tensors, leaf], direction)
            bent = self.ranks.mean(self.parameters.flatten(parts))
            return torch.cat([bent, torch.zeros_like(leaf) if tangent is None else tangent])

        return product

    def batch_size(self, length: int, elements: int | None = None) -> int:
        """How many products with vectors of this length to take at once, through so many `elements` of the graph."""
        footprint = DOUBLE_BYTES * ((elements or self.ledger.graph.elements) + self.parameters.size + length)
        return max(1, min(BATCH_BYTES, self.memory_budget // 4) // footprint)

    def each(self, product: Product, vectors: Tensor, *, batch: bool, elements: int | None = None) -> Tensor:
        """`product` at each row of `vectors`, one result a row. `batch` allows batching them by vmap."""
        size = self.batch_size(vectors.shape[1], elements)
        if len(vectors) <= size:
            return self._group(product, vectors, batch)
        return torch.cat([self._group(product, part, batch) for part in vectors.split(size)])

    def stack(self, product: Product, index: Tensor | None, like: Tensor, *, batch: bool) -> Tensor:
        """`product` at the unit vectors named by `index`, or at all, one result a row. They are shaped as `like`."""
        groups = _unit_vectors(index, like, self.batch_size(len(like)))
        parts = (self.each(product, units, batch=batch) for units in groups)
        return _joined(parts, len(like if index is None else index))

    def _group(self, product: Product, vectors: Tensor, batch: bool) -> Tensor:
        self.clock.check()
        worthwhile = batch and len(vectors) >= SMALLEST_BATCH and self.ledger.batching.works
        if worthwhile and (batched := self._batched(product, vectors)) is not None:
            return batched
        rows = []
        for vector in vectors:
            self.clock.check()
            rows.append(product(vector))
        return torch.stack(rows)

    def _batched(self, product: Product, vectors: Tensor) -> Tensor | None:
        self._kind = PULL
        try:
            with QUIET_BATCHING:
                rows: Tensor = torch.func.vmap(product)(vectors)
        except Exception as error:
            doubtful = isinstance(error, RuntimeError) or leaves_domain(error)
            if not doubtful or is_fault(error) or self.wants_plain_kernels(error):
                raise
            if product(vectors[0]).isnan().all():  # an error that batching did not cause surfaces here, or is excused
                return None
            reason = first_line(error)
        else:
            if not self._kind & ~self.ledger.batching.checked or self._agrees(product, vectors, rows):
                return rows
            reason = "its batched backward pass gives other numbers"
        self.ledger.batching.works = False
        self.ledger.notices.warn_once(
            "batching",
            f"an operation in the closure has no batching rule that works ({reason}), "
            "so derivatives are taken one row at a time. They are the same, only slower.",
        )
        return None

    def _agrees(self, product: Product, vectors: Tensor, rows: Tensor) -> bool:
        """Some batching rules are wrong without a word, so a run's first batch of each kind is checked."""
        self.ledger.batching.checked |= self._kind
        mix = irregular(len(rows), rows)
        error = norm(mix @ rows - product(mix.to(vectors.dtype) @ vectors))
        return not error > WRONG * norm(mix.abs() @ rows.abs())

    def _differentiable_pull(self, outputs: Sequence[Tensor], cotangents: Sequence[Tensor]) -> Tensor:
        tensors = self.parameters.tensors
        try:
            return self.parameters.flatten(self._grad(outputs, tensors, cotangents, create_graph=True))
        except RuntimeError as error:
            if is_fault(error) or self.wants_plain_kernels(error):
                raise
            self._grad(outputs, tensors, cotangents)  # an error in the first derivative surfaces here
            raise NoSecondDerivativeError(first_line(error)) from error

    def _second(self, kind: int, pulled: Tensor, inputs: list[Tensor], direction: Tensor) -> Sequence[Tensor | None]:
        self._kind = kind
        try:
            return self._grad([pulled], inputs, [direction])
        except RuntimeError as error:
            if lacks_second_derivative(error) and not self.wants_plain_kernels(error):
                raise NoSecondDerivativeError(first_line(error)) from error
            raise

    def _grad(
        self,
        outputs: Sequence[Tensor],
        inputs: Sequence[Tensor],
        cotangents: Sequence[Tensor],
        *,
        create_graph: bool = False,
    ) -> Sequence[Tensor | None]:
        live = [(output, u) for output, u in zip(outputs, cotangents, strict=True) if output.requires_grad]
        if not live:
            return [None] * len(inputs)
        if self.ledger.graph.complex_pairs:
            align_pairs(outputs)
        return torch.autograd.grad(
            [output for output, _ in live],
            inputs,
            [u.to(output.dtype) for output, u in live],
            retain_graph=True,
            create_graph=create_graph,
            allow_unused=True,
        )


def _joined(parts: Iterator[Tensor], count: int) -> Tensor:
    """Their `count` rows in one matrix, without holding them all twice."""
    part = next(parts)
    if (filled := len(part)) == count:
        return part
    whole = part.new_empty(count, *part.shape[1:])
    whole[:filled] = part
    for part in parts:
        whole[filled : filled + len(part)] = part
        filled += len(part)
    return whole


def _unit_vectors(index: Tensor | None, like: Tensor, group: int) -> Iterator[Tensor]:
    """Rows of the identity, `group` at a time."""
    if index is None and len(like) <= group:
        yield torch.eye(len(like), dtype=like.dtype, device=like.device)
        return
    positions = torch.arange(len(like), device=like.device)
    for part in (positions if index is None else index).split(group):
        yield (part[:, None] == positions).to(like.dtype)
