"""One of two gloo ranks that train around AdamW, each on half of every batch."""

from contextlib import nullcontext

import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from tests.support.capped import Capped
from torch_trustnlp import TrustRegionNLP

STEPS = 30
WRAPPERS = ["ddp", "fsdp"] if hasattr(torch.cpu.Stream, "record_event") else ["ddp"]  # older FSDP needs a GPU
SCENARIOS = [(wrapper, way) for wrapper in WRAPPERS for way in ("by_closure", "by_loop", "accumulating")]


def train(wrapper, way, rank=None):
    """With no `rank`, one process on the joined batches."""
    run = Capped(cap=0.3, dtype=torch.float64)
    if rank is not None:
        run.batches = run.batches.chunk(2, 1)[rank]
        if wrapper == "ddp":
            run.model = DistributedDataParallel(run.model)
        else:
            fully_shard(run.model, mesh=dist.init_device_mesh("cpu", (2,)))
            run.optimizer = TrustRegionNLP.around(torch.optim.AdamW(run.model.parameters(), 0.03))

    def accumulating(rows):
        run.optimizer.zero_grad()
        for part, context in zip(rows.chunk(2), (getattr(run.model, "no_sync", nullcontext), nullcontext), strict=True):
            with context():
                (run.optimizer.lagrangian(*run.terms(part)) / 2).backward()
        run.optimizer.step()

    run.train(accumulating if way == "accumulating" else way, STEPS)
    parts = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in run.model.parameters()]
    return torch.cat([p.detach().flatten() for p in parts]), run.optimizer.result.ineq_multipliers["mean"]


def results(rank):
    return {scenario: train(*scenario, rank) for scenario in SCENARIOS}
