"""A run as tensors and plain containers, which `torch.load(weights_only=True)` accepts.

Each object is a dict of its fields under a "kind". The names in KINDS and those fields are the format:
changing one needs a new FORMAT_VERSION and a migration in `unpack`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .linalg.kronecker import Whitening
from .linalg.secants import Secants
from .method.dense.paper import PaperState
from .method.dense.safeguarded import SafeguardedState
from .method.large.state import MatrixFreeState, Phase, Window
from .method.stochastic import Geometry, StochasticState
from .method.termination import Assessment, Scales, Verdict
from .method.tracking import Tracked
from .options import Options
from .problem.derivatives import Ledger
from .problem.outputs import Block, Layout
from .problem.parameters import Group
from .result import Record, Status
from .run import Run

FORMAT_VERSION = 1

KINDS: dict[str, Any] = {
    "options": Options,
    "run": Run,
    "layout": Layout,
    "block": Block,
    "ledger": Ledger,
    "assessment": Assessment,
    "verdict": Verdict,
    "scales": Scales,
    "record": Record,
    "paper": PaperState,
    "safeguarded": SafeguardedState,
    "matrix-free": MatrixFreeState,
    "window": Window,
    "phase": Phase,
    "secants": Secants,
    "whitening": Whitening,
    "stochastic": StochasticState,
    "tracked": Tracked,
    "geometry": Geometry,
}
_NAMES = {kind: name for name, kind in KINDS.items()}


def pack(options: Options, run: Run, stop: Verdict | None, groups: Sequence[Group]) -> dict[str, Any]:
    """The entries that `state_dict` adds to torch's. Nothing in them is shared with the live run."""
    return {
        "format_version": FORMAT_VERSION,
        "shapes": _shapes(groups),
        "options": _encode(options),
        "run": _encode(run),
        "stop": _encode(stop),
    }


def unpack(saved: Mapping[str, Any], groups: Sequence[Group]) -> tuple[Options, Run, Verdict | None]:
    """The inverse of `pack`, on the device of the parameters in `groups`."""
    version = saved.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise ValueError("this is not a state_dict of TrustRegionNLP: it has no valid format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {version}, newer than version {FORMAT_VERSION} "
            "that this release reads: upgrade torch_trustnlp"
        )
    tensors = [p for group in groups for p in group["params"]]
    try:
        shapes = saved["shapes"]
        options, run, stop = (_decode(saved[key], tensors[0].device) for key in ("options", "run", "stop"))
    except (KeyError, TypeError) as error:
        raise ValueError(f"the checkpoint is damaged or incomplete: {error!r}") from error
    if shapes != _shapes(groups):
        raise ValueError(
            f"the checkpoint does not fit this model: its groups have parameters of shapes {shapes}, "
            f"and this optimizer's have {_shapes(groups)}"
        )
    for position, width, *_ in run.signature:
        if tensors[position].element_size() != width:
            raise ValueError(
                f"the checkpoint does not fit this model: parameter {position} was float{8 * width} "
                f"and is now {tensors[position].dtype}. Convert the model after loading"
            )
    return options, run, stop


def _shapes(groups: Sequence[Group]) -> list[list[list[int]]]:
    return [[list(p.shape) for p in group["params"]] for group in groups]


def _encode(value: Any) -> Any:
    if isinstance(value, Record):
        value = replace(value, seconds=0.0)  # a clock reading would make equal runs give unequal checkpoints
    if isinstance(value, Secants):
        value = value.scrubbed()
    if type(value) in _NAMES:
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        return {"kind": _NAMES[type(value)], **{name: _encode(getattr(value, name)) for name in names}}
    if isinstance(value, Status):
        return {"kind": "status", "value": value.value}
    if isinstance(value, np.ndarray):
        return {"kind": "array", "value": torch.from_numpy(value.copy())}
    if isinstance(value, dict):
        return {"kind": "dict", "value": _encode(list(value.items()))}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_encode, value))
    if isinstance(value, Tensor):
        return value.clone()
    if isinstance(value, np.generic):
        return value.item()
    if value is None or type(value) in (bool, int, float, str, torch.dtype):
        return value
    return str(value)  # a constraint's name of some other type, such as an enum


def _decode(value: Any, device: torch.device) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_decode(item, device) for item in value)
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if not isinstance(value, Mapping):
        return value
    match value["kind"]:
        case "status":
            return Status(value["value"])
        case "array":
            return value["value"].cpu().numpy().copy()
        case "dict":
            return dict(_decode(value["value"], device))
        case kind:
            return KINDS[kind](**{name: _decode(item, device) for name, item in value.items() if name != "kind"})
