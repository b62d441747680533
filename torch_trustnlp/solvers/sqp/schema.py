"""What the SQP solver stores."""

from __future__ import annotations

from ...problem.sparsity import Pattern
from ...storage import Kind, Schema
from ..shared.schema import exact_from_version_1, exact_kind
from .scaling import Scaling
from .state import Divergence, LastStep, Phases, SqpState, Stagnation

_STATE = exact_kind(
    SqpState,
    scaling=Kind(Scaling, "floors weights"),
    last=Kind(LastStep, "active near"),
    restoration=Kind(Phases, "violation_cap origin reweighted", restore_below="target", phases="begun"),
    stagnation=Kind(Stagnation, marker="violation", futile_steps="steps"),
    divergence=Kind(Divergence, "growing", multiplier_size="size", growing_steps="steps"),
)
_PATTERN = Kind(Pattern, "starts columns colours full_rows noise")
SCHEMA = Schema({"safeguarded": _STATE, "pattern": _PATTERN}, {1: {"safeguarded": exact_from_version_1}})
