"""Gradients on a batch that lacks some groups, whose rows are then 0 / 0."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from ...problem.problem import Point


def contain_missing_rows(point: Point) -> None:
    """Keep rows that are not finite from spoiling the others' gradients, in every later pull through this graph.

    A zero multiplier does not do that, since the backward pass divides it by the empty group's count. So NaN is
    dropped in the operations that form the rows: those no larger than the rows, and divisions.
    """
    stack: list[Any] = [point.outputs.constraints.grad_fn]
    seen = {None}
    while stack:
        if (node := stack.pop()) in seen or not node.next_functions:
            continue
        seen.add(node)
        small = all(math.prod(output.shape) <= point.layout.size for output in node._input_metadata)
        if small or node.name().startswith("DivBackward"):
            node.register_hook(_finite)
            stack += [child for child, _ in node.next_functions]


def _finite(gradients: tuple[Tensor | None, ...], _: object) -> tuple[Tensor | None, ...]:
    return tuple(part if part is None or part.is_sparse else part.nan_to_num(0, 0, 0) for part in gradients)
