"""What each of two ranks does for test_libraries.py."""

from functools import partial

import torch
import torch._dynamo
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict

from torch_trustnlp import TrustRegionNLP, rank_local


class Pulled(nn.Module):
    """Each rank pulls x to its own number. The step is taken inside `forward`, as Lightning takes it."""

    def __init__(self, group=None):
        super().__init__()
        self.x, self.unused = (nn.Parameter(torch.zeros((), dtype=torch.float64)) for _ in range(2))
        self.optimizer = TrustRegionNLP(self.parameters(), process_group=group)

    def forward(self, rank):
        self.optimizer.solve(lambda: (self.x - rank) ** 2)
        return self.x.detach()


def under_ddp(rank, group=None, **settings):
    with torch._dynamo.config.patch(settings):
        try:
            return nn.parallel.DistributedDataParallel(Pulled(group))(rank).item()
        except ValueError as error:
            return str(error)


def multipliers_through(carry, rank):
    """Of a run whose ranks have one and two pairs of rows, and of the run that is loaded from it."""
    first, second = Pulled(dist.group.WORLD), Pulled(dist.group.WORLD)
    floors = torch.arange(2.0 * rank + 2).view(-1, 2)
    first.optimizer.solve(lambda: (first.x**2, None, rank_local(floors - first.x)))
    carry(first, second)
    return [each.optimizer.result.ineq_multipliers for each in (first, second)]


def by_files(folder, first, second):
    dcp.save(get_optimizer_state_dict(first, first.optimizer), checkpoint_id=folder / "parts")
    dcp.load(state := get_optimizer_state_dict(second, second.optimizer), checkpoint_id=folder / "parts")
    set_optimizer_state_dict(second, second.optimizer, state)


def by_broadcast(first, second):
    options = StateDictOptions(full_state_dict=True, cpu_offload=True, broadcast_from_rank0=True)
    state = get_optimizer_state_dict(first, first.optimizer, options=options)
    set_optimizer_state_dict(second, second.optimizer, state, options=options)


def results(rank, folder):
    return {
        "python reducer": under_ddp(rank, optimize_ddp="python_reducer"),
        "left out": under_ddp(rank, [dist.new_group([each]) for each in range(2)][rank]),
        "files": multipliers_through(partial(by_files, folder), rank),
        "broadcast": multipliers_through(by_broadcast, rank),
    }
