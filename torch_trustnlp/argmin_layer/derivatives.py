"""Each instance's Hessian H of the Lagrangian and Jacobian J, from as few passes through `fun` as its structure allows.

One pass through the gradient's graph gives [H; J] v for the whole batch. A survey of a few instances shows which
entries are the same everywhere. Only the others need passes, and columns whose varying entries share no row share a
pass (Curtis, Powell and Reid, 1974). One more pass checks the outcome, so a survey that missed something is found out.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..closure.errors import first_line, is_fault, lacks_second_derivative
from ..linalg.arrays import Array, irregular, normal_like, to_host, upload
from ..linalg.matrices import greedy_colours
from ..problem.sparsity import SHAKE
from .batch import Batched, indices, top
from .matrices import BatchMatrices, Dense, SharedPattern, Sparse, picked
from .program import Instances, Program

SURVEYED = 4  # instances, at two points each
SAME = 16  # roundings by which two computations of a constant entry may differ
SPARSE = 8  # a scattered entry costs about as much as this many in a whole matrix
PASS_ENTRIES = 2**21  # of the products that are taken at once: their intermediate values are many times as large


@dataclass(frozen=True)
class Expansion(Batched):
    """The instances to second order at x."""

    x: Tensor
    objective: Tensor
    rows: Tensor
    gradient: Tensor  # of the objective
    residual: Tensor  # the Lagrangian's gradient, without the bounds' terms
    hessian: BatchMatrices
    jacobian: BatchMatrices


def pull(output: Tensor, sources: Sequence[Tensor], weights: Tensor, *, graph: bool = False) -> Sequence[Tensor]:
    """The gradients of `(weights * output).sum()`, which are zero for a source that it does not depend on."""
    if not output.requires_grad:
        return [torch.zeros_like(source) for source in sources]
    found = torch.autograd.grad(output, sources, weights, retain_graph=True, create_graph=graph, allow_unused=True)
    return [torch.zeros_like(source) if part is None else part for part, source in zip(found, sources, strict=True)]


class Graph:
    """The recorded gradient of f + multipliers · rows, for a batch."""

    @torch.enable_grad()
    def __init__(self, program: Program, x: Tensor, multipliers: Tensor, inputs: tuple[Tensor, ...]) -> None:
        self.x, self._multipliers = x.detach().requires_grad_(), multipliers.detach().requires_grad_()
        self.objective, self.rows = program(self.x, inputs)
        self.lagrangian = self.objective + (self._multipliers * self.rows).sum(1, keepdim=True)
        (self.residual,) = pull(self.lagrangian, [self.x], torch.ones_like(self.objective), graph=True)

    def expansion(self, hessian: BatchMatrices, jacobian: BatchMatrices) -> Expansion:
        (gradient,) = pull(self.objective, [self.x], torch.ones_like(self.objective))
        values = self.x, self.objective, self.rows, gradient, self.residual
        x, objective, rows, gradient, residual = (value.detach() for value in values)
        return Expansion(x, objective, rows, gradient, residual, hessian, jacobian)

    def products(self, seeds: Tensor) -> Tensor:
        """[H; J] v for each row v of `seeds`, by instance, row of the matrix and seed."""

        def product(seed: Tensor) -> Tensor:
            return torch.cat(list(pull(self.residual, [self.x, self._multipliers], seed.expand_as(self.x))), 1)

        if len(seeds) > 2:  # vmap has the overhead of about two passes
            try:
                at_once = max(1, PASS_ENTRIES // (self.x.numel() + self.rows.numel()))
                together: Tensor = torch.vmap(product, out_dims=2, chunk_size=at_once)(seeds)
            except RuntimeError as error:
                if is_fault(error):
                    raise
            else:
                return together
        try:
            return torch.stack([product(seed) for seed in seeds], 2)
        except RuntimeError as error:
            if lacks_second_derivative(error):
                raise RuntimeError(f"argmin needs the second derivatives of fun: {first_line(error)}") from error
            raise

    def columns(self) -> Tensor:
        """[H; J], by a pass for each column."""
        return self.products(torch.eye(self.x.shape[1], dtype=self.x.dtype, device=self.x.device))


class Structure(ABC):
    """A way to find H and J."""

    @abstractmethod
    def expand(self, graph: Graph, earlier: Expansion | None = None) -> tuple[Expansion, Tensor]:
        """The expansion, and the instances for which it has proved wrong."""


class Plain(Structure):
    """Assumes nothing."""

    def expand(self, graph: Graph, earlier: Expansion | None = None) -> tuple[Expansion, Tensor]:
        size, columns = graph.x.shape[1], graph.columns()
        hessian, jacobian = (Dense(part.flatten(1), *part.shape[1:]) for part in (columns[:, :size], columns[:, size:]))
        return Known(hessian, jacobian).expand(graph)


class Known(Structure):
    """For the one point at which these matrices were found."""

    def __init__(self, hessian: BatchMatrices, jacobian: BatchMatrices) -> None:
        self._matrices = hessian, jacobian

    def expand(self, graph: Graph, earlier: Expansion | None = None) -> tuple[Expansion, Tensor]:
        return graph.expansion(*self._matrices), torch.zeros_like(graph.objective, dtype=torch.bool)


class Surveyed(Structure):
    """Relies on samples of [H; J], and checks each expansion against a product that it was not built from."""

    def __init__(self, samples: Array, eps: float, like: Tensor) -> None:
        """`samples` has the axes point, instance, row and column."""
        size, first = samples.shape[-1], samples[0, 0]
        self._quadratic = np.allclose(samples[0], samples[1], rtol=SAME * eps, atol=0)
        varying = (abs(samples - first) > SAME * eps * abs(first)).any((0, 1))
        varying[:size] |= varying[:size].T
        constant, (seeds, sources) = np.where(varying, 0, first), _passes(varying)
        known = np.pad(constant @ seeds.T, ((0, 0), (0, 1))).ravel()  # the last product is the check
        self._blocks = [
            _Block(constant[rows], varying[rows], sources[rows], known, like)
            for rows in (slice(size), slice(size, None))
        ]
        self._seeds = torch.cat([upload(seeds, like), irregular(size, like)[None] + 1])
        self._slack = math.sqrt(eps)

    def expand(self, graph: Graph, earlier: Expansion | None = None) -> tuple[Expansion, Tensor]:
        if earlier is not None and self._quadratic:
            products, blocks = graph.products(self._seeds[-1:]), [earlier.hessian, earlier.jacobian]
        else:
            products = graph.products(self._seeds)
            blocks = [block.filled(products) for block in self._blocks]
        probe, expected = self._seeds[-1:], products[:, :, -1]
        errors = (torch.cat([block.times(probe).expand(len(expected), -1) for block in blocks], 1) - expected).abs()
        # A row whose terms cancel has no size of its own to be compared with.
        sizes = expected.abs() + math.sqrt(self._slack) * top(expected.abs())
        return graph.expansion(*blocks), top(errors - self._slack * sizes) > 0


class _Block:
    """H or J: its constant entries, and where the others are found among the products."""

    def __init__(self, constant: Array, varying: Array, sources: Array, known: Array, like: Tensor) -> None:
        present, (height, width) = varying | (constant != 0), constant.shape
        self._constant: BatchMatrices
        if SPARSE * present.sum() <= present.size and np.square(present.sum(1)).sum() <= width * max(width, height):
            at_rows, at_columns = np.nonzero(present)
            pattern = SharedPattern(at_rows, at_columns, width, like)
            self._constant = Sparse(upload(constant[present][None], like), height, width, pattern)
            self._places = indices(np.flatnonzero(varying[present]), like)
        else:
            self._constant = Dense(upload(constant.reshape(1, -1), like), height, width)
            self._places = indices(np.flatnonzero(varying), like)
        self._sources, self._known = indices(sources[varying], like), upload(known[sources[varying]], like)

    def filled(self, products: Tensor) -> BatchMatrices:
        if not len(self._places):
            return self._constant
        entries = picked(products.flatten(1), self._sources) - self._known
        if entries.shape[1] < self._constant.entries.shape[1]:
            entries = self._constant.entries.repeat(len(entries), 1).scatter_(
                1, self._places.expand_as(entries), entries
            )
        return replace(self._constant, entries=entries)


def _passes(varying: Array) -> tuple[Array, Array]:
    """The seeds that reveal these entries of [H; J], and each entry's place among the products, with one to spare.

    A variable that meets most others, such as a free final time, has a full row in H, so that no columns could share
    a pass. Such a hub gets a pass of its own, and its row is read from its column.
    """
    size, counts = varying.shape[1], varying.sum(1)
    order = np.argsort(-counts[:size], kind="stable")
    hubs = order[: np.argmin(np.arange(size) + np.maximum(counts[order], counts[size:].max(initial=0)))]
    rest = varying.copy()
    rest[hubs], rest[:, hubs] = False, False
    colours = np.where(rest.any(0), greedy_colours(sparse.csc_array(rest), hubs[:0]), -1)  # -1 takes no pass
    colours[hubs] = colours.max() + 1 + np.arange(len(hubs))
    count = colours.max() + 1
    sources = np.arange(len(varying))[:, None] * (count + 1) + colours
    sources[hubs] = sources[:size, hubs].T
    return 1.0 * (colours == np.arange(count)[:, None]), sources


def survey(program: Program, x: Tensor, instances: Instances) -> Structure:
    """The structure that shows near x, with arbitrary multipliers, in instances from all over the batch."""
    chosen = indices(np.tile(np.linspace(0, len(x) - 1, min(SURVEYED, len(x))).round(), 2), x)
    x, instances = x[chosen], instances.take(chosen)
    shake = SHAKE * normal_like(x, 0).tanh()
    room = torch.where(shake > 0, instances.upper - x, x - instances.lower)
    x = program.representable(x + shake * torch.minimum(x.abs().clamp(min=1), room), instances)
    graph = Graph(program, x, normal_like(x.new_empty(len(x), program.layout.size), 1), instances.inputs)
    columns = to_host(graph.columns() + 0 * graph.lagrangian[:, :, None])
    samples = columns.reshape(2, -1, *columns.shape[1:])
    samples = samples[:, np.isfinite(samples).all((0, 2, 3))]
    return Surveyed(samples, program.eps, x) if samples.size else Plain()
