"""Which constraint each call of `for_all` has become."""

from __future__ import annotations

from collections.abc import Sequence

from ..closure.outputs import Outputs
from .kept import Kept


def named(kept: tuple[Kept, ...], nodes: Sequence[object], outputs: Outputs) -> tuple[Kept, ...]:
    """`nodes` are those of the calls' rows in the graph. Rows that were worked on further are known by their order."""
    blocks = {tensor.grad_fn: block for tensor, block in zip(outputs.tensors, outputs.layout.blocks, strict=True)}
    names = []
    for number, node in enumerate(nodes, 1):
        block = None if node is None else blocks.get(node)  # type: ignore[call-overload]
        if block is not None and block.start < outputs.layout.equalities:
            raise ValueError(
                f"constraint {block.name} is a for_all, which is an inequality and belongs in g. To keep a value "
                "within t of zero on the box, return value - t and -value - t as two rows of each point"
            )
        names.append(f"for_all number {number}" if block is None else block.name)
    return (*map(Kept.named, kept, names), *kept[len(names) :])
