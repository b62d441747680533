"""What a run has spent, and what it has learnt about the closure."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Literal

from ..result import TrustNLPWarning


@dataclass
class Ledger:
    """Each step writes to a copy, which is kept only if the step completes.

    Attention and recurrent layers have fused kernels, and plain ones that can be differentiated twice. `kernels` is
    "undecided", which uses the plain ones, until a step has taken no Hessian. Under "fused" a point that needs a
    second derivative is evaluated again. It is "plain" for good once a step has failed on the fused ones.
    """

    evaluations: int = 0
    gradients: int = 0
    jacobian_products: int = 0
    hessian_products: int = 0
    graph_elements: int = 0
    batching: bool = True
    batches_checked: int = 0
    second_order: bool = True
    per_sample_rows: bool = True
    kernels: Literal["undecided", "fused", "plain"] = "undecided"
    recurrent: bool = False
    layered: bool = False  # whether the closure is a network: it runs layers with trainable weights
    complex_pairs: bool = True  # whether the graph may view pairs of real numbers as complex ones
    domain_error: str = ""  # the last exception at a trial point
    tried: tuple[str, ...] = ()  # the routes that have given the run up, and remedies that are used once
    warned: tuple[str, ...] = ()
    pending: tuple[str, ...] = field(default=(), compare=False)

    @property
    def passes(self) -> int:
        """Through the model, forward or backward, for first derivatives."""
        return self.evaluations + self.gradients + self.jacobian_products

    def warn_once(self, topic: str, message: str) -> None:
        """Queue a warning. It is given when the step is complete, so an "error" filter cannot undo the step."""
        if topic not in self.warned:
            self.warned += (topic,)
            self.pending += (message,)

    def give_warnings(self) -> None:
        messages, self.pending = self.pending, ()
        for message in messages:
            warnings.warn(message, TrustNLPWarning, stacklevel=5)
