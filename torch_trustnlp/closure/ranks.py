"""The processes of a run. Every exchange goes through here, so that a failure on one rank reaches all."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import torch
import torch.distributed as dist
from torch import Tensor

VOTE, CHECKSUM, LAST_CHECKSUM = -1, -2, -3  # in place of a size, for headers that nothing follows
CARRIED = 512  # numbers that fit in a header: at 4 KB, latency still sets a message's time
EXACT = 2**53  # float64 holds every integer below this


class RanksOutOfStepError(RuntimeError):
    """Every rank has seen that the run cannot go on, so none is left waiting."""


class RanksPartedError(RanksOutOfStepError):
    """The ranks have come to different exchanges."""


class UndefinedElsewhereError(Exception):
    """Another rank cannot evaluate its closure at this trial point, so this one gives the point up too."""


class _Answer(NamedTuple):
    votes: set[float]
    sums: Tensor


class Ranks:
    """Sums and votes over a process group; with no group, each is the identity.

    Each exchange begins with a header of fixed size, in which every rank has two failure flags, a vote and the size
    of its values. Few values are summed in the header itself, and more follow it. A rank that raises sends one last
    header, which meets the next header of every other rank.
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
        return vote if self.size == 1 else any(self._header(vote=vote).votes)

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
        return len(self._header(size=LAST_CHECKSUM if last else CHECKSUM, vote=checksum % EXACT).votes) == 1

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
        size = values.numel() * values.element_size()
        if values.numel() <= CARRIED:
            return self._header(size=size, values=values).sums[: values.numel()].view_as(values).to(values, copy=True)
        self._header(size=size)
        return self._summed(values.clone(memory_format=torch.contiguous_format))

    def _summed(self, values: Tensor) -> Tensor:
        """In place."""
        self._broken = True
        dist.all_reduce(values, group=self.group)
        self._broken = False
        return values

    def _header(
        self,
        *,
        size: int = VOTE,
        vote: int = 0,
        failed: bool = False,
        undefined: bool = False,
        values: Tensor | None = None,
    ) -> _Answer:
        own = failed, undefined, vote, size
        header = torch.zeros(CARRIED + self.size * len(own), dtype=torch.float64, device=self.device)
        sums, table = header[:CARRIED], header[CARRIED:].view(self.size, -1)
        table[self.rank] = torch.tensor(own, dtype=torch.float64, device="cpu")
        if values is not None:
            sums[: values.numel()] = values.flatten()
        self._summed(header)
        failures, outside, votes, sizes = table.T.tolist()
        if any(failures) and not failed:
            raise RanksOutOfStepError(f"rank {failures.index(1)} raised an exception; its traceback has the cause")
        if any(outside) and not (failed or undefined):
            raise UndefinedElsewhereError(f"the closure of rank {outside.index(1)} raised; its result has the cause")
        if min(sizes) != max(sizes) and not (failed or undefined):
            things = " and ".join(f"{size:.0f} bytes" if size >= 0 else "a vote" for size in (min(sizes), max(sizes)))
            raise RanksPartedError(
                f"the ranks tried to exchange different things ({things}). Their closures must return the same "
                "constraints in the same shapes and call data_sum equally often; wrap rows that differ by rank in "
                "rank_local(). If they do, give all ranks the same hardware and number of threads"
            )
        return _Answer(set(votes), sums)


class _AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, ranks: Ranks) -> Tensor:
        ctx.ranks = ranks
        return ranks.all_reduce(values)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return ctx.ranks.sum(cotangent), None
