"""Gradients on a batch that lacks some groups, whose rows are then 0 / 0."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor


def contain_missing_rows(constraints: Tensor) -> None:
    """Keep rows that are not finite from spoiling the others' gradients, in every later pull through this graph.

    A zero multiplier does not do that, since the backward pass divides it by the empty group's count. So NaN is
    dropped in the operations that form the rows: those no larger than the rows, and divisions.
    """
    stack: list[Any] = [constraints.grad_fn]
    seen = {None}
    while stack:
        if (node := stack.pop()) in seen or not node.next_functions:
            continue
        seen.add(node)
        small = all(math.prod(output.shape) <= len(constraints) for output in node._input_metadata)
        if small or node.name().startswith("DivBackward"):
            node.register_hook(_without_nan)
            stack += [child for child, _ in node.next_functions]


def _without_nan(gradients: tuple[Tensor | None, ...], _: object) -> tuple[Tensor | None, ...]:
    """An overflow stays, for GradScaler to see."""
    return tuple(g if g is None or g.is_sparse else g.nan_to_num(0, math.inf, -math.inf) for g in gradients)
