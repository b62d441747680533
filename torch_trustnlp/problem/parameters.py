"""The parameter groups as one flat vector, with its bounds and each entry's share of the trust region."""

from __future__ import annotations

import difflib
import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..options import Options, require_number

Group = dict[str, Any]

INTERIOR_MARGIN = 1e-2  # how far inside a start is moved: functions are often singular on their bounds


def check_group(group: Group, index: int) -> None:
    """Raise if a parameter group cannot be optimized as it stands, and store its numbers in plain types."""
    for key in group.keys() - {"params", "lr", "lower", "upper"}:  # schedulers and users may add keys of their own
        if key in Options.__dataclass_fields__:
            raise ValueError(f"{key!r} in group {index} is an option of the whole optimizer: pass it as a keyword")
        if key == "weight_decay":
            raise ValueError(f"group {index} sets weight_decay, which would be ignored: add that term to the loss")
        for near in difflib.get_close_matches(str(key), ["lower", "upper"], 1, 0.62):
            raise ValueError(f"group {index} has the unknown key {key!r}. Did you mean {near!r}?")
    share = _share(group)
    if not isinstance(group["lr"], Tensor):
        group["lr"] = share
    for key in ("lower", "upper"):
        if isinstance(group[key], np.ndarray | np.generic):  # a checkpoint that held these would not load safely
            group[key] = torch.from_numpy(np.array(group[key]))
    for parameter in group["params"]:
        if parameter.requires_grad:
            _check_parameter(parameter, index)
            _bounds(group, parameter, index)


class Parameters:
    """The trainable entries of all groups. The flat vector has the widest dtype among them."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.everything: list[Tensor] = [p for group in groups for p in group["params"]]
        owners = {p: i for i, group in enumerate(groups) for p in group["params"] if p.requires_grad and p.numel()}
        if not owners:
            raise ValueError("there is nothing to optimize: every parameter is empty or has requires_grad=False")
        for parameter, index in owners.items():
            _check_parameter(parameter, index)
        self.tensors = list(owners)
        self.sizes = [p.numel() for p in self.tensors]
        self.size = sum(self.sizes)
        self.device = self.tensors[0].device
        if any(p.device != self.device for p in self.tensors):
            devices = sorted({str(p.device) for p in self.tensors})
            raise ValueError(f"the parameters are on several devices ({', '.join(devices)}): move them to one")
        dtypes = {p.dtype for p in self.tensors}
        self.dtype: torch.dtype = reduce(torch.promote_types, dtypes)
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self._mixed = len(dtypes) > 1

        shares = [_share(groups[index]) for index in owners.values()]
        self.lr = max(shares)
        self.has_zero_lr = min(shares) == 0
        self.relative_lr = None if min(shares) == self.lr else self._spread([share / self.lr for share in shares])
        self.bounds: tuple[Tensor, Tensor] | None = None
        if any(group["lower"] is not None or group["upper"] is not None for group in groups):
            lower, upper = zip(*(_bounds(groups[index], p, index) for p, index in owners.items()), strict=True)
            low, high = self.flatten(lower), self.flatten(upper)
            self.bounds = (low, high) if (low.isfinite() | high.isfinite()).any() else None

    @cached_property
    def signature(self) -> list[list[int]]:
        """The position and shape of each trainable tensor. A state built for another signature does not fit."""
        position = {p: i for i, p in enumerate(self.everything)}
        return [[position[p], p.element_size(), *p.shape] for p in self.tensors]

    def read(self) -> Tensor:
        return self.flatten([p.detach() for p in self.tensors])

    def write(self, x: Tensor) -> None:
        """Load x. Going through `.data` leaves version counters alone, so graphs kept at x stay usable."""
        torch._foreach_copy_([p.data for p in self.tensors], self.split(x))
        torch.clear_autocast_cache()

    def split(self, x: Tensor) -> list[Tensor]:
        return [part.view(p.shape) for part, p in zip(x.split(self.sizes), self.tensors, strict=True)]

    def flatten(self, parts: Sequence[Tensor | None]) -> Tensor:
        """One new vector from a tensor per parameter; None stands for zeros."""
        pieces = [
            torch.zeros(size, dtype=self.dtype, device=self.device)
            if part is None
            else (part.to_dense() if part.is_sparse else part).reshape(-1)
            for part, size in zip(parts, self.sizes, strict=True)
        ]
        return torch.cat(pieces).to(self.dtype)

    def representable(self, x: Tensor) -> Tensor:
        """x as the parameters would store it."""
        if not self._mixed:
            return x
        return self.flatten([part.to(p.dtype) for part, p in zip(self.split(x), self.tensors, strict=True)])

    def project(self, x: Tensor) -> Tensor:
        """The nearest point within the bounds."""
        return self.representable(x if self.bounds is None else x.clamp(*self.bounds))

    def move_inside(self, x: Tensor, *, from_boundary: bool) -> Tensor:
        """Move entries that are outside their bounds, and on request those on them, a little inside."""
        if self.bounds is None:
            return x
        lower, upper = self.bounds
        margin = INTERIOR_MARGIN * torch.minimum(x.clamp(lower, upper).abs().clamp(min=1), upper - lower)
        below, above = (x <= lower, x >= upper) if from_boundary else (x < lower, x > upper)
        return self.project(torch.where(below, lower + margin, torch.where(above, upper - margin, x)))

    def blocked(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        """The entries that a bound keeps from moving against `gradient`."""
        if self.bounds is None:
            return None
        return ((x <= self.bounds[0]) & (gradient >= 0)) | ((x >= self.bounds[1]) & (gradient <= 0))

    def norm(self, step: Tensor) -> float:
        """The length of a step in the trust region's measure, where each group counts as step / lr."""
        if self.relative_lr is not None:
            step = torch.where(self.relative_lr > 0, step / self.relative_lr, 0)
        return float(torch.linalg.vector_norm(step)) / self.lr if self.lr else 0.0

    def noise(self, seed: int) -> Tensor:
        """A standard normal vector that is the same in every run and leaves the user's generators alone."""
        generator = torch.Generator(self.device).manual_seed(seed)
        return torch.randn(self.size, generator=generator, dtype=self.dtype, device=self.device)

    def _spread(self, values: Sequence[float]) -> Tensor:
        return self.flatten([torch.full_like(p, value) for p, value in zip(self.tensors, values, strict=True)])


