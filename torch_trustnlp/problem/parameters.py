"""The parameter groups as one flat vector, with its bounds and each entry's share of the trust region."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from copy import copy
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from ..closure.wrappers import refuse_sharded
from ..linalg.arrays import blank, copy_all, largest, normal_like
from ..options import Options, require_number
from ..torch_internals import copy_each, in_transform, join_flat, split_like
from .bounds import Group, bound_mark, bounds_of

TO_BOUNDARY = 0.99  # the share of its distance to a singular bound that a variable may cover in one step
INTERIOR_MARGIN = 1e-2  # how far inside a start is moved: functions are often singular on their bounds
ALIKE = 0.62  # difflib's ratio, just above its default: "layer" is no slip for "lower"


def check_group(group: Group, index: int, *, stochastic: bool) -> None:
    """Raise if a parameter group cannot be optimized as it stands, and store its numbers in plain types."""
    if "weight_decay" in group:
        if not stochastic:
            raise ValueError(
                f"group {index} sets weight_decay, which only mini-batch steps have: add that term to the loss"
            )
        group["weight_decay"] = _decay(group)
    for key in group.keys() - {"params", "lr", "lower", "upper"}:  # schedulers and users may add keys of their own
        if key in Options.__dataclass_fields__:
            raise ValueError(f"{key!r} in group {index} is an option of the whole optimizer: pass it as a keyword")
        for near in difflib.get_close_matches(str(key), ["lower", "upper"], 1, ALIKE):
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
            bounds_of(group, parameter, index)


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

        self._group_sizes = dict.fromkeys(owners.values(), 0)
        for parameter, index in owners.items():
            self._group_sizes[index] += parameter.numel()
        self._take_lr(groups)
        self.bounds: tuple[Tensor, Tensor] | None = None
        if any(group["lower"] is not None or group["upper"] is not None for group in groups):
            lower, upper = zip(*(bounds_of(groups[index], p, index) for p, index in owners.items()), strict=True)
            low, high = self._spread(lower), self._spread(upper)
            self.bounds = (low, high) if (low.isfinite() | high.isfinite()).any() else None

    def with_lr(self, groups: Sequence[Group]) -> Parameters:
        """For groups in which nothing else has changed."""
        other = copy(self)
        other._take_lr(groups)
        return other

    def _take_lr(self, groups: Sequence[Group]) -> None:
        shares = [_share(groups[index]) for index in self._group_sizes]
        self.lr = max(shares)
        self._decays = [_decay(groups[index]) * _share(groups[index]) / (self.lr or 1) for index in self._group_sizes]
        self.has_zero_lr = min(shares) == 0
        self.relative_lr: Tensor | None = None
        if min(shares) != self.lr:
            pairs = zip(self._group_sizes.values(), shares, strict=True)
            self.relative_lr = torch.cat([self._full((size,), share / self.lr) for size, share in pairs])

    @cached_property
    def signature(self) -> list[list[int]]:
        """The position and shape of each trainable tensor. A state built for another signature does not fit."""
        position = {p: i for i, p in enumerate(self.everything)}
        return [[position[p], p.element_size(), *p.shape] for p in self.tensors]

    def read(self) -> Tensor:
        with torch.no_grad():
            return self.flatten(self.tensors)

    def write(self, x: Tensor) -> None:
        """Load x. Going through `.data` leaves version counters alone, so graphs kept at x stay usable."""
        targets, sources = [p.data for p in self.tensors], split_like(x, self.tensors)
        (copy_all if self._mixed else copy_each)(targets, sources)
        torch.clear_autocast_cache()

    def differ_from(self, x: Tensor) -> bool:
        return largest(self.read().sub_(self.representable(x.to(self.dtype)))) > 0

    def flatten(self, parts: Sequence[Tensor | None]) -> Tensor:
        """One new vector from a tensor per parameter; None stands for zeros."""
        transformed = in_transform()
        out = None if transformed or self._mixed else blank(self.size, self.tensors[0])
        plain = len(parts) > 1 and not any(part is None or part.is_sparse for part in parts)
        if plain and out is None and not transformed:  # the loop below in C++, which vmap cannot batch
            flat: Tensor = join_flat(parts)
            return flat.to(self.dtype)
        pieces = [
            self._full((), 0).expand(size)
            if part is None
            else (part.to_dense() if part.is_sparse else part).reshape(-1)
            for part, size in zip(parts, self.sizes, strict=True)
        ]
        recorded = torch.is_grad_enabled() and any(piece.requires_grad for piece in pieces)
        return torch.cat(pieces, out=None if recorded else out).to(self.dtype)

    def add_decay(self, step: Tensor, x: Tensor, length: float) -> None:
        """Add each group's decoupled weight decay to a step. Its `length` stands where AdamW has the learning rate."""
        if any(self._decays):
            sizes = list(self._group_sizes.values())
            for part, values, decay in zip(step.split(sizes), x.split(sizes), self._decays, strict=True):
                part.add_(values, alpha=-min(1.0, decay * length))

    def representable(self, x: Tensor) -> Tensor:
        """x as the parameters would store it."""
        return torch.where(self._narrow, x.float(), x) if self._mixed else x

    @cached_property
    def _narrow(self) -> Tensor:
        """Which entries are float32 beside float64."""
        return self.flatten([torch.full_like(p, p.dtype != self.dtype) for p in self.tensors]).bool()

    def project(self, x: Tensor) -> Tensor:
        """The nearest point within the bounds."""
        return self.representable(x if self.bounds is None else x.clamp(*self.bounds))

    def move_inside(self, x: Tensor, *, from_boundary: bool) -> Tensor:
        """Move entries that are outside their bounds, and on request those on them, a little inside."""
        if self.bounds is None:
            return x
        lower, upper = self.bounds
        if x.device.type == "cpu" and not from_boundary and x.clamp(lower, upper).equal(x):  # asking costs no wait
            return x
        margin = INTERIOR_MARGIN * torch.minimum(x.clamp(lower, upper).abs().clamp(min=1), upper - lower)
        below, above = (x <= lower, x >= upper) if from_boundary else (x < lower, x > upper)
        return self.project(torch.where(below, lower + margin, torch.where(above, upper - margin, x)))

    def short_of_bounds(self, start: Tensor, x: Tensor) -> Tensor | None:
        """With the entries that have arrived at a bound since `start` a little before it. None if there are none."""
        if self.bounds is None or not (arrived := (x != start) & ((x <= self.bounds[0]) | (x >= self.bounds[1]))).any():
            return None
        return torch.where(arrived, x + (1 - TO_BOUNDARY) * (start - x), x)

    def blocked(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        """The entries that a bound keeps from moving against `gradient`."""
        if self.bounds is None:
            return None
        return ((x <= self.bounds[0]) & (gradient >= 0)) | ((x >= self.bounds[1]) & (gradient <= 0))

    def norm(self, step: Tensor) -> float:
        return float(self.length(step)) if self.lr else 0.0

    def length(self, step: Tensor) -> Tensor:
        """Of a step in the trust region's measure, where each group counts as step / lr. It stays on the device."""
        if self.relative_lr is not None:
            step = torch.where(self.relative_lr > 0, step / self.relative_lr, 0)
        length: Tensor = torch.linalg.vector_norm(step)
        return length if self.lr == 1 else length / self.lr

    def noise(self, seed: int) -> Tensor:
        return normal_like(self._full((), 0).expand(self.size), seed)

    def _spread(self, parts: Sequence[Tensor]) -> Tensor:
        """A flat vector from what broadcasts to each parameter. A number is filled in, since a copy would wait."""
        parts = [self._full((), float(t)) if t.is_cpu and t.numel() == 1 else t.to(self.device) for t in parts]
        return self.flatten([part.expand(p.shape) for part, p in zip(parts, self.tensors, strict=True)])

    def _full(self, shape: tuple[int, ...], value: float) -> Tensor:
        return torch.full(shape, value, dtype=self.dtype, device=self.device)


class ParameterCache:
    """The `Parameters` of some groups, built again only when what it rests on has changed."""

    def __init__(self) -> None:
        self._parameters: Parameters | None = None  # keeps the tensors alive, so that no other takes their id
        self._marks: list[object] = []
        self._shares: list[tuple[float, float]] = []

    def of(self, groups: Sequence[Group]) -> Parameters:
        marks: list[object] = [
            (
                bound_mark(group["lower"]),
                bound_mark(group["upper"]),
                [(id(p), p.requires_grad, p.dtype, p.device, p.shape) for p in group["params"]],
            )
            for group in groups
        ]
        shares = [(_share(group), _decay(group)) for group in groups]
        if self._parameters is None or marks != self._marks:
            self._parameters = Parameters(groups)
        elif shares != self._shares:
            self._parameters = self._parameters.with_lr(groups)
        self._marks, self._shares = marks, shares
        return self._parameters


def _share(group: Group) -> float:
    lr = group["lr"]
    return require_number("lr", lr.item() if isinstance(lr, Tensor) else lr, 0)


def _decay(group: Group) -> float:
    return require_number("weight_decay", group["weight_decay"], 0) if "weight_decay" in group else 0.0


def _check_parameter(parameter: Tensor, index: int) -> None:
    refuse_sharded(parameter)
    if isinstance(parameter, torch.nn.UninitializedParameter):
        raise ValueError(
            f"group {index} holds a parameter of a lazy layer, which has no shape yet: run one forward pass of the "
            "model before creating the optimizer"
        )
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
