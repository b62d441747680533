"""A run as entries of a `state_dict`, as `schema` lays down."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from ..kkt.conditions import Verdict
from ..options import Options
from ..problem.bounds import Group
from ..storage import FORMAT_VERSION, Schema
from .schema import SCHEMA
from .sealing import is_asked_by_distributed_checkpoint, opened, sealed
from .state import Run

_FILED, _PLACE = "run", "device"  # the keys in a parameter's state


def pack(options: Options, run: Run, stop: Verdict | None, groups: Sequence[Group]) -> dict[str, Any]:
    """The entries that `state_dict` adds to torch's. Nothing in them is shared with the live run."""
    return pack_parts(SCHEMA, groups, options=options, run=run.settled(), stop=stop)


def pack_parts(schema: Schema, groups: Sequence[Group], **parts: Any) -> dict[str, Any]:
    encoded = {name: schema.encode(part) for name, part in parts.items()}
    return {"format_version": FORMAT_VERSION, "shapes": _shapes(groups), **encoded}


def embed(state_dict: dict[str, Any], packed: dict[str, Any], groups: Sequence[Group]) -> dict[str, Any]:
    """Add `pack`'s entries to torch's, and file the same objects under the first trainable parameter.

    torch.distributed.checkpoint keeps only what is filed under parameters. It loads dicts key by key into those of
    a fresh optimizer, which has fewer, but replaces a tuple whole. It learns the device from a tensor there.
    Its files drop an empty entry, which it then misses. Those of a fresh optimizer stay empty all the same, since
    it would also miss whatever a file of an earlier release does not have.
    """
    tensors = [p for group in groups for p in group["params"]]
    owner = next((i for i, p in enumerate(tensors) if p.requires_grad), 0)
    state = {key: dict(entry) for key, entry in state_dict["state"].items()}
    if packed.get("run", {}).get("current") is not None and is_asked_by_distributed_checkpoint():
        state = {key: entry or {_PLACE: torch.zeros(1, device=tensors[owner].device)} for key, entry in state.items()}
    filed = {_FILED: sealed(packed), _PLACE: torch.zeros(1, device=tensors[owner].device)}
    state[owner] = {**state.get(owner, {}), **filed}
    return {**state_dict, **packed, "state": state}


def extract(state_dict: dict[str, Any]) -> tuple[dict[str, Any], Mapping[str, Any]]:
    """The inverse of `embed`: what torch is to load, and what to `unpack`. torch would garble the filed entries."""
    state = state_dict.get("state", {})
    filed = [opened(entry[_FILED]) for entry in state.values() if _FILED in entry]
    rest = {
        key: {name: item for name, item in entry.items() if name not in (_FILED, _PLACE)}
        for key, entry in state.items()
    }
    return {**state_dict, "state": rest}, filed[0] if filed and "format_version" not in state_dict else state_dict


def on_device(run: Run, device: torch.device) -> Run:
    """The run for a model that may have been moved since its last step."""
    if run.current is None or run.current.x.device == device:
        return run
    moved: Run = SCHEMA.decode(SCHEMA.encode(replace(run, history=(), unsettled=())), device)
    return replace(moved, history=run.settled().history)


def unpack(saved: Mapping[str, Any], groups: Sequence[Group]) -> tuple[Options, Run, Verdict | None]:
    """The inverse of `pack`, on the device of the parameters in `groups`."""
    if "around" in saved:
        raise ValueError("this state_dict is of TrustRegionNLP.around(optimizer): load it into one made the same way")
    options, run, stop = unpack_parts(SCHEMA, saved, groups, "options", "run", "stop")
    tensors = [p for group in groups for p in group["params"]]
    for position, width, *_ in run.signature:
        if tensors[position].element_size() != width:
            raise ValueError(
                f"the checkpoint does not fit this model: parameter {position} was float{8 * width} "
                f"and is now {tensors[position].dtype}. Convert the model after loading"
            )
    return options, run, stop


def unpack_parts(schema: Schema, saved: Mapping[str, Any], groups: Sequence[Group], *names: str) -> list[Any]:
    """The inverse of `pack_parts`, from any version."""
    version = saved.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise ValueError("this is not a state_dict of TrustRegionNLP: it has no valid format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {version}, newer than version {FORMAT_VERSION} "
            "that this release reads: upgrade torch_trustnlp"
        )
    device = next(p.device for group in groups for p in group["params"])
    try:
        shapes = saved["shapes"]
        parts = [schema.decode(schema.migrated(saved[name], version), device) for name in names]
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"the checkpoint is damaged or incomplete: {error!r}") from error
    if shapes != _shapes(groups):
        raise ValueError(
            f"the checkpoint does not fit this model: its groups have parameters of shapes {shapes}, "
            f"and this optimizer's have {_shapes(groups)}"
        )
    return parts


def _shapes(groups: Sequence[Group]) -> list[list[list[int]]]:
    return [[list(p.shape) for p in group["params"]] for group in groups]
