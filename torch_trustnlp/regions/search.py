"""The search for a region's highest points: sample widely, start from high and scattered samples, and climb."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.arrays import Array
from .region import Region

FIRST_STRIDE, GROWTH = 0.05, 4.0  # of the box's side, and the factor by which each may differ from the last
APART = 0.01  # of the box's side: points that are closer are on one peak
CELL_AXES = 8  # at most so many coordinates are cut into cells
ENTRIES = 2**24  # of all samples in one round


class Round(NamedTuple):
    samples: int
    starts: int  # in each column: so many samples, and at most so many of the known points
    strides: int


# Later rounds look around what the earlier ones found, and the last one climbs a few peaks to the last digit.
ROUTINE = (Round(2048, 64, 12),)
THOROUGH = (Round(2**17, 1024, 24), Round(2**14, 256, 24), Round(2**14, 256, 24), Round(2**12, 32, 120))


class Points(NamedTuple):
    shares: Tensor  # (points, columns, dimension)
    heights: Tensor  # (points, columns)

    def taken(self, index: Tensor) -> Points:
        """`index` picks points for each column."""
        return Points(self.shares.take_along_dim(index[..., None], 0), self.heights.gather(0, index))

    def placed(self, index: Tensor, new: Points) -> Points:
        """The inverse of `taken`."""
        shares = self.shares.scatter(0, index[..., None].expand_as(new.shares), new.shares)
        return Points(shares, self.heights.scatter(0, index, new.heights))

    def only(self, marked: Tensor) -> Points:
        """Columns have equally many points, so the others stay, at a height of -inf."""
        return self._replace(heights=self.heights.masked_fill(~marked, -math.inf))

    def highest(self, count: int) -> Points:
        return self.taken(self.heights.argsort(dim=0, descending=True, stable=True)[:count])

    def joined(self, other: Points) -> Points:
        return Points(torch.cat([self.shares, other.shares]), torch.cat([self.heights, other.heights]))

    def squares(self, other: Points) -> Tensor:
        """Of the distances between all pairs, in the shape (points, other's points, columns)."""
        left, right = (points.shares.transpose(0, 1).float() - 0.5 for points in (self, other))
        squares = left.square().sum(2, keepdim=True) + right.square().sum(2)[:, None]
        return squares.baddbmm_(left, right.mT, alpha=-2).permute(1, 2, 0)  # in place, which autocast leaves alone

    def near(self, other: Points) -> Tensor:
        """Which pairs are on one peak."""
        return self.squares(other) < APART**2

    def repeats(self) -> Tensor:
        """Which points are on the same peak as an earlier one."""
        return self.near(self).permute(2, 0, 1).tril(-1).any(2).T

    def peaks(self, count: int) -> Points:
        """The highest point of each peak, highest first. If peaks are too few, repeats follow at height -inf."""
        ordered = self.highest(len(self.heights))
        return ordered.only(~ordered.repeats()).highest(count)


def search(region: Region, known: Points, rounds: tuple[Round, ...], random: np.random.Generator) -> Points:
    """The peaks that were found, highest first. The first is at least as high as any `known` point."""
    most = max(len(known.heights), rounds[0].starts)
    peaks = known.peaks(most)
    for number, (samples, starts, strides) in enumerate(rounds):
        samples = max(2 * starts, min(samples, ENTRIES // region.dimension))
        local = samples // 2 if number or rounds is ROUTINE else 0
        shares = torch.cat([scattered(region, samples - local, random), _around(peaks.highest(starts), local, random)])
        climbers = torch.cat([peaks.shares[:starts], _starts(region, shares, starts, random)])
        rest = Points(peaks.shares[starts:], peaks.heights[starts:])
        peaks = climb(region, climbers, strides).joined(rest).peaks(most)
    return peaks


def scattered(region: Region, count: int, random: np.random.Generator) -> Tensor:
    """Half lie inside the box. The others lie on its faces, edges and corners, where a model extrapolates most."""
    shares = random.random((count, region.dimension))
    inside = np.where(np.arange(count) % 2, random.random(count), 1.0)[:, None]  # the share of free coordinates
    return _like(((shares - 0.5) / inside.clip(min=1e-9) + 0.5).clip(0, 1), region.lower)


def climb(region: Region, shares: Tensor, strides: int) -> Points:
    """Projected gradient ascent of all points at once, each with its own Barzilai-Borwein step. None ever descends."""
    count, width, _ = shares.shape
    shares, columns = shares.flatten(0, 1).clone(), torch.arange(width, device=shares.device).repeat(count)
    heights, slopes = region.slopes(shares, columns)
    lengths, shortest = torch.full_like(shares[:, 0], FIRST_STRIDE), torch.finfo(shares.dtype).eps ** 0.75
    for _ in range(strides):
        uphill = _uphill(shares, slopes)
        if not len(live := ((lengths > shortest) & uphill.any(1)).nonzero()[:, 0]):
            break
        here, slope, length = shares[live], slopes[live], lengths[live]
        steepest = uphill[live].abs().amax(1, keepdim=True)
        there = (here + length[:, None] * (uphill[live] / steepest)).clamp_(0, 1)
        height, new_slope = region.slopes(there, columns[live])
        rose, stride = height >= heights[live], there - here
        shares[live], slopes[live] = here.where(~rose[:, None], there), slope.where(~rose[:, None], new_slope)
        heights[live] = heights[live].maximum(height)
        bend = (stride * (slope - new_slope)).sum(1)
        secant = stride.square().sum(1) * (_uphill(shares[live], slopes[live]).abs().amax(1) / bend)
        secant = secant.where(bend > 0, math.inf)
        longer, shorter = secant.minimum(GROWTH * length), secant.clamp(length / GROWTH**2, length / 2)
        lengths[live] = longer.where(rose, shorter.where(bend > 0, length / GROWTH)).clamp(max=1)
    return Points(shares.view(count, width, -1), heights.view(count, width))


def _uphill(shares: Tensor, slopes: Tensor) -> Tensor:
    return slopes * torch.where(slopes > 0, shares < 1, shares > 0)


def _around(peaks: Points, count: int, random: np.random.Generator) -> Tensor:
    """Peaks with some coordinates moved, by any distance. That crosses valleys, and needs no gradient."""
    centres = peaks.shares.flatten(0, 1)
    dimension = centres.shape[1]
    chosen = torch.from_numpy((random.random(count) ** 3 * len(centres)).astype(np.int64))  # mostly the highest
    moved = random.random((count, dimension)) < dimension ** -random.random((count, 1))
    lengths = 4 * (APART / 4) ** random.random((count, 1)) ** 2
    moves = moved * lengths * random.uniform(-1, 1, (count, dimension))
    return (centres[chosen.to(centres.device)] + _like(moves, centres)).clamp_(0, 1)


def _starts(region: Region, shares: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """The highest samples, and the highest in each cell of a grid, since a narrow peak's foot may be low."""
    heights = region.heights(shares)
    axes = random.permutation(region.dimension)[: min(CELL_AXES, int(math.log2(count // 2)))]
    cuts = int((count // 2) ** (1 / len(axes)) + 1e-9)
    places = (shares[:, axes.tolist()].float() * cuts).long().clamp_(max=cuts - 1)
    cells = (places * cuts ** torch.arange(len(axes), device=shares.device)).sum(1, keepdim=True).expand_as(heights)
    tops = torch.full_like(heights[:count], -math.inf).scatter_reduce_(0, cells, heights, "amax")
    local = heights.masked_fill(heights < tops.gather(0, cells), -math.inf)
    return shares[torch.cat([part.topk(count // 2, dim=0).indices for part in (heights, local)])]


def _like(values: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.dtype).to(like.device)
