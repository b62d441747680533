"""The scenarios of test_distributed.py. With `rank=None`, one process takes all the data."""

import itertools
import time
import warnings
from unittest import mock

import torch
import torch.distributed as dist

from tests.support.groups import Groups
from tests.support.setups import flat
from torch_trustnlp import TrustRegionNLP, data_sum, mean_square, rank_local
from torch_trustnlp.closure.ranks import CARRIED, Ranks
from torch_trustnlp.solvers.network import descent

UNEVEN, EVEN = (slice(0, 13), slice(13, 50)), (slice(0, 25), slice(25, 50))
LATE = 40  # a call of the closure after the first step
SUMS = list(itertools.product((0, CARRIED // 2, CARRIED // 2 + 1), (torch.float32, torch.float64, torch.int64)))


def shard(groups, cuts, rank):
    return groups.data if rank is None else tuple(part[cuts[rank]] for part in groups.data)


def averaged(groups, rank):
    inputs, targets, _ = shard(groups, EVEN, rank)
    outputs = groups.model(inputs)[:, 0]
    return mean_square(outputs - targets), outputs.mean() - 0.3, outputs.square().mean() - 0.2


def global_sums(groups, rank):
    data = shard(groups, UNEVEN, rank)
    return groups.problem(data_sum(groups.sums, list(zip(*(part.split(15) for part in data), strict=True))))


def local_rows(groups, rank):
    loss, h, _ = global_sums(groups, rank)
    return loss, h, rank_local(groups.model(shard(groups, UNEVEN, rank)[0])[:, 0] - 0.2)


def kinks_on_one_rank(groups, rank):
    loss, h, g = averaged(groups, rank)
    return loss + (0.01 * groups.model[0].weight.abs().sum() if rank else 0), h, g


MATCHING = {
    f"{closure.__name__} {name}": (closure, options, steps)
    for closure in (averaged, global_sums, local_rows)
    for name, options, steps in [
        ("dense", {}, 3),
        ("quasi-newton", {"matrix_free": True, "hessian": "quasi-newton"}, 1),
        ("exact", {"matrix_free": True, "hessian": "exact"}, 2),
        ("stochastic", {"stochastic": True}, 12),
    ]
}
MATCHING["averaged gauss-newton"] = averaged, {"matrix_free": True, "hessian": "gauss-newton", "memory_budget": 1}, 1
ROUNDED = [name for name in MATCHING if name.startswith("averaged")]


def train(closure, options, rank, **arguments):
    groups = Groups()
    if rank:
        groups.model[0].bias.data += 1  # the first step must bring the ranks together
    optimizer = TrustRegionNLP(
        groups.model.parameters(), **options, process_group=None if rank is None else dist.group.WORLD
    )
    try:
        result = optimizer.solve(lambda: closure(groups, rank), **arguments)
    except Exception as error:
        return {"error": str(error), "x": flat(groups.model), "iterations": optimizer.result.iterations}
    return {
        "x": flat(groups.model),
        "status": result.status.name,
        "evaluations": result.evaluations,
        "multipliers": result.ineq_multipliers,
        "history": [(record.iteration, record.radius, record.optimality) for record in result.history],
    }


def drifting(rank, size):
    """Before each step, one rank's parameters move by `size`, relatively, and by at least one unit of rounding."""
    groups = Groups()
    optimizer = TrustRegionNLP(groups.model.parameters(), process_group=None if rank is None else dist.group.WORLD)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            optimizer.step(lambda: averaged(groups, rank))
            x, weight = flat(groups.model), groups.model[0].weight.data
            if rank == 1:
                weight.copy_((weight * (1 + size)).nextafter(weight + 1))
    return {"x": x, "warnings": [str(warning.message) for warning in caught]}


def briefly(name, rank):
    """With one round in each step: a hundred quasi-Newton moves would amplify any rounding beyond recognition."""
    closure, options, steps = MATCHING[name]
    with mock.patch("torch_trustnlp.solvers.network.solver.MOST_ROUNDS", 1):
        return train(closure, options, rank, max_iter=steps + 1)


def rounding_otherwise(rank, name):
    """As on unlike hardware: each gradient that the second rank works with is a little off."""
    mean = Ranks.mean

    def rounded(ranks, values):
        return mean(ranks, values) * (1 + rank * 1e-15 * torch.arange(values.numel()).view_as(values).cos().double())

    with mock.patch.object(Ranks, "mean", rounded):
        return briefly(name, rank)


def deciding_otherwise(rank, calls):
    """At these calls of the ratio test, the second rank rejects a move that the first one may accept."""
    count, ratio = itertools.count(), descent.reduction_ratio

    def flipped(*figures):
        return -1.0 if rank and next(count) in calls else ratio(*figures)

    with mock.patch.object(descent, "reduction_ratio", flipped):
        return train(*MATCHING["averaged quasi-newton"][:2], rank, max_iter=1)


def summand(rank, size, dtype):
    """Not contiguous. On the second rank it begins with a NaN, which must spoil nothing else."""
    values = (torch.arange(2 * size).view(size, 2).T * (rank + 1) / 3).to(dtype)
    if rank and dtype.is_floating_point:
        values[:1, :1] = torch.nan
    return values


def exchanged(rank, size, dtype):
    """The sum over the ranks, and how many collectives it took."""
    ranks = Ranks(dist.group.WORLD, torch.device("cpu"))
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as collective:
        return ranks.sum(summand(rank, size, dtype)), collective.call_count


def sharded():
    from torch.distributed.fsdp import fully_shard

    model = fully_shard(Groups().model, mesh=dist.init_device_mesh("cpu", (2,)))
    try:
        TrustRegionNLP(model.parameters())
    except TypeError as error:
        return {"error": str(error)}
    return {"error": ""}


def troubles(rank):
    def on_call(number, action, lasting=False):
        calls = []

        def closure(groups, rank):
            calls.append(None)
            loss, h, g = global_sums(groups, rank)
            due = len(calls) >= number if lasting else len(calls) == number
            return (action(loss) if rank == 1 and due else loss), h, g

        return closure

    def fail(*_):
        raise OSError("the disk is gone")

    def fail_in_backward(loss):
        loss.register_hook(fail)
        return loss

    def refuse(*_):
        raise ValueError("the scale must be positive")

    def refuse_in_backward(loss):
        loss.register_hook(refuse)
        return loss

    def wrapped(groups, rank):
        return torch.nn.parallel.DistributedDataParallel(groups.model)(groups.data[0]).sum()

    large = {"matrix_free": True}
    return {
        "stop": train(averaged, large, rank, callback=lambda record: rank == 1 and record.iteration == 2),
        "time": train(averaged, large, rank, max_time=(1e3, 0.05)[rank], callback=lambda _: time.sleep(0.02)),
        "nan": train(on_call(6, lambda loss: loss * torch.nan), large, rank, max_iter=2),
        "domain": train(on_call(6, refuse), large, rank, max_iter=2),
        "domain in backward": train(on_call(6, refuse_in_backward), large, rank, max_iter=2),
        "drift": drifting(rank, 1e-16),
        "jump": drifting(rank, 1e-2),
        **{f"rounding {name}": rounding_otherwise(rank, name) for name in ROUNDED},
        "close decisions": deciding_otherwise(rank, (3, 9)),
        "no decision alike": deciding_otherwise(rank, range(10**6)),
        "sharded": sharded(),
        **{f"sum {size} {dtype}": exchanged(rank, size, dtype) for size, dtype in SUMS},
        "raise": train(on_call(LATE, fail), large, rank),
        "raise in backward": train(on_call(LATE, fail_in_backward, lasting=True), large, rank),
        "raise in callback": train(averaged, large, rank, callback=fail if rank else None),
        "shapes": train(
            lambda groups, rank: (averaged(groups, rank)[0], groups.model[0].bias[: rank + 1], None), {}, rank
        ),
        "ddp": train(wrapped, large, rank),
    }


def results(rank):
    matching = {
        name: train(closure, options, rank, max_iter=steps) for name, (closure, options, steps) in MATCHING.items()
    }
    kinks = train(kinks_on_one_rank, {"matrix_free": True, "hessian": "quasi-newton"}, rank, max_iter=3)
    return {**matching, **troubles(rank), "kinks": kinks}
