"""The `x0` of `minimize`: one array, or any nest of dicts, lists and tuples with arrays and numbers at its leaves."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..closure.nesting import DEEPEST, listed, too_deep


class Nest:
    """The structure of `x0`, with a name and a fresh tensor for each leaf."""

    def __init__(self, x0: object) -> None:
        _require_shallow(x0)
        found: list[tuple[str, Any]] = []
        self._tree = _walk(_listed(x0), "x0", found)
        if not found:
            raise ValueError(f"x0 holds no numbers: it is {x0!r:.60}")
        self.names = [name for name, _ in found]
        given = [leaf for _, leaf in found if isinstance(leaf, Tensor) and leaf.is_floating_point()]
        dtype = reduce(torch.promote_types, [leaf.dtype for leaf in given]) if given else torch.float64
        self.tensors = [_tensor(leaf, name, dtype, given[0].device if given else None) for name, leaf in found]

    def build(self, leaves: Sequence[Tensor]) -> Any:
        """`leaves` in the form of `x0`."""
        return _fill(self._tree, leaves)

    def spread(self, bound: object, name: str) -> list[Any]:
        """A bound for each leaf. One value serves a whole branch, and a key that is left out has none."""
        return list(_spread(self._tree, bound, name))


def _require_shallow(x0: object) -> None:
    """Level by level, with each branch once in a level, so that a cycle cannot multiply."""
    level = [x0]
    for _ in range(DEEPEST + 1):
        branches = {id(item): item for item in level if isinstance(item, list | tuple | Mapping)}.values()
        if not branches:
            return
        level = [child for branch in branches for child in (branch.values() if isinstance(branch, Mapping) else branch)]
    raise too_deep("x0")


def _listed(x0: object) -> object:
    """A list of one-element tensors is a way to write a vector."""
    if type(x0) in (list, tuple) and isinstance(x0, Sequence) and x0:
        items = [_listed(item) if not isinstance(item, Tensor) else item for item in x0]
        shapes = {tuple(item.shape) if isinstance(item, Tensor) else () for item in items}
        if shapes in ({()}, {(1,)}):
            numbers = [item.item() if isinstance(item, Tensor) else item for item in items]
            return numbers if _is_array(numbers) else x0
    return x0


def _is_array(value: object) -> bool:
    """Whether a list holds numbers alone, in rows of equal length."""

    def plain(item: object) -> bool:
        if isinstance(item, list | tuple):
            return not hasattr(item, "_fields") and all(map(plain, item))
        return not isinstance(item, Tensor | Mapping)

    try:
        return plain(value) and np.asarray(value).dtype != object
    except ValueError:
        return False


def _children(branch: Any) -> list[tuple[Any, Any]]:
    return list(branch.items() if isinstance(branch, Mapping) else enumerate(branch))


def _like(branch: Any, children: list[Any]) -> Any:
    if isinstance(branch, Mapping):
        return (OrderedDict if isinstance(branch, OrderedDict) else dict)(zip(branch, children, strict=True))
    return type(branch)(*children) if hasattr(branch, "_fields") else type(branch)(children)


def _fill(tree: Any, leaves: Sequence[Tensor]) -> Any:
    return (
        leaves[tree] if isinstance(tree, int) else _like(tree, [_fill(child, leaves) for _, child in _children(tree)])
    )


def _walk(value: Any, name: str, found: list[tuple[str, Any]]) -> Any:
    """The same nest with each leaf's position in `found`."""
    if isinstance(value, Mapping) or (isinstance(value, list | tuple) and not _is_array(value)):
        return _like(value, [_walk(child, f"{name}[{key!r}]", found) for key, child in _children(value)])
    found.append((name, value))
    return len(found) - 1


def _tensor(leaf: Any, name: str, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    if isinstance(leaf, Tensor):
        if not (leaf.is_floating_point() or leaf.is_complex()):
            raise TypeError(
                f"{name} has dtype {leaf.dtype}: it must be float32 or float64, for example {name}.double()"
            )
        return leaf.detach().clone()
    values = np.asarray(leaf)
    try:
        if leaf is None or values.dtype.kind not in "biufO":
            raise TypeError
        return torch.tensor(values.astype(np.float64), dtype=dtype, device=device)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a tensor, an array or a real number, not {leaf!r:.60}") from None


def _spread(tree: Any, bound: Any, name: str) -> Iterator[Any]:
    if isinstance(tree, int):
        yield bound
        return
    children = _children(tree)
    keys = list(getattr(tree, "_fields", [key for key, _ in children]))
    if isinstance(bound, Mapping):
        known = set(keys)
        if unknown := [key for key in bound if key not in known]:
            raise ValueError(f"{name} has the key {unknown[0]!r}, where x0 has only {listed(map(repr, keys))}")
        parts = [bound.get(key) for key in keys]
    elif isinstance(bound, list | tuple):
        if isinstance(tree, Mapping) or len(bound) != len(keys):
            raise ValueError(
                f"{name} has {len(bound)} entries, where x0 has the parts {listed(map(repr, keys))}: give it the "
                "form of x0, or one value for all"
            )
        parts = list(bound)
    else:
        parts = [bound] * len(keys)
    for key, (_, child), part in zip(keys, children, parts, strict=True):
        yield from _spread(child, part, f"{name}[{key!r}]")
