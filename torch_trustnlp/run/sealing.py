"""The form in which a run passes through torch.distributed.checkpoint.

That package expects the same entries in a fresh optimizer as in a used one, tensors on one device only, and it loads
any others onto the device that they were saved from. A run is none of this, so it is handed over as opaque bytes.
"""

from __future__ import annotations

import inspect
import io
from collections.abc import Mapping, Sequence
from typing import Any

import torch

PIECE = 2**30  # bytes: torch.save cannot pickle much longer strings


def sealed(packed: Mapping[str, Any]) -> tuple[Any, ...]:
    """Bytes for that package's `get_state_dict`. Other callers get the same objects, which cost no second copy."""
    if not is_asked_by_distributed_checkpoint():
        return (packed,)
    torch.save(packed, file := io.BytesIO())
    data = file.getbuffer()
    return tuple(bytes(data[start : start + PIECE]) for start in range(0, len(data), PIECE))


def opened(filed: Sequence[Any]) -> Any:
    """The inverse of `sealed`."""
    if not isinstance(filed[0], bytes):
        return filed[0]
    return torch.load(io.BytesIO(b"".join(filed)), map_location="cpu", weights_only=True)


def is_asked_by_distributed_checkpoint() -> bool:
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != "torch.distributed.checkpoint.state_dict":
        frame = frame.f_back
    return frame is not None
