"""Gradients on a batch that lacks some groups, whose rows are then 0 / 0."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from ...closure.graph import children, walk
from ...torch_internals import output_shapes


def contain_missing_rows(constraints: Tensor) -> None:
    """Keep rows that are not finite from spoiling the others' gradients, in every later pull through this graph.

    A zero multiplier does not do that, since the backward pass divides it by the empty group's count. So NaN is
    dropped in the operations that form the rows: those no larger than the rows, and divisions.
    """

    def forms_rows(node: Any) -> bool:
        small = all(math.prod(shape) <= len(constraints) for shape in output_shapes(node))
        return bool(node.next_functions) and (small or node.name().startswith("DivBackward"))

    for node in filter(forms_rows, walk([constraints], lambda node: children(node) * forms_rows(node))):
        node.register_hook(_without_nan)


def _without_nan(gradients: tuple[Tensor | None, ...], _: object) -> tuple[Tensor | None, ...]:
    """An overflow stays, for GradScaler to see."""
    return tuple(g if g is None or g.is_sparse else g.nan_to_num(0, math.inf, -math.inf) for g in gradients)
