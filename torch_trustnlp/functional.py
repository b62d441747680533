"""The same optimizer for a function of one tensor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .optimizer import DEFAULT_MAX_ITER, Callback, TrustRegionNLP
from .reporting.progress import Progress
from .result import Result


def minimize(
    fun: Callable[[Tensor], object],
    x0: Tensor | Sequence[float],
    *,
    lower: float | Tensor | None = None,
    upper: float | Tensor | None = None,
    max_iter: int | None = DEFAULT_MAX_ITER,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: Progress = False,
    restore_best: bool = False,
    **options: Any,
) -> Result:
    """Minimize `fun(x)`, which returns f or `(f, h, g)`, from `x0`.

    `x0` is left unchanged and sets the shape, dtype and device; a list or an array is taken as float64.
    `result.x` and the bound multipliers have its shape. The other arguments are those of `TrustRegionNLP`
    and of its `solve`.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of x that returns f or (f, h, g), not {fun!r:.60}")
    x = x0.detach().clone() if isinstance(x0, Tensor) else torch.tensor(x0, dtype=torch.float64)
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"x0 has dtype {x.dtype}: it must be float32 or float64, for example x0.double()")
    optimizer = TrustRegionNLP([x.requires_grad_()], lower=lower, upper=upper, **options)
    result = optimizer.solve(
        lambda: fun(x),
        max_iter=max_iter,
        max_time=max_time,
        callback=callback,
        progress=progress,
        restore_best=restore_best,
    )
    return replace(
        result,
        x=x.detach(),
        lower_multipliers=result.lower_multipliers[0].contiguous(),
        upper_multipliers=result.upper_multipliers[0].contiguous(),
    )
