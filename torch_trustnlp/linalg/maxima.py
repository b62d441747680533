"""A sum of maxima of linear functions plus ½‖u‖², by an active-set method on its dual (Wolfe, 1976; Kiwiel, 1986).

    minimise ½‖u‖² + Σ over groups k of cost_k x max(level_i + row_i u),  subject to the other rows being <= 0

The dual gives each row a weight >= 0, and those of a group sum to its cost. Each face is solved in differences between
a group's rows, so a decrease far below the rows' own size is still resolved.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .arrays import EPS, Array, largest, norm

HARD = -1  # the group of a row that is a constraint
GIVE = 1e-10  # of its length, by which a row of a face may be missed. That lets dependent rows be factorised
BLOCK = 16  # columns that LAPACK reflects at once
PIVOTS = 10  # per row: far more than a problem needs unless its rows differ only by rounding


class Maxima(NamedTuple):
    """Each group has at least one row."""

    rows: Array
    levels: Array
    groups: Array
    costs: Array


def minimise_maxima(
    problem: Maxima, guess: Array, check: Callable[[], None], enough: float = -1.0
) -> tuple[Array, Array]:
    """The minimiser and the rows' weights, or the first u on the way with no entry above `enough`.

    `guess` marks the rows that are likely to have a weight. `check` is called once a pivot and may raise.
    """
    rows, levels, groups, costs = problem
    members, face = [np.flatnonzero(groups == group) for group in range(len(costs))], guess.copy()
    while True:
        face[[own[levels[own].argmax()] for own in members if not face[own].any()]] = True
        move, weights = _on_face(problem, face, levels)
        if not (weights < 0).any():
            break
        face &= weights > 0
    lengths = np.linalg.norm(rows, axis=1)
    rounding = EPS * (abs(levels) + lengths * (weights @ lengths))  # the move is a sum that cancels
    visited: set[bytes] = set()
    while (key := face.tobytes()) not in visited and len(visited) < PIVOTS * len(rows):  # only rounding returns to one
        visited.add(key)
        check()
        heights = levels + rows @ move
        tops = np.array([*(heights[own][face[own]].max() for own in members), 0.0])
        excess = (heights - tops[groups] - rounding) * ~face
        if not excess[entering := excess.argmax()] > 0 or largest(move) <= enough:
            break
        face[entering] = True
        while True:
            move, target = _on_face(problem, face, weights)
            if not (falling := np.flatnonzero(target < 0)).size:
                break
            shares = weights[falling] / (weights - target)[falling]
            weights = (weights + shares.min() * (target - weights)).clip(min=0)
            weights[leaving := falling[shares.argmin()]], face[leaving] = 0, False
        weights = target
    return move, weights


def _on_face(problem: Maxima, face: Array, ranks: Array) -> tuple[Array, Array]:
    """The solution where the rows of `face` are level in each group, which is led by its row of the highest rank."""
    rows, levels, groups, costs = problem
    standing, weights = np.where(face, ranks, -np.inf), np.zeros(len(rows))
    leaders = np.array([np.where(groups == group, standing, -np.inf).argmax() for group in range(len(costs))])
    followers = face.copy()
    followers[leaders] = False
    others, move = np.flatnonzero(followers), -costs @ rows[leaders]
    if len(others):
        led, leads = groups[others] != HARD, leaders[groups[others]]
        differences, gaps = rows[others], levels[others] - led * levels[leads]
        differences[led] -= rows[leads[led]]
        move, weights[others] = _nearest(move, differences, gaps)
    weights[leaders] = costs - np.bincount(groups[others] - HARD, weights[others], len(costs) + 1)[1:]
    return move, weights


def _nearest(move: Array, rows: Array, gaps: Array) -> tuple[Array, Array]:
    """The point nearest to `move` at which gaps + rows u = 0, and the rows' weights.

    This is most of a bundle step's time, so LAPACK factorises [diag(gives); rows'] as it is and never forms Q.
    """
    gives = GIVE * (np.sqrt(np.einsum("ij,ij->i", rows, rows)) + GIVE * norm(move) + EPS**4)
    triangle, reflectors, blocks, _ = lapack.dtpqrt(0, min(len(rows), BLOCK), np.diag(gives).T, rows.T, overwrite_a=1)
    weights, below = np.zeros(len(rows)), np.zeros((len(move), 1))
    for _ in range(2):  # the second pass removes the rounding of the first, which is that of whole rows
        turned = blas.dtrsv(triangle, gaps + rows @ move - gives**2 * weights, trans=1)
        move = move - lapack.dtpmqrt(0, reflectors, blocks, turned[:, None], below)[1][:, 0]
        weights += blas.dtrsv(triangle, turned)
    return move, weights
