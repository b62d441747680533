"""The wrapper's part of a state_dict, beside the inner optimizer's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..regions.loops import Listener
from ..run import checkpoint, schema
from ..storage import Kind, Schema
from .gradients import is_sharded
from .state import AroundState
from .steps import Steps

_FIELDS = "tracking ledger layout objective largest_lr suspects history wants_loss loss_gradient slot"
SCHEMA = schema.SCHEMA | Schema({"around": Kind(AroundState, _FIELDS)})


def packed(steps: Steps) -> dict[str, Any]:
    """A probe's gradient is not kept if it is sharded: a resumed run takes it again."""
    state = steps.settled()
    if any(map(is_sharded, state.loss_gradient or ())):
        state = replace(state, wants_loss=True, loss_gradient=None, slot=None)
    return checkpoint.pack_parts(SCHEMA, steps.inner.param_groups, around=state, regions=steps.regions.kept)


def unpacked(steps: Steps, saved: Mapping[str, Any]) -> Steps:
    """New steps of the same optimizer, from what `packed` gave."""
    if "around" not in saved and "run" in saved:
        raise ValueError("this is a state_dict of TrustRegionNLP itself, not of one made by TrustRegionNLP.around")
    new = Steps(steps.inner, steps.chosen_group)
    new.state, kept = checkpoint.unpack_parts(SCHEMA, saved, steps.inner.param_groups, "around", "regions")
    new.regions = Listener(kept)
    return new


def saved(steps: Steps) -> dict[str, Any]:
    return checkpoint.embed(steps.inner.state_dict(), packed(steps), steps.inner.param_groups)


def loaded(steps: Steps, state_dict: dict[str, Any]) -> Steps:
    """Load the inner optimizer's part, once the wrapper's is known to be sound."""
    rest, own = checkpoint.extract(state_dict)
    new = unpacked(steps, own) if "format_version" in own else Steps(steps.inner, steps.chosen_group)
    rest = {key: value for key, value in rest.items() if key not in ("format_version", "shapes", "around", "regions")}
    steps.inner.load_state_dict({**rest, "state": {key: entry for key, entry in rest["state"].items() if entry}})
    return new
