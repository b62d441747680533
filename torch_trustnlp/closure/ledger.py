"""What a run has spent, and what it has learnt about the closure. Each part has one owner, which writes it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from ..result import TrustNLPWarning
from .errors import first_line


@dataclass
class Counts:
    """Written where the work is done: in `problem`, or by `around`."""

    evaluations: int = 0
    gradients: int = 0
    jacobian_products: int = 0
    hessian_products: int = 0

    @property
    def passes(self) -> int:
        """Through the model, forward or backward, for first derivatives."""
        return self.evaluations + self.gradients + self.jacobian_products


@dataclass
class Notices:
    """What the user is to be told."""

    warned: tuple[str, ...] = ()
    pending: tuple[str, ...] = field(default=(), compare=False)
    domain_error: str = ""  # the last exception at a trial point

    def warn_once(self, topic: str, message: str) -> None:
        """Queue a warning. It is given when the step is complete, so an "error" filter cannot undo the step."""
        if topic not in self.warned:
            self.warned += (topic,)
            self.pending += (message,)

    def give_warnings(self) -> None:
        messages, self.pending = self.pending, ()
        for message in messages:
            warnings.warn(message, TrustNLPWarning, stacklevel=5)

    def note_excused(self, error: Exception) -> None:
        self.domain_error = f"{type(error).__name__}: {first_line(error)}"


@dataclass
class GraphFacts:
    """Written by the audit."""

    elements: int = 0
    complex_pairs: bool = True  # whether it may view pairs of real numbers as complex ones
    layered: bool = False  # whether the closure is a network: it runs layers with trainable weights


@dataclass
class Kernels:
    """Attention and recurrent layers have fused kernels, and plain ones that can be differentiated twice.

    The choice is "undecided", which uses the plain ones, until a step has taken no Hessian. Under "fused" a point that
    needs a second derivative is evaluated again. It is "plain" for good once a step has failed on the fused ones.
    Written by `Effects`.
    """

    choice: Literal["undecided", "fused", "plain"] = "undecided"
    recurrent: bool = False


@dataclass
class Batching:
    """Whether vmap can batch the backward pass. Written by `Differentiator`."""

    works: bool = True
    checked: int = 0  # the kinds of product, as bits. The count in older checkpoints, at most 2, reads as such


@dataclass
class Support:
    """What the closure is taken to allow, until a use fails."""

    second_order: bool = True
    per_sample_rows: bool = True

    def withdraw(self, name: Literal["second_order", "per_sample_rows"]) -> None:
        setattr(self, name, False)


@dataclass
class Attempts:
    """The routes that have given the run up, and the remedies that have been used."""

    tried: tuple[str, ...] = ()

    def __contains__(self, name: str) -> bool:
        return name in self.tried

    def note(self, name: str) -> None:
        self.tried += (name,)

    def keep(self, wanted: Callable[[str], bool]) -> None:
        self.tried = tuple(filter(wanted, self.tried))


@dataclass(frozen=True)
class Ledger:
    """Each step writes to a copy, which is kept only if the step completes."""

    counts: Counts = field(default_factory=Counts)
    notices: Notices = field(default_factory=Notices)
    graph: GraphFacts = field(default_factory=GraphFacts)
    kernels: Kernels = field(default_factory=Kernels)
    batching: Batching = field(default_factory=Batching)
    support: Support = field(default_factory=Support)
    attempts: Attempts = field(default_factory=Attempts)

    def copy(self) -> Ledger:
        return Ledger(*(type(part)(**vars(part)) for part in vars(self).values()))
