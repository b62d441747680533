"""The processes of a run. Every exchange goes through here, so that a failure on one rank reaches all."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor

VOTE, CHECKSUM, LAST_CHECKSUM = -1, -2, -3  # in place of a size, for headers that nothing follows


class RanksOutOfStepError(RuntimeError):
    """Every rank has seen that the run cannot go on, so none is left waiting."""


class RanksPartedError(RanksOutOfStepError):
    """The ranks have come to different exchanges."""


class UndefinedElsewhereError(Exception):
    """Another rank cannot evaluate its closure at this trial point, so this one gives the point up too."""


class Ranks:
    """Sums and votes over a process group; with no group, each is the identity.

    A fixed-size header precedes each exchange. It carries two failure flags, a vote and the size of what follows.
    A rank that raises sends one last header, which meets the next header of every other rank.
    """

    def __init__(self, group: dist.ProcessGroup | None, device: torch.device) -> None:
        self.group, self.device = group, device
        self.size = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)
        self._broken = False  # an exchange has failed, so another would only hang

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
        return vote if self.size == 1 else bool(self._header(vote=vote)[1])

    def dot(self, left: Tensor, right: Tensor) -> float:
        """An inner product with the same rounding on every rank, for recurrences that would amplify a difference."""
        return float(left @ right if self.size == 1 else self.first(left @ right))

    def agree(self, *tensors: Tensor, last: bool = False) -> bool:
        """Whether all ranks hold the same bits, by a checksum in which changes of opposite sign do not cancel.

        The `last` one of a step matches no other, so no rank can leave a step while another is still in it.
        """
        if self.size == 1:
            return True
        parts = (tensor.contiguous().view(torch.int32) for tensor in tensors)
        checksum = sum(int((bits * (bits + 1)).sum()) for bits in parts)
        least, most = self._header(size=LAST_CHECKSUM if last else CHECKSUM, vote=checksum)
        return least == most

    def report_undefined(self) -> None:
        """In place of this rank's next exchange: the other ranks meet it with UndefinedElsewhereError."""
        if self.size > 1:
            self._header(undefined=True)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave the block normally on every rank, or with an exception on every rank."""
        try:
            yield
        except RanksOutOfStepError:
            raise
        except BaseException:
            if self.size > 1 and not self._broken:
                self._header(failed=True)
            raise
        self.any(False)

    def all_reduce(self, values: Tensor) -> Tensor:
        self._header(size=values.numel() * values.element_size())
        total = values.clone(memory_format=torch.contiguous_format)
        if total.numel():
            self._exchange(total, dist.ReduceOp.SUM)
        return total

    def _exchange(self, values: Tensor, operation: Any) -> None:
        self._broken = True
        dist.all_reduce(values, operation, group=self.group)
        self._broken = False

    def _header(
        self, *, size: int = VOTE, vote: int = 0, failed: bool = False, undefined: bool = False
    ) -> tuple[int, int]:
        """The least and the greatest vote."""
        flags = [failed * (self.rank + 1), undefined * (self.rank + 1)]
        header = torch.tensor([*flags, vote, -vote, size, -size], dtype=torch.int64, device=self.device)
        self._exchange(header, dist.ReduceOp.MAX)
        culprit, outside, most, least, largest, smallest = header.tolist()
        if culprit and not failed:
            raise RanksOutOfStepError(f"rank {culprit - 1} raised an exception; its traceback has the cause")
        if outside and not (failed or undefined):
            raise UndefinedElsewhereError(f"the closure of rank {outside - 1} raised; its result has the cause")
        if largest != -smallest and not (failed or undefined):
            sizes = " and ".join(f"{size} bytes" if size >= 0 else "a vote" for size in (-smallest, largest))
            raise RanksPartedError(
                f"the ranks tried to exchange different things ({sizes}). Their closures must return the same "
                "constraints in the same shapes and call data_sum equally often; wrap rows that differ by rank in "
                "rank_local(). If they do, give all ranks the same hardware and number of threads"
            )
        return -least, most


class _AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, ranks: Ranks) -> Tensor:
        ctx.ranks = ranks
        return ranks.all_reduce(values)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return ctx.ranks.sum(cotangent), None
