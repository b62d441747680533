"""torch's wrappers for training on several processes: which are followed, and which are refused."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.nn import Module
from torch.nn.parallel import DistributedDataParallel

from ..torch_internals import is_flattened_by_fsdp

_SHARDED = (
    "sharded parameters (FSDP, DTensor) are not supported, because each rank needs the whole parameter vector. "
    "Give every rank a plain copy of the model and pass process_group=torch.distributed.group.WORLD, or keep the "
    "shards and use TrustRegionNLP.around(optimizer)"
)
# By name: importing these classes takes a second.
_SHARDED_TYPES = {"DTensor", "ShardedTensor", "FlatParameter", "FullyShardedDataParallel", "FSDPModule"}


def refuse_wrapper(module: Module) -> None:
    """Raise for a module whose derivatives would be those of one rank alone."""
    if isinstance(module, DistributedDataParallel):
        raise TypeError(
            "DistributedDataParallel does not average the derivatives that this optimizer takes. Call "
            "model.module(...) in the closure and pass process_group=torch.distributed.group.WORLD instead, or keep "
            "the wrapper and use TrustRegionNLP.around(optimizer)"
        )
    if _has_sharded_type(module):
        raise TypeError(_SHARDED)


def refuse_sharded(parameter: Tensor) -> None:
    if _has_sharded_type(parameter) or is_flattened_by_fsdp(parameter):
        raise TypeError(_SHARDED)


def _has_sharded_type(value: object) -> bool:
    return not _SHARDED_TYPES.isdisjoint([base.__name__ for base in type(value).__mro__])


def group_for(parameters: list[Tensor], given: ProcessGroup | None) -> ProcessGroup | None:
    """The group to average over: the `given` one, or that of a DistributedDataParallel that holds the parameters.

    Lightning's DDP strategy calls `training_step`, and so the optimizer, from that wrapper's forward pass.
    """
    if not (dist.is_available() and dist.is_initialized()):
        return given
    ours = set(parameters)
    for wrapper in _callers("forward"):
        if isinstance(wrapper, DistributedDataParallel) and not ours.isdisjoint(wrapper.parameters()):
            group: ProcessGroup = wrapper.process_group
            theirs, own = (set(dist.get_process_group_ranks(each)) for each in (group, given or group))
            if left_out := theirs - own:
                raise ValueError(
                    f"process_group leaves out {len(left_out)} of the {len(theirs)} ranks of the "
                    "DistributedDataParallel that holds these parameters, so they would train different models. "
                    "Omit process_group, and the wrapper's own is used"
                )
            return given or group
    return given


def refuse_skipped_steps() -> None:
    """Accelerate's wrapper passes on one step in so many, and counts on `.grad` to hold the batches in between."""
    if "accelerate" not in sys.modules:
        return
    for wrapper in _callers("step"):
        if type(wrapper).__name__ == "AcceleratedOptimizer" and (count := wrapper.gradient_state.num_steps) > 1:
            raise ValueError(
                f"with gradient_accumulation_steps={count}, Accelerate calls only one closure in {count}, and the "
                "other micro-batches would be lost. Use TrustRegionNLP.around(optimizer), which accumulates through "
                "backward(), or set it to 1 and sum the micro-batches in one closure with data_sum"
            )


def _callers(method: str) -> Iterator[Any]:
    """The objects whose method of this name is under way. Wrappers leave no other trace that all their modes share."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == method and frame.f_code.co_varnames[:1] == ("self",):
            yield frame.f_locals.get("self")
        frame = frame.f_back