def _share(group: Group) -> float:
    lr = group["lr"]
    return require_number("lr", lr.item() if isinstance(lr, Tensor) else lr, 0)


def _check_parameter(parameter: Tensor, index: int) -> None:
    if parameter.is_complex():
        raise TypeError(
            f"group {index} holds a complex parameter: store it as real (torch.view_as_real) "
            "and call torch.view_as_complex in the model"
        )
    if parameter.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"group {index} holds a {parameter.dtype} parameter, too coarse for the merit test: keep the parameters "
            "in float32 (model.float()) and use torch.autocast inside the closure for speed"
        )


def _bounds(group: Group, parameter: Tensor, index: int) -> tuple[Tensor, Tensor]:
    """One parameter's bounds in its own dtype, rounded inward so that rounding cannot leave them."""
    lower = _bound(group["lower"], -math.inf, parameter, f"lower of group {index}")
    upper = _bound(group["upper"], math.inf, parameter, f"upper of group {index}")
    empty = ~(lower <= upper) | (lower == math.inf) | (upper == -math.inf)
    if empty.any():
        pair = " and ".join(str(bound.expand(empty.shape)[empty][0].item()) for bound in (lower, upper))
        raise ValueError(f"group {index} needs lower <= upper with a finite value between, not {pair}")
    low, high = lower.to(parameter.dtype), upper.to(parameter.dtype)
    inner_low = torch.where(low < lower, low.nextafter(high), low)
    inner_high = torch.where(high > upper, high.nextafter(inner_low), high)
    return inner_low.expand(parameter.shape), inner_high.expand(parameter.shape)


def _bound(value: Any, default: float, parameter: Tensor, name: str) -> Tensor:
    try:
        bound = torch.as_tensor(default if value is None else value, dtype=torch.float64, device=parameter.device)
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
