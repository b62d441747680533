"""What a closure must not do to the parameters: fill their `.grad`, or change their values."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ..torch_internals import version_of
from .ledger import Ledger

# A write through `.data` leaves no mark, and only the values show it. Reading them costs a wait, so that is done
# in a run's first evaluations and then once in this many, which is fewer than any stall takes.
FIRST_READS, READ_EVERY = 3, 16

OVERWRITTEN = (
    "the closure changes its parameters in place, so its values do not belong to the points that the optimizer "
    "tries. Look for Embedding(max_norm=...), clamp_ or an assignment to .data, and state that limit as a bound or "
    "a constraint instead."
)


class MutationCheck:
    """The parameters' marks before one call of the closure."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._parameters = parameters
        self._versions = [version_of(p) for p in parameters]
        self._gradients = {id(p): (p.grad, version_of(p.grad)) for p in parameters if p.grad is not None}

    def after_call(self, has_moved: Callable[[], bool], ledger: Ledger) -> None:
        parameters = self._parameters
        if any(self._is_new(p, p.grad) for p in parameters if p.grad is not None):
            raise RuntimeError(
                "the closure called backward(). Unlike LBFGS, this optimizer takes its own derivatives: "
                "remove zero_grad() and backward(), and only return (loss, h, g)"
            )
        due = ledger.counts.evaluations <= FIRST_READS or ledger.counts.evaluations % READ_EVERY == 0
        suspect = due or self._versions != [version_of(p) for p in parameters]
        if suspect and has_moved():
            ledger.notices.warn_once("overwritten", OVERWRITTEN)

    def _is_new(self, parameter: Tensor, gradient: Tensor) -> bool:
        old, version = self._gradients.get(id(parameter), (None, None))
        return gradient is not old or (version_of(gradient) != version and bool(gradient.to_dense().any()))
