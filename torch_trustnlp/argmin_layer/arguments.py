"""The arguments of `argmin`, checked and flattened."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ..problem.nests import Nest
from ..result import Status
from ..torch_internals import tree_leaves
from .program import Instances, Program
from .solutions import CODES, FlatSolutions, Solutions


def checked_start(x0: object) -> Nest:
    nest = Nest(x0)
    first = nest.tensors[0]
    for name, part in zip(nest.names, nest.tensors, strict=True):
        if part.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"{name} has dtype {part.dtype}: it must be float32 or float64")
        if not part.dim() or not part.numel():
            raise ValueError(f"{name} has shape {tuple(part.shape)}: it needs a batch axis first, and no empty axis")
        if (len(part), part.dtype, part.device) != (len(first), first.dtype, first.device):
            raise ValueError(
                f"{name} has {len(part)} instances in {part.dtype} on {part.device}, and {nest.names[0]} has "
                f"{len(first)} in {first.dtype} on {first.device}: all parts must agree"
            )
    return nest


def checked_instances(nest: Nest, inputs: Sequence[object], lower: object, upper: object) -> Instances:
    like, tensors = nest.tensors[0], []
    for number, value in enumerate(inputs):
        advice = "Let fun close over what all instances share"
        if not isinstance(value, Tensor):
            raise TypeError(f"input {number} must be a tensor with a batch axis, not {value!r:.60}. {advice}")
        if value.shape[:1] != like.shape[:1]:
            raise ValueError(
                f"input {number} has shape {tuple(value.shape)} and x0 has {tuple(like.shape)}: the first axis of "
                f"each is the batch. {advice}, and expand a shared start"
            )
        if value.device != like.device:
            raise ValueError(f"input {number} is on {value.device} and x0 on {like.device}: move them to one device")
        tensors.append(value.clone() if value.is_inference() else value)
    bounds = _bound(nest, lower, "lower", -math.inf), _bound(nest, upper, "upper", math.inf)
    refuse_tangents(*tensors, *bounds)
    return Instances(tuple(tensors), *bounds)


def refuse_tangents(*values: Tensor) -> None:
    """They would be dropped, which reads as a derivative of zero."""
    if any(unpack_dual(value).tangent is not None for value in values):
        raise RuntimeError("argmin has no forward-mode derivative: use backward or torch.autograd.grad")


def _bound(nest: Nest, given: object, name: str, absent: float) -> Tensor:
    parts = []
    for value, like in zip(nest.spread(given, name), nest.tensors, strict=True):
        try:
            bound = torch.as_tensor(absent if value is None else value, dtype=like.dtype, device=like.device)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must be a number or a tensor, not {value!r:.60}") from None
        try:
            parts.append(bound.expand_as(like))
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(bound.shape)}, which does not broadcast to the shape {tuple(like.shape)} of "
                "x0. One value for each instance needs further axes of size 1"
            ) from None
    return flat(parts, len(nest.tensors[0]))


def flat(parts: Any, count: int) -> Tensor:
    """The tensors of a nest side by side, with a row for each instance."""
    return torch.cat([part.reshape(count, -1).double() for part in tree_leaves(parts) if part is not None], 1)


def crossed_bounds(instances: Instances) -> Tensor:
    """The instances that no x can serve. If that is all of them, the call is at fault."""
    lower, upper = instances.lower, instances.upper
    crossed = ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))
    if crossed.any(1).all():
        entry = int(crossed[0].int().argmax())
        raise ValueError(
            f"no x lies between the bounds of any instance: in the first, entry {entry} has "
            f"lower = {float(lower[0, entry]):g} and upper = {float(upper[0, entry]):g}"
        )
    return crossed.any(1)


def warmed(cold: FlatSolutions, earlier: object, program: Program) -> FlatSolutions:
    """The start, with the earlier solution of each instance that has one."""
    if not isinstance(earlier, Solutions):
        raise TypeError(f"warm_start must be what an earlier argmin returned, not {earlier!r:.60}. Pass a guess as x0")
    count, like = len(earlier.success), cold.x
    x, lower, upper = (
        flat(v, count).detach() for v in (earlier.x, earlier.lower_multipliers, earlier.upper_multipliers)
    )
    multipliers = flat([x[:, :0], earlier.eq_multipliers, earlier.ineq_multipliers], count)
    if (x.shape, multipliers.shape, x.device) != (like.shape, cold.multipliers.shape, like.device):
        raise ValueError(
            f"warm_start has {count} instances of {x.shape[1]} variables and {multipliers.shape[1]} constraints on "
            f"{x.device}, and this call has {len(like)} of {like.shape[1]} and {program.layout.size} on {like.device}"
        )
    status = torch.full_like(cold.status, CODES[Status.CONVERGED])
    warm = replace(cold, x=x, multipliers=multipliers, forces=lower - upper, status=status)
    return warm.where(earlier.success[:, None], cold)
