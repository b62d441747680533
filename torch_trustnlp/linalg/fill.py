"""A bound on what a sparse LDL' factorisation costs, from the pattern alone and in about linear time.

The factorisation itself cannot be interrupted, and allocates its factor at once.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .arrays import Array
from .matrices import Matrix, row_indices

HUB = 10.0  # times the root of the size: a node with more neighbours goes last, as in AMD
WORTHWHILE = 0.03  # the share of the nodes that a round must eliminate
LOW = 2.0  # times the median degree: the most that an eliminated node may have


def factor_fits(graph: Matrix, entries: float, operations: float) -> bool:
    """Whether some ordering of this symmetric pattern keeps the factor within so many entries and operations.

    The order tried is: rounds of nodes of low degree that are not neighbours, then a narrow band, then the hubs.
    """
    hubs = np.diff(graph.indptr) > HUB * math.sqrt(graph.shape[0])
    graph, border = _part(graph.astype(bool), ~hubs, ~hubs), int(hubs.sum())
    entries, operations = entries - border**2 / 2, operations - border**3 / 3
    while True:
        heights = _band_heights(graph) + float(border)
        if heights.sum() <= entries and heights @ heights <= operations:
            return True
        chosen = _independent(graph)
        heights = np.diff(graph.indptr)[chosen] + float(border)
        entries, operations = entries - heights.sum(), operations - heights @ heights
        if len(heights) <= WORTHWHILE * len(chosen) or min(entries - graph.nnz, operations) < 0:
            return False
        links = _part(graph, chosen, ~chosen)
        graph = (_part(graph, ~chosen, ~chosen) + links.T @ links).tocsr()


def _part(graph: Matrix, rows: Array, columns: Array) -> Matrix:
    return graph[np.flatnonzero(rows)][:, np.flatnonzero(columns)]


def _band_heights(graph: Matrix) -> Array:
    """The entries in each column of the factor, if all of the envelope fills in."""
    if not (size := graph.shape[0]):
        return np.zeros(0)
    place = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True))
    first = place.copy()
    np.minimum.at(first, row_indices(graph), place[graph.indices])
    return np.asarray(np.cumsum(np.bincount(first, minlength=size)) - np.arange(size))


def _independent(graph: Matrix) -> Array:
    """Marks the nodes of low degree that have the least among their neighbours. Ties are broken by a fixed draw."""
    degrees = np.diff(graph.indptr)
    keys = degrees + np.random.default_rng(0).random(len(degrees))
    least = keys.copy()
    np.minimum.at(least, row_indices(graph), keys[graph.indices])
    return np.asarray((least == keys) & (degrees <= LOW * np.median(degrees)))
