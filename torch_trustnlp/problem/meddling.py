"""What a closure must not do to the parameters: fill their `.grad`, or change their values."""

from __future__ import annotations

from torch import Tensor

from ..linalg.arrays import largest
from .ledger import Ledger
from .parameters import Parameters

# A write through `.data` leaves no mark, and only the values show it. Reading them costs a wait, so that is done
# in a run's first evaluations and then once in this many, which is fewer than any stall takes.
READ_EVERY = 16

OVERWRITTEN = (
    "the closure changes its parameters in place, so its values do not belong to the points that the optimizer "
    "tries. Look for Embedding(max_norm=...), clamp_ or an assignment to .data, and state that limit as a bound or "
    "a constraint instead."
)


class Watch:
    """The parameters' marks before one call of the closure."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._versions = [p._version for p in parameters.tensors]
        self._gradients = {id(p): (p.grad, p.grad._version) for p in parameters.tensors if p.grad is not None}

    def check(self, x: Tensor, ledger: Ledger) -> None:
        """After the call, which began with x loaded."""
        parameters = self._parameters
        if any(self._is_new(p, p.grad) for p in parameters.tensors if p.grad is not None):
            raise RuntimeError(
                "the closure called backward(). Unlike LBFGS, this optimizer takes its own derivatives: "
                "remove zero_grad() and backward(), and only return (loss, h, g)"
            )
        due = ledger.evaluations <= 3 or ledger.evaluations % READ_EVERY == 0
        suspect = due or self._versions != [p._version for p in parameters.tensors]
        if suspect and largest(parameters.read().sub_(parameters.representable(x.to(parameters.dtype)))) > 0:
            ledger.warn_once("overwritten", OVERWRITTEN)

    def _is_new(self, parameter: Tensor, gradient: Tensor) -> bool:
        old, version = self._gradients.get(id(parameter), (None, None))
        return gradient is not old or (gradient._version != version and bool(gradient.to_dense().any()))
