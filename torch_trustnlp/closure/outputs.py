"""What the closure returns, checked and flattened; and the way back to the user's structure."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from ..torch_internals import tree_map_only
from .nesting import DEEPEST, MOST_BLOCKS, listed, shortened, too_deep
from .ranks import Ranks

# Stands for a row of g that is -inf. Any negative constant never binds, and a huge one would upset the scales.
NEVER_BINDING = -1.0


@dataclass(frozen=True)
class _RankLocal:
    values: Tensor


def rank_local(values: Tensor) -> Any:
    """Mark constraint rows that belong to this rank alone, such as one per sample of its shard.

    They are not averaged over ranks, their number may differ between ranks, and each rank gets its own
    multipliers back. Apply it last: the result goes into h or g as it is, and supports no arithmetic.
    """
    return _RankLocal(values)


@dataclass(frozen=True)
class Block:
    """One tensor of constraints, and the rows that it has in the flat vector."""

    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype
    start: int
    stop: int
    offset: int = 0  # the rows of lower ranks, in a rank-local block
    local: bool = False
    sizes: tuple[int, ...] = ()  # the rows of each rank, in a rank-local block

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    def part(self, vector: Tensor) -> Tensor:
        """This rank's entries of a constraint-sized vector, in the shape of the block."""
        return vector.narrow(0, self.start + self.offset, math.prod(self.shape)).reshape(self.shape)

    def of_rank(self, rank: int, ranks: int) -> Block:
        """As another rank has it. If their sizes differ, that is taken to be in the first dimension."""
        if len(self.sizes) != ranks:
            return self
        size, inner, shape = self.sizes[rank], math.prod(self.shape[1:]), self.shape
        if size != math.prod(shape):
            shape = (size // inner, *shape[1:]) if inner and size % inner == 0 else (size,)
        return replace(self, shape=shape, offset=sum(self.sizes[:rank]))


@dataclass(frozen=True)
class Layout:
    """The flat constraint vector: equalities first. `trees` are h and g with a block's index for each tensor."""

    blocks: tuple[Block, ...]
    trees: tuple[Any, Any]
    equalities: int
    size: int

    def matches(self, other: Layout) -> bool:
        return self.blocks == other.blocks or self._descriptions == other._descriptions

    def difference(self, other: Layout) -> str:
        """Where a layout that does not match first departs from this one."""
        pairs = zip_longest(self._descriptions, other._descriptions, fillvalue="no further constraint")
        old, new = next(pair for pair in pairs if pair[0] != pair[1])
        return f"from {shortened(old)} to {shortened(new)}"

    @property
    def description(self) -> str:
        return listed(self._descriptions) or "no constraints"

    @property
    def _descriptions(self) -> list[str]:
        """Names and shapes, in words that are the same on every rank."""
        return [f"{b.name} of shape {(b.stop - b.start,) if b.local else b.shape}" for b in self.blocks]

    def violations(self, constraints: Tensor) -> Tensor:
        """h and the positive part of g."""
        if self.equalities in (0, self.size):
            return constraints if self.equalities else constraints.clamp(min=0)
        return torch.cat([constraints[: self.equalities], constraints[self.equalities :].clamp(min=0)])

    def row_name(self, row: int) -> str:
        block = next(b for b in self.blocks if b.start <= row < b.stop)
        shape = (block.stop - block.start,) if block.local else block.shape
        index = [(row - block.start) // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]
        return shortened(block.name) + (f"[{', '.join(map(str, index))}]" if index else "")

    def unflatten(self, vector: Tensor) -> tuple[Any, Any]:
        """Copies of the rows of `vector`, arranged like h and like g."""

        def build(tree: Any) -> Any:
            if isinstance(tree, int):
                block = self.blocks[tree]
                return block.part(vector).to(block.dtype, copy=True)
            if isinstance(tree, dict):
                return {key: build(child) for key, child in tree.items()}
            return None if tree is None else type(tree)(map(build, tree))

        return build(self.trees[0]), build(self.trees[1])


@dataclass(frozen=True)
class Outputs:
    """One call of the closure, with its graph. `loss` and `constraints` are combined over ranks."""

    loss: Tensor
    constraints: Tensor
    tensors: tuple[Tensor, ...]  # one per block, as returned
    layout: Layout
    extras: tuple[Any, ...]
    regions: tuple[Tensor, ...] = ()  # what each call of `for_all` returned

    @staticmethod
    def undefined(layout: Layout, parameter: Tensor) -> Outputs:
        """For a point at which the closure raised: values and derivatives are NaN."""
        value = (parameter * math.nan).sum().cosh()
        tensors = tuple(value.expand(block.shape) for block in layout.blocks)
        return Outputs(value, value.expand(layout.size), tensors, layout, ())

    def infinite_limits(self) -> Tensor:
        """Which rows are inequalities at -inf."""
        rows = self.constraints.detach() == -math.inf
        rows[: self.layout.equalities] = False
        return rows

    def shifted(self, offsets: Tensor) -> Outputs:
        return replace(self, constraints=self.constraints + offsets)

    def without(self, rows: Tensor) -> Outputs:
        """With a constant in place of each of `rows` that is -inf."""
        rows = rows & self.infinite_limits()
        tensors = tuple(
            tensor.masked_fill(block.part(rows).to(tensor.device), NEVER_BINDING)
            for tensor, block in zip(self.tensors, self.layout.blocks, strict=True)
        )
        return replace(self, constraints=self.constraints.masked_fill(rows, NEVER_BINDING), tensors=tensors)


def parse(returned: object, ranks: Ranks, device: torch.device) -> Outputs:
    """Check and flatten `loss` or `(loss, h, g, *extras)`."""
    if isinstance(returned, Mapping) and "loss" in returned:  # such as a model's output in transformers
        raise TypeError(
            f"the closure returned a whole {type(returned).__name__}: return its ['loss'] alone, or (loss, h, g)"
        )
    parts = tuple(returned) if isinstance(returned, tuple | list) else (returned, None, None)
    if len(parts) < 3:
        raise TypeError(
            f"the closure returned {len(parts)} values: return the loss alone or (loss, h, g), "
            "with None for a kind of constraint that you do not have"
        )
    loss = _checked(parts[0], "the loss")
    if loss.numel() != 1:
        raise ValueError(f"the loss must be a scalar, not of shape {tuple(loss.shape)}: reduce it with .mean()")

    leaves: list[tuple[str, Any]] = []
    equality_tree = _collect(parts[1], "h", leaves)
    equality_blocks = len(leaves)
    trees = equality_tree, _collect(parts[2], "g", leaves)
    tensors = tuple(_checked(v.values if isinstance(v, _RankLocal) else v, f"constraint {name}") for name, v in leaves)
    blocks = tuple(_place(leaves, tensors, ranks))
    stops = [0, *(block.stop for block in blocks)]

    pieces = [_spread(tensor.reshape(-1).to(device), b, ranks) for tensor, b in zip(tensors, blocks, strict=True)]
    pieces = pieces or [torch.zeros(0, dtype=loss.dtype, device=device)]
    constraints = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
    return Outputs(
        loss=ranks.mean((loss.reshape(()) if loss.dim() else loss).to(device)),
        constraints=ranks.mean(constraints),
        tensors=tensors,
        layout=Layout(blocks, trees, stops[equality_blocks], stops[-1]),
        extras=tree_map_only(Tensor, Tensor.detach, parts[3:]) if len(parts) > 3 else (),
    )


def _collect(value: object, name: str, leaves: list[tuple[str, Any]], depth: int = 0) -> Any:
    if value is None:
        return None
    if depth > DEEPEST:
        raise too_deep(name[0])
    if isinstance(value, Mapping):
        return {key: _collect(child, f"{name}[{key!r}]", leaves, depth + 1) for key, child in value.items()}
    if isinstance(value, list | tuple):
        children = [_collect(child, f"{name}[{i}]", leaves, depth + 1) for i, child in enumerate(value)]
        return children if isinstance(value, list) else tuple(children)
    if len(leaves) == MOST_BLOCKS:
        raise ValueError(
            f"h and g hold more than {MOST_BLOCKS:,} separate blocks. Return rows of one kind as one tensor, which "
            "may have any size, and compute them together"
        )
    leaves.append((name, value))
    return len(leaves) - 1


def _checked(value: object, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        kind = "None" if value is None else f"a {type(value).__module__.replace('builtins', 'Python')} "
        raise TypeError(
            f"{name} is {kind}{'' if value is None else type(value).__name__}, not a tensor: compute it with torch "
            "operations from the parameters, without .item(), float() or .numpy(), and return it"
        )
    if value.dtype == torch.bool:
        raise TypeError(f"{name} is boolean: write a <= b as the difference a - b in g, and a == b as a - b in h")
    if not value.is_floating_point():
        raise TypeError(f"{name} has dtype {value.dtype}: it must be a real floating-point tensor")
    return value


def _place(leaves: list[tuple[str, Any]], tensors: tuple[Tensor, ...], ranks: Ranks) -> Iterator[Block]:
    start = 0
    for (name, value), tensor in zip(leaves, tensors, strict=True):
        block = Block(name, tuple(tensor.shape), tensor.dtype, start, start + tensor.numel())
        if isinstance(value, _RankLocal):
            sizes = tuple(ranks.gather(tensor.numel()))
            block = replace(block, stop=start + sum(sizes), offset=sum(sizes[: ranks.rank]), local=True, sizes=sizes)
        start = block.stop
        yield block


def _spread(values: Tensor, block: Block, ranks: Ranks) -> Tensor:
    """Pad a rank-local block with zeros so that the mean over ranks is the concatenation of their rows."""
    if not block.local or ranks.size == 1:
        return values
    after = block.stop - block.start - block.offset - len(values)
    return torch.nn.functional.pad(values * ranks.size, (block.offset, after))
