"""`for_all`: rows that must be at most zero on a whole box."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..regions.keeper import current_keeper, keeping
from ..regions.loops import Listener
from ..regions.pool import Pool
from ..regions.region import Region
from ..torch_internals import never_compiled


@never_compiled
def for_all(fn: Callable[[Tensor], Tensor], lower: Any, upper: Any) -> Tensor:
    """The inequality that `fn(points)` is at most zero at every point of the box from `lower` to `upper`.

    `fn` gets a batch of points, each in the shape of `lower`, and returns one or more rows for each, with the points on
    the first axis. A point's rows must depend on that point alone. The points require grad, so `fn` may take
    derivatives with respect to them, with `create_graph=True`.

    Return the result in g. The optimizer keeps the points that matter and searches for new ones between steps, and
    `Result.worst_points` has the worst that it found. Outside an optimizer the result is the highest value of each
    row that a thorough search finds. A search is not a proof.
    """
    keeper, site, wants_graph = current_keeper(), "", torch.is_grad_enabled()
    if keeper is None:
        site = _site()
        keeper = (Listener.expecting(site) if wants_graph else None) or Pool((), None)
    with keeping(None), torch.inference_mode(False), torch.enable_grad():
        rows = keeper.rows(Region(fn, lower, upper, keeper.like))
    if not wants_graph:
        return rows.detach()
    if isinstance(keeper, Pool):
        Listener.mark(rows, keeper.kept[len(keeper.returned) - 1]._replace(site=site))
    return rows


def _site() -> str:
    """The line of the caller's code, in words that hold in another process too."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch", "torch_trustnlp"):
        frame = frame.f_back
    return "" if frame is None else f"{frame.f_code.co_qualname}:{frame.f_lineno}"
