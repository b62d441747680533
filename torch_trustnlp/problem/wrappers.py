"""torch's wrappers for training on several processes: which are followed, and which are refused."""

from __future__ import annotations

from torch import Tensor
from torch.distributed import ProcessGroup
from torch.nn import Module
from torch.nn.parallel import DistributedDataParallel

_SHARDED = (
    "sharded parameters (FSDP, DTensor) are not supported, because each rank needs the whole parameter vector. "
    "Give every rank a plain copy of the model and pass process_group=torch.distributed.group.WORLD"
)
# By name: importing these classes takes a second.
_SHARDED_TYPES = {"DTensor", "ShardedTensor", "FlatParameter", "FullyShardedDataParallel", "FSDPModule"}


def refuse_wrapper(module: Module) -> None:
    """Raise for a module whose derivatives would be those of one rank alone."""
    if isinstance(module, DistributedDataParallel):
        raise TypeError(
            "DistributedDataParallel does not average the derivatives that this optimizer takes. Call "
            "model.module(...) in the closure and pass process_group=torch.distributed.group.WORLD instead"
        )
    if _has_sharded_type(module):
        raise TypeError(_SHARDED)


def refuse_sharded(parameter: Tensor) -> None:
    if _has_sharded_type(parameter) or hasattr(parameter, "_fsdp_flattened") or hasattr(parameter, "_is_flat_param"):
        raise TypeError(_SHARDED)


def _has_sharded_type(value: object) -> bool:
    return not _SHARDED_TYPES.isdisjoint([base.__name__ for base in type(value).__mro__])


def surrounding_group(parameters: list[Tensor]) -> ProcessGroup | None:
    """The group of a DistributedDataParallel that holds these parameters and whose forward pass is under way.

    Lightning's DDP strategy calls `training_step`, and so the optimizer, from there.
    """
    wrapper = DistributedDataParallel._get_active_ddp_module()
    if wrapper is None:
        return None
    ours = set(parameters)
    group: ProcessGroup = wrapper.process_group
    return group if any(parameter in ours for parameter in wrapper.parameters()) else None
