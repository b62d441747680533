"""Keepers, through which an optimizer gives `for_all` its points. They know a closure's regions by their order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from torch import Tensor

from ..closure.caller import Closure
from ..closure.outputs import Outputs
from ..closure.trace import tracing
from .kept import Kept, opened
from .naming import named
from .region import Region


class Keeper(ABC):
    """Serves the calls of one step. `like` gives the dtype and device of a box that is not made of tensors."""

    def __init__(self, kept: tuple[Kept, ...], like: Tensor | None) -> None:
        self.kept, self.like = kept, like
        self.returned: list[Tensor] = []  # in this call of the closure

    def rows(self, region: Region) -> Tensor:
        """A region that is new, or no longer of the same shape, is searched from scratch."""
        index, rows = len(self.returned), None
        if index < len(self.kept) and self.kept[index].shares.shape[2] == region.dimension:
            rows = self._rows(region, index, is_new=False)
        if rows is None:
            with tracing(None):
                columns = region.checked_columns()
            self._keep(index, opened(region, columns, self._slots()))
            rows = self._rows(region, index, is_new=True)
        assert rows is not None
        self.returned.append(rows)
        return rows

    def serve(self, closure: Closure, parsed: Callable[[object], Outputs]) -> Outputs:
        """Call the closure, and name the regions after the constraints that they have become."""
        with keeping(self):
            returned, regions = closure(), tuple(self.returned)
        outputs = parsed(returned)
        if not regions:
            return outputs
        self.kept = named(self.kept, [rows.grad_fn for rows in regions], outputs)
        return replace(outputs, regions=regions)

    def _keep(self, index: int, kept: Kept) -> None:
        self.kept = (*self.kept[:index], kept, *self.kept[index + 1 :])

    @abstractmethod
    def _slots(self) -> int:
        """How many points to keep in each column."""

    @abstractmethod
    def _rows(self, region: Region, index: int, *, is_new: bool) -> Tensor | None:
        """None if the points that are kept have another number of columns."""


_KEEPER: ContextVar[Keeper | None] = ContextVar("torch_trustnlp_keeper", default=None)


def current_keeper() -> Keeper | None:
    return _KEEPER.get()


@contextmanager
def keeping(keeper: Keeper | None) -> Iterator[None]:
    """For one call of a closure."""
    token = _KEEPER.set(keeper)
    try:
        yield
    finally:
        _KEEPER.reset(token)
        if keeper is not None:
            keeper.returned = []
