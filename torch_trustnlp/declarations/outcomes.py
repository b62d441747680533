"""The kinds of sample that have been seen, and those that could come next, such as a small group's first error."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def is_whole(sample: Tensor) -> bool:
    return not sample.is_floating_point() or bool((sample == sample.round()).all())


def distinct(samples: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The first position of each kind of sample, and how many are of that kind. Kinds are told apart by a hash."""
    table = torch.cat([_table(sample).detach().cpu().double() for sample in samples], 1).numpy()
    keys = (table * np.random.default_rng(0).uniform(1, 2, table.shape[1])).sum(1)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return torch.from_numpy(first), torch.from_numpy(counts)


def possible(samples: Sequence[Tensor], most: int, *, far: bool = False) -> list[Tensor]:
    """Up to `most` samples that combine the tensors' extreme entries in every way, or else in an even spread of ways.

    `far` ones lie beyond the range of each measured quantity, by the width of that range.
    """
    factors = [_factors(sample, far=far) for sample in samples]
    choices = iter(_combinations([len(levels) for own in factors for levels in own], most))
    tables = [torch.cat([levels[next(choices).to(levels.device)] for levels in own], 1) for own in factors]
    return [table.reshape(-1, *sample.shape[1:]) for table, sample in zip(tables, samples, strict=True)]


def _table(sample: Tensor) -> Tensor:
    return sample.reshape(len(sample), -1)


def _factors(sample: Tensor, *, far: bool) -> list[Tensor]:
    """The levels of each set of columns that varies on its own. Only events are given values that were not seen."""
    table = _table(sample)
    if ((table == 0) | (table == 1)).all():
        if table.shape[1] > 1 and (table.sum(1) == 1).all():
            return [torch.eye(table.shape[1], device=table.device).to(table.dtype)]
        return [torch.arange(2, device=table.device).to(table.dtype)[:, None]] * table.shape[1]
    if is_whole(table) and len(first := distinct([table])[0]) ** 2 <= len(table):  # labels, rather than counts
        return [table[first.to(table.device)]]
    if far and table.is_floating_point():
        low, high = table.amin(0), table.amax(0)
        return [torch.stack([2 * low - high, 2 * high - low])]
    return [table[torch.cat([table.argmin(0), table.argmax(0)]).unique()]]


def _combinations(sizes: list[int], most: int) -> Tensor:
    """A line for each factor, with its level in each combination."""
    if math.prod(sizes) <= most:
        return torch.from_numpy(np.stack(np.unravel_index(np.arange(math.prod(sizes)), [1, *sizes])[1:]))
    random = np.random.default_rng(0)
    return torch.from_numpy(np.stack([random.permutation(max(most, size))[:most] % size for size in sizes]))
