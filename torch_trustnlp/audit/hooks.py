"""Backward hooks that make the gradients those of another function."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..linalg.arrays import norm
from ..problem.problem import Point
from ..torch_internals import backward_hooks


class _WithoutTensorHooks(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.register_hook:
            args, kwargs = (args[0], lambda _: None), None
        return function(*args, **(kwargs or {}))


def refuse_altering_hooks(point: Point) -> None:
    """A hook that only looks at gradients is harmless. One that changes them makes them another function's."""
    saved = [(table, dict(table)) for table in backward_hooks(point.parameters.tensors, point.problem.effects.modules)]
    if not point.problem.ranks.any(bool(saved) or point.problem.effects.hooked):
        return
    weights = torch.ones_like(point.constraints)
    hooked = point.gradient(weights)
    try:
        for table, _ in saved:
            table.clear()
        with _WithoutTensorHooks():
            again = point.problem.evaluate(point.x)
        plain = again.gradient(weights)
    finally:
        for table, hooks in saved:
            table.update(hooks)
    if norm(hooked - plain) > math.sqrt(point.eps) * max(norm(plain), norm(point.gradient())):
        raise ValueError(
            "a backward hook on a tensor or a module changes the gradients, and this optimizer needs those of "
            "the closure's own values. Remove the hook: hold entries fixed by bounds with lower == upper, or "
            "multiply by the mask in the forward pass. The trust region makes clipping needless"
        )
