"""The same optimizer for a function of a tensor, or of a nest of them."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .optimizer import TrustRegionNLP
from .problem.nests import Nest
from .problem.parameters import check_group
from .reporting.progress import Progress
from .result import Result
from .run.limits import DEFAULT_MAX_ITER, Callback


def minimize(
    fun: Callable[[Any], object],
    x0: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    max_iter: int | None = DEFAULT_MAX_ITER,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: Progress = False,
    restore_best: bool = False,
    **options: Any,
) -> Result:
    """Minimize `fun(x)`, which returns f or `(f, h, g)`, from `x0`.

    `x0` is left unchanged and sets the shape, dtype and device; a list of numbers or an array is taken as float64.
    It may also be any nest of dicts, lists and tuples of those, whose numbers take the dtype of its tensors. `fun`
    gets x in that form, which `result.x` and the bound multipliers have too. `lower` and `upper` may have it, and
    one value serves a whole branch. The other arguments are those of `TrustRegionNLP` and of its `solve`.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of x that returns f or (f, h, g), not {fun!r:.60}")
    nest = Nest(x0)
    bounds = zip(nest.spread(lower, "lower"), nest.spread(upper, "upper"), strict=True)
    groups = [
        {"params": [tensor.requires_grad_()], "lower": low, "upper": high}
        for tensor, (low, high) in zip(nest.tensors, bounds, strict=True)
    ]
    try:
        optimizer = TrustRegionNLP(groups[:1], **options)
        # add_param_group would compare each leaf with all before it, and these are known to be distinct.
        for index, group in enumerate(groups[1:], 1):
            optimizer.param_groups.append({**optimizer.defaults, **group})
            check_group(optimizer.param_groups[-1], index, stochastic=bool(options.get("stochastic")))
    except (TypeError, ValueError) as error:
        if nest.names != ["x0"]:  # the caller knows the parts by name, and has made no groups
            error.args = (re.sub(r"group (\d+)", lambda found: nest.names[int(found[1])], str(error)),)
        raise
    result = optimizer.solve(
        lambda: fun(nest.build(nest.tensors)),
        max_iter=max_iter,
        max_time=max_time,
        callback=callback,
        progress=progress,
        restore_best=restore_best,
    )
    return replace(
        result,
        x=nest.build([tensor.detach() for tensor in nest.tensors]),
        lower_multipliers=nest.build([part.contiguous() for part in result.lower_multipliers]),
        upper_multipliers=nest.build([part.contiguous() for part in result.upper_multipliers]),
    )
