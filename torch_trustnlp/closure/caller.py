"""One call of the closure, with its side effects contained and its outputs checked."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Protocol

from torch import Tensor

from .effects import Effects
from .ledger import Ledger
from .mutation import MutationCheck
from .outputs import Outputs, parse
from .ranks import Ranks
from .smoothing import Smoothing
from .trace import Trace, tracing

Closure = Callable[[], object]


class Regions(Protocol):
    """Serves the closure's calls of `for_all`."""

    def serve(self, closure: Closure, parsed: Callable[[object], Outputs]) -> Outputs: ...


class Caller:
    effects: Effects  # of the current step

    def __init__(self, closure: Closure, parameters: list[Tensor], ranks: Ranks) -> None:
        self._closure, self._parameters, self._ranks = closure, parameters, ranks
        self.regions: Regions | None = None

    def begin_step(self, ledger: Ledger, *, draw: bool) -> None:
        self._ledger, self.effects = ledger, Effects(self._parameters[0].device, ledger, draw=draw)

    def new_trace(self, *, plain: bool, smoothing: Smoothing | None) -> Trace:
        plain = plain or self._ledger.kernels.choice != "fused"
        return Trace(self._parameters, self._ranks, plain=plain, smoothing=smoothing)

    def call(self, trace: Trace, has_moved: Callable[[], bool]) -> Outputs:
        """`has_moved` tells whether the parameters have left the values that they were given."""
        check = MutationCheck(self._parameters)

        def contained() -> object:
            with self.effects.call(), tracing(trace), trace.smoothing or nullcontext():
                return self._closure()

        def parsed(returned: object) -> Outputs:
            self.effects.transformed |= bool(trace.samples)
            check.after_call(has_moved, self._ledger)
            return parse(returned, self._ranks, self._parameters[0].device)

        self.effects.use_kernels(plain=trace.plain)
        return parsed(contained()) if self.regions is None else self.regions.serve(contained, parsed)
