"""A peak drifts as the parameters change, which adds curvature that a row at a fixed point lacks.

Near a peak with Hessian H in its free coordinates, the height is the row at the old place plus s'(-H)⁻¹s / 2, where s
is the slope there. With that term Newton steps converge as on any smooth problem; without it they are cutting planes.
This is the local reduction of semi-infinite programming.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .region import Region
from .search import APART

MOST_DIMENSIONS = 64  # each takes a backward pass


class Drift(NamedTuple):
    slots: Tensor  # flat positions among (slots, columns)
    inverses: Tensor  # (-H)⁻¹ for each

    def added(self, region: Region, shares: Tensor, rows: Tensor) -> Tensor:
        """`rows`, in the shape (slots, columns), with the rise to each peak."""
        slopes = _slopes(region, shares, self.slots.to(shares.device))[1]
        rises = torch.einsum("pi,pij,pj->p", slopes, self.inverses.to(slopes), slopes) / 2
        return rows.flatten().index_add(0, self.slots.to(shares.device), rises.to(rows.dtype)).view_as(rows)


def measured(region: Region, shares: Tensor, binding: Tensor) -> Drift | None:
    """For those binding slots that stand on a smooth peak, inside the box or a face of it."""
    slots = binding.flatten().nonzero()[:, 0]
    free = (shares.flatten(0, 1)[slots] % 1 > 0) & (region.lower < region.upper).flatten()
    if region.dimension > MOST_DIMENSIONS or not free.any():
        return None
    try:
        places, slopes = _slopes(region, shares, slots)
        lines = [torch.autograd.grad(slope.sum(), places, retain_graph=True)[0] for slope in slopes.T]
    except RuntimeError:  # fn has no second derivative by the points, so cuts must do
        return None
    bends = -torch.stack(lines, 1).nan_to_num(0, 0, 0) * (free[:, None] & free[..., None])
    values, vectors = torch.linalg.eigh(bends.cpu().double())
    firm = values > torch.finfo(shares.dtype).eps ** 0.5 * values.abs().amax(1, keepdim=True)
    inverses = ((vectors * torch.where(firm, 1 / values, 0)[:, None]) @ vectors.mT).to(slopes)
    arrived = (inverses @ slopes.detach()[..., None]).abs().amax((1, 2)) < APART
    chosen = arrived & firm.any(1).to(arrived.device)
    return Drift(slots[chosen], inverses[chosen]) if chosen.any() else None


def _slopes(region: Region, shares: Tensor, slots: Tensor) -> tuple[Tensor, Tensor]:
    places = shares.flatten(0, 1)[slots].requires_grad_()
    heights = region.rows(places).gather(1, slots[:, None] % shares.shape[1])
    return places, torch.autograd.grad(heights.sum(), places, create_graph=True, materialize_grads=True)[0]
