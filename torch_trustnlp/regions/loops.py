"""Regions around another optimizer, where `for_all` may be called before the optimizer sees anything.

Its rows then carry what was found, as a mark on their node in the graph. `lagrangian` collects the marks, and from then
on the calls from those lines of code get the optimizer's points. Any other call is an audit.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from itertools import islice
from typing import Any, ClassVar

from torch import Tensor

from ..closure.graph import walk
from ..closure.outputs import Outputs
from .keeper import keeping
from .kept import Kept
from .naming import named
from .pool import Pool

_MARK = "torch_trustnlp.for_all"


class Listener:
    """One optimizer's regions."""

    _waiting: ClassVar[list[weakref.ref[Listener]]] = []  # those whose loops call `for_all`, the latest first
    _numbers: ClassVar[itertools.count[int]] = itertools.count()
    _unheard = 0  # marks made since any listener last looked

    def __init__(self, kept: tuple[Kept, ...] = ()) -> None:
        """A new run takes no points from an older one, even if that is still in memory."""
        self.pool = Pool(kept, None)
        Listener._waiting = [weakref.ref(self)] if any(one.site for one in kept) else []

    @property
    def kept(self) -> tuple[Kept, ...]:
        return self.pool.kept

    @staticmethod
    def expecting(site: str) -> Pool | None:
        for reference in Listener._waiting:
            if (listener := reference()) is not None:
                index = len(listener.pool.returned)
                if index < len(listener.kept) and listener.kept[index].site == site:
                    return listener.pool
        return None

    @staticmethod
    def mark(rows: Tensor, kept: Kept) -> None:
        if rows.grad_fn is not None:
            rows.grad_fn.metadata[_MARK] = next(Listener._numbers), kept  # type: ignore[index]
            Listener._unheard += 1

    def serving(self, closure: Callable[[], Any], like: Tensor) -> Callable[[], Any]:
        """The closure of one step, whose calls of `for_all` are all this optimizer's."""
        pool = Pool(self.kept, like)

        def served() -> Any:
            with keeping(pool):
                return closure()

        return served

    def hear(self, outputs: Outputs) -> None:
        """Take over the regions behind these constraints."""
        if not (Listener._unheard and outputs.constraints.requires_grad):
            return
        marks, Listener._unheard = _marks(outputs.constraints, Listener._unheard), 0
        if marks:
            self.pool = Pool(named(tuple(marks.values()), list(marks), outputs), None)
            others = [other for other in Listener._waiting if other() not in (None, self)]
            Listener._waiting = [weakref.ref(self), *others]


def _marks(constraints: Tensor, most: int) -> dict[Any, Kept]:
    """By their nodes, in the order of the calls. They are near the top, so the walk is short if all are there."""
    marked = islice((node for node in walk([constraints], nearest_first=True) if _MARK in node.metadata), most)
    return {node: node.metadata[_MARK][1] for node in sorted(marked, key=lambda node: node.metadata[_MARK][0])}
