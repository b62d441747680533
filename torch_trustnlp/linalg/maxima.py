"""A sum of maxima of linear functions plus ½‖u‖², by an active-set method on its dual (Wolfe, 1976; Kiwiel, 1986).

    minimise ½‖u‖² + Σ over groups k of cost_k x max(level_i + row_i u),  subject to the other rows being <= 0

The dual gives each row a weight >= 0, and those of a group sum to its cost. Each face is solved in differences between
a group's rows, so a decrease far below the rows' own size is still resolved.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from .arrays import EPS, Array, largest, norm

HARD = -1  # the group of a row that is a constraint
GIVE = 1e-10  # of its length, by which a row of a face may be missed. That lets dependent rows be factorised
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
    leaders = np.array([np.where(face & (groups == group), ranks, -np.inf).argmax() for group in range(len(costs))])
    others, move, weights = np.setdiff1d(np.flatnonzero(face), leaders), -costs @ rows[leaders], np.zeros(len(rows))
    if len(others):
        led, leads = groups[others] != HARD, leaders[groups[others]]
        differences, gaps = rows[others] - led[:, None] * rows[leads], levels[others] - led * levels[leads]
        gives = GIVE * (np.linalg.norm(differences, axis=1) + GIVE * norm(move) + EPS**4)
        basis, triangle = qr(np.vstack([differences.T, np.diag(gives)]), mode="economic", check_finite=False)
        for _ in range(2):  # the second pass removes the rounding of the first, which is that of whole rows
            misses = gaps + differences @ move - gives**2 * weights[others]
            turned = solve_triangular(triangle, misses, trans="T", check_finite=False)
            move = move - basis[: len(move)] @ turned
            weights[others] += solve_triangular(triangle, turned, check_finite=False)
    weights[leaders] = costs - [weights[groups == group].sum() for group in range(len(costs))]
    return move, weights
