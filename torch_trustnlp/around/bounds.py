"""Bounds on the parameters of another optimizer, kept by projection after each of its steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..problem.bounds import Group, bound_mark, bounds_of


class Bounds:
    """Those of some groups, checked and converted again only when they have changed."""

    def __init__(self) -> None:
        self._marks: list[object] = []
        self._limits: list[tuple[Tensor, Any, Any]] = []

    def read(self, groups: Sequence[Group]) -> None:
        """Raise if they are not valid."""
        given: list[tuple[int, Group]] = [
            (index, {"lower": None, "upper": None, **group})
            for index, group in enumerate(groups)
            if group.get("lower") is not None or group.get("upper") is not None
        ]
        pairs = [(index, group, p) for index, group in given for p in group["params"] if p.requires_grad]
        marks: list[object] = [(id(p), p.dtype, p.device) for *_, p in pairs]
        marks += [(bound_mark(group["lower"]), bound_mark(group["upper"])) for _, group in given]
        if marks != self._marks:
            self._limits = [(p, *_placed(bounds_of(group, p, index), p)) for index, group, p in pairs]
            self._marks = marks

    @torch.no_grad()
    def project(self) -> None:
        for parameter, lower, upper in self._limits:
            parameter.clamp_(lower, upper)


def _placed(bounds: tuple[Tensor, Tensor], parameter: Tensor) -> list[Any]:
    """Numbers stay numbers, which suit a sharded parameter too."""
    if all(bound.numel() == 1 for bound in bounds):
        return [bound.item() for bound in bounds]
    return [bound.to(parameter.device) for bound in bounds]
