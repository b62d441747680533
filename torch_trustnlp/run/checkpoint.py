"""A run as tensors and plain containers, which `torch.load(weights_only=True)` accepts.

Each object is a dict of its fields under a "kind", as `schema` lays down.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..method.termination import Verdict
from ..options import Options
from ..problem.parameters import Group
from ..result import Record, Status
from .schema import FORMAT_VERSION, KINDS, migrated
from .state import Run

_FILED, _PLACE = "run", "device"  # the keys in a parameter's state
_NAMES = {kind.type: name for name, kind in KINDS.items()}


def pack(options: Options, run: Run, stop: Verdict | None, groups: Sequence[Group]) -> dict[str, Any]:
    """The entries that `state_dict` adds to torch's. Nothing in them is shared with the live run."""
    return pack_parts(groups, options=options, run=run.settled(), stop=stop)


def pack_parts(groups: Sequence[Group], **parts: Any) -> dict[str, Any]:
    encoded = {name: encode(part) for name, part in parts.items()}
    return {"format_version": FORMAT_VERSION, "shapes": _shapes(groups), **encoded}


def embed(state_dict: dict[str, Any], packed: dict[str, Any], groups: Sequence[Group]) -> dict[str, Any]:
    """Add `pack`'s entries to torch's, and file the same objects under the first trainable parameter.

    torch.distributed.checkpoint keeps only what is filed under parameters. It loads dicts key by key into those of
    a fresh optimizer, which has fewer, but replaces a tuple whole. It learns the device from a tensor there.
    """
    tensors = [p for group in groups for p in group["params"]]
    owner = next((i for i, p in enumerate(tensors) if p.requires_grad), 0)
    state = {key: dict(entry) for key, entry in state_dict["state"].items()}
    state[owner] = {**state.get(owner, {}), _FILED: (packed,), _PLACE: torch.zeros(1, device=tensors[owner].device)}
    return {**state_dict, **packed, "state": state}


def extract(state_dict: dict[str, Any]) -> tuple[dict[str, Any], Mapping[str, Any]]:
    """The inverse of `embed`: what torch is to load, and what to `unpack`. torch would garble the filed entries."""
    state = state_dict.get("state", {})
    filed = [entry[_FILED][0] for entry in state.values() if _FILED in entry]
    rest = {
        key: {name: item for name, item in entry.items() if name not in (_FILED, _PLACE)}
        for key, entry in state.items()
    }
    return {**state_dict, "state": rest}, filed[0] if filed and "format_version" not in state_dict else state_dict


def on_device(run: Run, device: torch.device) -> Run:
    """The run for a model that may have been moved since its last step."""
    if run.current is None or run.current.x.device == device:
        return run
    moved: Run = decode(encode(replace(run, history=(), unsettled=())), device)
    return replace(moved, history=run.settled().history)


def unpack(saved: Mapping[str, Any], groups: Sequence[Group]) -> tuple[Options, Run, Verdict | None]:
    """The inverse of `pack`, on the device of the parameters in `groups`."""
    if "around" in saved:
        raise ValueError("this state_dict is of TrustRegionNLP.around(optimizer): load it into one made the same way")
    options, run, stop = unpack_parts(saved, groups, "options", "run", "stop")
    tensors = [p for group in groups for p in group["params"]]
    for position, width, *_ in run.signature:
        if tensors[position].element_size() != width:
            raise ValueError(
                f"the checkpoint does not fit this model: parameter {position} was float{8 * width} "
                f"and is now {tensors[position].dtype}. Convert the model after loading"
            )
    return options, run, stop


def unpack_parts(saved: Mapping[str, Any], groups: Sequence[Group], *names: str) -> list[Any]:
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
        parts = [decode(migrated(saved[name], version), device) for name in names]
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


def encode(value: Any) -> Any:
    if isinstance(value, Record):
        value = replace(value, seconds=0.0)  # a clock reading would make equal runs give unequal checkpoints
    if type(value) in _NAMES:
        name = _NAMES[type(value)]
        return {"kind": name, **{key: encode(getattr(value, field)) for key, field in KINDS[name].attributes.items()}}
    if isinstance(value, Status):
        return {"kind": "status", "value": value.value}
    if isinstance(value, torch.dtype):
        return {"kind": "dtype", "value": str(value).removeprefix("torch.")}
    if isinstance(value, np.ndarray):
        return {"kind": "array", "value": torch.from_numpy(value.copy())}
    if isinstance(value, dict):
        return {"kind": "dict", "value": encode(list(value.items()))}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(encode, value))
    if isinstance(value, Tensor):
        return value.clone()
    if isinstance(value, np.generic):
        return value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    return str(value)  # a constraint's name of some other type, such as an enum


def decode(value: Any, device: torch.device) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(decode(item, device) for item in value)
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if not isinstance(value, Mapping):
        return math.nan if value != value else value  # one object, so that records with a NaN in them compare equal
    match value["kind"]:
        case "status":
            return Status(value["value"])
        case "dtype":
            return getattr(torch, value["value"])
        case "array":
            return value["value"].cpu().numpy().copy()
        case "dict":
            return dict(decode(value["value"], device))
        case name:
            kind = KINDS[name]
            return kind.type(**{field: decode(value[key], device) for key, field in kind.attributes.items()})
