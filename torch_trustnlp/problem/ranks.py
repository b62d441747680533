"""The processes of a run. Every exchange goes through here, so that a failure on one rank reaches all."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor


class RanksOutOfStepError(RuntimeError):
    """Every rank has seen that the run cannot go on, so none is left waiting."""


class Ranks:
    """Sums and votes over a process group; with no group, each is the identity.

    A fixed-size header precedes each exchange. It carries a failure flag, a vote and the size of what follows.
    A rank that raises sends one last header, which meets the next header of every other rank.
    """

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        self.group, self.device = group, device
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def sum(self, values: Tensor) -> Tensor:
        """The sum over ranks, differentiable to any order."""
        return values if self.size == 1 else cast(Tensor, _AllReduce.apply(values, self))  # type: ignore[no-untyped-call]

    def mean(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else self.sum(values) / self.size

    def first(self, values: Tensor) -> Tensor:
        """The values of the group's first rank."""
        return self.sum(values if self.rank == 0 else torch.zeros_like(values))

    def gather(self, number: int) -> list[int]:
        if self.size == 1:
            return [number]
        mine = [number * (rank == self.rank) for rank in range(self.size)]
        return self.sum(torch.tensor(mine, device=self.device)).tolist()

    def any(self, vote: bool) -> bool:
        return vote if self.size == 1 else self._header(vote=vote)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave the block normally on every rank, or with an exception on every rank."""
        try:
            yield
        except RanksOutOfStepError:
            raise
        except BaseException:
            if self.size > 1:
                self._header(failed=True)
            raise
        self.any(False)

    def all_reduce(self, values: Tensor) -> Tensor:
        self._header(size=values.numel() * values.element_size())
        total = values.clone(memory_format=torch.contiguous_format)
        if total.numel():
            dist.all_reduce(total, group=self.group)
        return total

    def _header(self, *, size: int = -1, vote: bool = False, failed: bool = False) -> bool:
        header = torch.tensor([failed * (self.rank + 1), vote, size, -size], dtype=torch.int64, device=self.device)
        dist.all_reduce(header, dist.ReduceOp.MAX, group=self.group)
        culprit, votes, largest, smallest = header.tolist()
        if culprit and not failed:
            raise RanksOutOfStepError(f"rank {culprit - 1} raised an exception; its traceback has the cause")
        if largest != -smallest and not failed:
            raise RanksOutOfStepError(
                f"the ranks tried to exchange different things ({-smallest} and {largest} bytes). Their closures "
                "must return the same constraints in the same shapes and call data_sum equally often; wrap rows "
                "that differ by rank in rank_local()"
            )
        return bool(votes)


class _AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, ranks: Ranks) -> Tensor:
        ctx.ranks = ranks
        return ranks.all_reduce(values)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return ctx.ranks.sum(cotangent), None
