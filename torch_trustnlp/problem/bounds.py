"""A group's bounds for one parameter, checked."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..torch_internals import version_of

Group = dict[str, Any]


class _Same:
    """Equal to the mark of the same tensor at the same version, which spares a wait for its values."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.version = tensor, 0 if tensor.is_inference() else version_of(tensor)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.tensor is self.tensor and other.version == self.version


def bound_mark(bound: Any) -> object:
    """What differs whenever a bound has been replaced or changed in place."""
    if bound is None or isinstance(bound, int | float):
        return bound
    if isinstance(bound, Tensor) and not bound.is_cpu:
        return _Same(bound)
    try:
        values = np.asarray(bound.detach() if isinstance(bound, Tensor) else bound)
    except (TypeError, ValueError):  # `Parameters` converts it, or says what is wrong
        return object()
    return values.shape, values.dtype, values.tobytes()


def bounds_of(group: Group, parameter: Tensor, index: int) -> tuple[Tensor, Tensor]:
    """One parameter's bounds in its own dtype, rounded inward so that rounding cannot leave them."""
    lower = _bound(group["lower"], -math.inf, parameter, f"lower of group {index}")
    upper = _bound(group["upper"], math.inf, parameter, f"upper of group {index}")
    if lower.device != upper.device:
        lower, upper = lower.to(parameter.device), upper.to(parameter.device)
    empty = ~(lower <= upper) | (lower == math.inf) | (upper == -math.inf)
    if empty.any():
        pair = " and ".join(str(bound.expand(empty.shape)[empty][0].item()) for bound in (lower, upper))
        raise ValueError(f"group {index} needs lower <= upper with a finite value between, not {pair}")
    low, high = lower.to(parameter.dtype), upper.to(parameter.dtype)
    inner_low = torch.where(low < lower, low.nextafter(high), low)
    inner_high = torch.where(high > upper, high.nextafter(inner_low), high)
    return inner_low, inner_high


def _bound(value: Any, default: float, parameter: Tensor, name: str) -> Tensor:
    device = value.device if isinstance(value, Tensor) else "cpu"  # checked where it is, so a number costs no wait
    try:
        bound = torch.as_tensor(default if value is None else value, dtype=torch.float64, device=device)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a tensor, not {value!r}") from error
    try:
        bound.expand(parameter.shape)
    except RuntimeError as error:
        raise ValueError(
            f"{name} has shape {tuple(bound.shape)}, which does not broadcast to a parameter of shape "
            f"{tuple(parameter.shape)}: give that parameter a group of its own"
        ) from error
    return bound.detach()
