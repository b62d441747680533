"""One call of `for_all`: a function on a box, seen as a function of *shares* of the box's sides, between 0 and 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

CHUNK = 4096  # points in one call of fn
CHECKED = 16  # points on which fn is checked


class Region:
    """Each of a point's rows is a *column*, and is searched on its own."""

    def __init__(self, fn: Callable[[Tensor], Tensor], lower: Any, upper: Any, like: Tensor | None) -> None:
        """Bounds that are not tensors take the dtype and device of `like`."""
        if not callable(fn):
            raise TypeError(
                f"for_all takes a function of a batch of points first, not {type(fn).__name__}: "
                "pass the function itself, which is called on points of the search's choosing"
            )
        self.fn = fn
        self.lower, self.upper = _corners(lower, upper, like)
        self.dimension = self.lower.numel()
        self.shape: tuple[int, ...] | None = None  # of one point's rows, once fn has been called
        if self.lower.is_cpu:  # elsewhere it is worth a wait only before a search
            self.require_box()

    def points(self, shares: Tensor) -> Tensor:
        return torch.lerp(self.lower, self.upper, shares.reshape(-1, *self.lower.shape))

    def rows(self, shares: Tensor) -> Tensor:
        """With a line for each point and a column for each of its rows."""
        points = self.points(shares)
        rows = self.fn(points if points.requires_grad else points.requires_grad_())
        if not isinstance(rows, Tensor) or not rows.is_floating_point():
            raise TypeError(
                f"for_all's fn must return one floating-point tensor, not {getattr(rows, 'dtype', type(rows))}: "
                "write a <= b as a - b, and join several rows with torch.stack(rows, 1)"
            )
        if rows.shape[:1] != points.shape[:1] or not rows.numel() or self.shape not in (None, rows.shape[1:]):
            raise ValueError(
                f"for_all's fn returned shape {tuple(rows.shape)} for {len(points)} points. It must return one or more "
                "rows for each point, with the points on the first axis: a mean or a maximum over them mixes points"
            )
        self.shape = tuple(rows.shape[1:])
        return rows.reshape(len(points), -1).to(shares.device)

    def own(self, shares: Tensor) -> Tensor | None:
        """For shares of shape (points, columns, dimension): each point's row in its column, if fn has so many."""
        rows = self.rows(shares.flatten(0, 1))
        return _diagonal(rows) if rows.shape[1] == shares.shape[1] else None

    def heights(self, shares: Tensor, *, own: bool = False) -> Tensor:
        """The values of `rows`, or of `own`, for any number of points."""
        heights = self._defined(torch.cat([self.rows(part).detach() for part in shares.split(CHUNK)]), shares)
        return _diagonal(heights) if own else heights

    def slopes(self, shares: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's height in its column, and its gradient. Where fn has none, that is zero."""
        heights, slopes = [], []
        for part, column in zip(shares.split(CHUNK), columns.split(CHUNK), strict=True):
            part = part.detach().requires_grad_()
            own = self.rows(part).gather(1, column[:, None])[:, 0]
            slope = torch.autograd.grad(own.sum(), part, allow_unused=True)[0] if own.requires_grad else None
            heights.append(own.detach())
            slopes.append(torch.zeros_like(part) if slope is None else slope.nan_to_num(0, 0, 0))
        return self._defined(torch.cat(heights), shares), torch.cat(slopes)

    def require_box(self) -> None:
        lower, upper = self.lower.detach().flatten(), self.upper.detach().flatten()
        if (faulty := ~((upper - lower).isfinite() & (lower <= upper))).any():
            low, high = float(lower[axis := int(faulty.nonzero()[0])]), float(upper[axis])
            fault = (
                "empty: lower must not exceed upper" if low > high else "infinite or NaN: a search needs finite sides"
            )
            raise ValueError(f"coordinate {axis} of for_all's box runs from {low:g} to {high:g}, so the box is {fault}")

    def checked_columns(self) -> int:
        """How many rows each point has, once it is seen that they depend on that point alone."""
        self.require_box()
        shares = torch.from_numpy(np.random.default_rng(0).random((CHECKED + 1, self.dimension))).to(self.lower)
        self.rows(shares)  # two sizes of batch, lest an axis of rows pass for that of the points
        shares, half = shares[1:], CHECKED // 2
        first = self.heights(shares)
        second = self.heights(torch.cat([shares[half:] / 4, shares[:half]]))[half:]
        sizes = first.nan_to_num(neginf=0).abs().amax(0)
        if ((first[:half] - second).abs() > torch.finfo(first.dtype).eps ** (1 / 3) * sizes).any():
            raise ValueError(
                "for_all's fn mixes points, or is random: a point's rows changed with the rest of the batch. Look for "
                "a mean, a norm or a softmax over the first axis, and put BatchNorm and dropout in eval mode in fn"
            )
        return first.shape[1]

    def _defined(self, heights: Tensor, shares: Tensor) -> Tensor:
        if not (below := heights < math.inf).all():
            where = tuple((~below).nonzero()[0].tolist())
            point = [float(f"{entry:.6g}") for entry in self.points(shares[where[0]]).flatten().tolist()]
            raise ValueError(
                f"for_all's fn is {float(heights[where])} at the point {point!s:.200}. It must be defined on the "
                "whole box, with its faces and corners: shrink the box, or guard the division, log or root"
            )
        return heights


def _diagonal(rows: Tensor) -> Tensor:
    return rows.reshape(-1, rows.shape[1], rows.shape[1]).diagonal(dim1=1, dim2=2)


def _corners(lower: Any, upper: Any, like: Tensor | None) -> tuple[Tensor, Tensor]:
    tensors = [bound for bound in (lower, upper) if isinstance(bound, Tensor)]
    floats = [tensor for tensor in (*tensors, like) if tensor is not None and tensor.is_floating_point()]
    dtype = floats[0].dtype if floats else torch.get_default_dtype()
    device = next((tensor.device for tensor in (*tensors, like) if tensor is not None), None)
    try:
        pair = [torch.atleast_1d(torch.as_tensor(bound, dtype=dtype, device=device)) for bound in (lower, upper)]
        low, high = torch.broadcast_tensors(*pair)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"for_all's lower and upper must be numbers, lists or tensors of one shape, that of a point: {error}"
        ) from error
    if not low.numel():
        raise ValueError(f"for_all's box is empty: lower and upper have shape {tuple(low.shape)}")
    return (low.clone(), high.clone()) if low.is_inference() or high.is_inference() else (low, high)
