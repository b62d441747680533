"""Truncated, preconditioned conjugate gradients in a ball (Steihaug, 1983)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
Dot = Callable[[Tensor, Tensor], float]

MAX_PRODUCTS = 250  # a bound on one step's time: the two tests below end nearly every solve
FORCING = 0.02  # the residual that ends a solve, relative to the first
DIMINISHING = 0.1  # or the last iteration's share of the decrease, relative to the average one (Nash and Sofer, 1990)
WAYPOINTS, APART = 3, 9  # iterates that are kept for a smaller radius, and their ratio in length: two rejections


class Ray(NamedTuple):
    """A direction d with the model's slope g'd and curvature d'Bd."""

    vector: Tensor
    slope: float
    curvature: float


def _dot(left: Tensor, right: Tensor) -> float:
    return float(left @ right)


def truncated_cg(
    product: Operator,
    gradient: Tensor,
    precondition: Operator,
    radius: float,
    norm: Callable[[Tensor], float],
    dot: Dot = _dot,
) -> list[Ray]:
    """Follow the CG path for g's + ½ s'Bs until it converges, leaves the ball or meets negative curvature.

    Returns a few points of the path in order of growing length. The first is the preconditioned Cauchy point
    and each lowers the model further, so a smaller radius can be served from them with no new product.
    """
    point, residual = torch.zeros_like(gradient), gradient.clone()
    direction = -precondition(residual)
    energy = first_energy = -dot(residual, direction)
    path: list[tuple[float, Ray]] = []
    value = 0.0
    for count in range(1, MAX_PRODUCTS + 1):
        if not (energy > 0 and norm(direction) > 0):  # a length may underflow before the energy does
            break
        bent = product(direction)
        curvature = dot(direction, bent)
        if not math.isfinite(curvature):
            if path:
                break
            curvature = 0.0
        stride = energy / curvature if curvature > 0 else math.inf
        length = norm(point.add(direction, alpha=stride)) if stride < torch.finfo(point.dtype).max else math.inf
        if outside := not length < radius:
            stride, length = _to_boundary(point, direction, radius, norm), radius
        point = point.add(direction, alpha=stride)
        gain = stride * (energy - stride * curvature / 2)
        value -= gain
        slope = float(gradient @ point)
        if len(path) > 1 and length < APART * path[-2][0]:
            path.pop()
        path = [*path[:1], *path[1:][2 - WAYPOINTS :], (length, Ray(point, slope, 2 * (value - slope)))]
        if outside:
            break
        residual.add_(bent, alpha=stride)
        preconditioned = precondition(residual)
        energy, previous = dot(residual, preconditioned), energy
        if energy <= FORCING**2 * first_energy or (count * gain <= -DIMINISHING * value and energy < first_energy / 4):
            break
        direction = direction.mul_(energy / previous).sub_(preconditioned)
    return [ray for _, ray in path]


def negative_curvature(product: Operator, start: Tensor, products: int, dot: Dot = _dot) -> Tensor | None:
    """A direction with d'Bd < 0, if CG from the random vector `start` meets one within so many products."""
    residual, direction = start.clone(), -start
    energy = first_energy = dot(start, start)
    for _ in range(products):
        bent = product(direction)
        curvature = dot(direction, bent)
        if not curvature > 0:
            return direction if curvature < 0 else None
        residual.add_(bent, alpha=energy / curvature)
        energy, previous = dot(residual, residual), energy
        if not torch.finfo(start.dtype).eps * first_energy < energy < math.inf:
            break
        direction = direction * (energy / previous) - residual
    return None


def _to_boundary(point: Tensor, direction: Tensor, radius: float, norm: Callable[[Tensor], float]) -> float:
    """The t >= 0 with ‖point + t direction‖ = radius, for any norm that comes from an inner product."""
    inside, unit = norm(point) / radius, radius / norm(direction)
    cosine = ((norm(point.add(direction, alpha=unit)) / radius) ** 2 - inside**2 - 1) / 2
    return unit * (math.sqrt(max(0.0, cosine**2 + 1 - inside**2)) - cosine)
