"""Where the rows of a Gauss-Newton model come from, and whether they are cheap enough for one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...linalg.arrays import Array
from ...linalg.outer import OuterRows
from ...problem.problem import Point
from ...problem.residuals import FEW_EQUALITIES, Residuals, jacobian_rows, row_squares, samples_behind
from ...problem.sample_rows import agrees, find_samples, sample_rows, turns
from ...problem.weights import find_uses, is_differential

FEW_ROWS = 64  # this many rows may be pulled one by one for about the price of a factorisation
FEW_DECLARED = 256  # more rows come faster from the layers than from `per_sample`, if the model has only layers
MOST_TURNS = 8  # rows of one sample, each of which takes a pass
WORTHWHILE_FLOPS = 2e11  # per Gram matrix; beyond this hundreds of quasi-Newton steps are cheaper
USEFUL_SKETCH = 1024  # rows: the effective rank of a trained network runs into hundreds
COPIES = 3  # of the sketch and of its Gram matrix, at the peak

Samples = tuple[Array | None, ...]  # for each tensor, the sample of each row. None if they are declared or pulled
LEFT_OUT: Array = np.zeros(0, dtype=np.int64)  # for a constraint's squares that mix samples: the model can do without


def largest_sketch(point: Point) -> int:
    """The most rows whose matrices fit the memory budget, and are worth factorising."""
    columns, entries = point.parameters.size, point.problem.derivatives.memory_budget // (8 * COPIES)
    fitting = max(entries / columns - columns, (np.sqrt(columns**2 + 4.0 * entries) - columns) / 2)
    return int(min(fitting, max(WORTHWHILE_FLOPS / columns**2, np.sqrt(WORTHWHILE_FLOPS / columns))))


def may_be_cheap(point: Point) -> bool:
    """Whether the loss has squares that suit a stored Jacobian, as far as can be told without a pass.

    Declared rows are stored whole. Squares that were only found count where quasi-Newton moves do badly, which takes
    two of three signs: derivatives by the inputs, many equalities, and a loss with no other term.
    """
    ledger, layout = point.problem.ledger, point.layout
    if not (ledger.support.per_sample_rows and point.batchable and (residuals := Residuals(point)).count):
        return False
    if not (point.second_order or (residuals.inferred and residuals.alone)):
        return False
    rows, tensors = residuals.count + layout.size, _tensors(point, residuals)
    if not residuals.inferred:
        undeclared = sum(t.numel() for t in tensors if samples_behind(point, t) is None)
        if undeclared <= FEW_ROWS or any(samples_behind(point, t) is not None for t in tensors):
            return undeclared <= FEW_ROWS and rows <= largest_sketch(point)
    elif not (signs := residuals.alone + (layout.equalities > FEW_EQUALITIES)) or signs + _has_equation(point) < 2:
        return False
    if not (point.layered and min(rows, USEFUL_SKETCH) <= largest_sketch(point)):
        return False
    return sum(t.numel() for t in tensors if t.numel() > MOST_TURNS * _batch(point, t)) <= FEW_ROWS


def approximation(point: Point) -> str:
    """The curvature that `hessian="auto"` starts with, and returns to when exact products do not pay."""
    return "gauss-newton" if may_be_cheap(point) else "quasi-newton"


def suits_fit(point: Point, curvature: str) -> bool:
    """Whether many equalities meet a loss that Gauss-Newton moves minimise, or one that has only squares."""
    if point.layout.equalities <= FEW_EQUALITIES or not point.batchable:
        return False
    residuals = Residuals(point.recorded())
    return residuals.count > 0 and (curvature == "gauss-newton" or residuals.alone)


@dataclass
class Jacobians:
    """The source of one step's Jacobians. The first is checked against a pull."""

    samples: Samples
    checked: bool = False
    declared: frozenset[int] = frozenset()  # the tensors whose rows from `per_sample` have been checked
    holds: bool = True  # until a check fails

    @staticmethod
    def at(point: Point, known: Samples) -> Jacobians | None:
        """None if too many rows would have to be pulled. What is `known` stands for tensors of the same size."""
        if not may_be_cheap(point):
            return None
        tensors = _tensors(point, residuals := Residuals(point, np.zeros(point.layout.size)))
        pairs = zip(known, tensors, strict=False)
        if len(known) == len(tensors) and all(s is None or len(s) in (0, t.numel()) for s, t in pairs):
            return Jacobians(known)
        samples, pulled = [], 0
        for number, tensor in enumerate(tensors):
            declared = samples_behind(point, tensor) is not None
            few = tensor.numel() <= (FEW_DECLARED if declared else MOST_TURNS)
            found = None if few else find_samples(point, tensor.reshape(-1))
            otherwise = LEFT_OUT if number in residuals.of_rows else None
            samples.append(found if found is not None and turns(found).max() < MOST_TURNS else otherwise)
            if (pulled := pulled + (0 if declared or samples[-1] is not None else tensor.numel())) > FEW_ROWS:
                point.problem.ledger.support.withdraw("per_sample_rows")
                return None
        return Jacobians(tuple(samples))

    def blocks(self, point: Point, residuals: Residuals, active: Array) -> list[OuterRows] | None:
        """For each tensor: all rows of residuals, and the `active` ones of constraints. None if they are wrong."""
        chosen = [np.arange(t.numel()) for t in residuals.tensors]
        chosen += [np.flatnonzero(active[block.rows]) for block in point.layout.blocks]
        if not (self.holds and residuals.count and len(chosen) == len(self.samples)):
            return None
        tensors = _tensors(point, residuals)
        blocks = [
            self._block(point, i, *pair, i in residuals.of_rows)
            for i, pair in enumerate(zip(tensors, chosen, strict=True))
        ]
        self.checked, self.holds = True, all(block is not None for block in blocks)
        return [block for block in blocks if block is not None] if self.holds else None

    def _block(self, point: Point, number: int, tensor: Tensor, index: Array, optional: bool) -> OuterRows | None:
        if (samples := self.samples[number]) is not None and len(index) and len(samples) == tensor.numel():
            rows = sample_rows(point, vector := tensor.reshape(-1), index, samples[index])
            if self.checked or agrees(point, vector, index, rows):
                return rows
            if not optional and samples_behind(point, tensor) is None:
                point.problem.ledger.support.withdraw("per_sample_rows")
                return None
            self.samples = (*self.samples[:number], LEFT_OUT if optional else None, *self.samples[number + 1 :])
        if optional:
            return OuterRows([], len(index), point.parameters.size)
        checked = number in self.declared
        self.declared |= {number} if len(index) else set()
        return OuterRows.dense(jacobian_rows(point, tensor, index, checked=checked))


def _has_equation(point: Point) -> bool:
    """Whether the loss holds derivatives by the inputs, or a constraint that sums up squares does."""
    return is_differential(point) or any(is_differential(point, rows.tensor) for rows in row_squares(point))


def _tensors(point: Point, residuals: Residuals) -> list[Tensor]:
    return [*residuals.tensors, *point.outputs.tensors]


def _batch(point: Point, tensor: Tensor) -> int:
    """The most samples that pass through a layer on the way to `tensor`."""
    return max((len(use.inputs()) for use in find_uses(point, tensor)[0] if use.saved), default=0)
