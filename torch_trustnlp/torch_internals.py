"""Every private name of torch that the package uses, each with its reason. No other file has one.

A name that a new torch lacks gives way to its public fallback, or stops the import here. Attributes of tensors,
modules and nodes cannot be looked up in advance: the tests of this file do that.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils import _pytree
from torch.utils.hooks import RemovableHandle

Function = TypeVar("Function", bound=Callable[..., Any])


def _find(path: str, fallback: Any = None) -> Any:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        if fallback is None:
            raise ImportError(
                f"torch {torch.__version__} has no torch.{path}: upgrade torch_trustnlp, or install an earlier torch"
            ) from None
        return fallback


def _copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def _split_like(flat: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    return [part.view(t.shape) for part, t in zip(flat.split([t.numel() for t in like]), like, strict=True)]


# One call, and on CUDA one kernel, for a model's many tensors. The fallbacks differ only in speed.
copy_each = _find("_foreach_copy_", _copy_each)
norm_each = _find("_foreach_norm", lambda tensors: [tensor.norm() for tensor in tensors])
join_flat = _find("_utils._flatten_dense_tensors", lambda tensors: torch.cat([t.reshape(-1) for t in tensors]))
split_like = _find("_utils._unflatten_dense_tensors", _split_like)
# Tensors must not escape from torch.func's transforms, and a snapshot must not be taken through them.
in_transform: Callable[[], bool] = _find("_C._are_functorch_transforms_active")
outside_transforms = _find("_C._DisableFuncTorch")
# Autograd numbers its nodes, which tells a tensor that was computed before the closure was called.
next_node_number: Callable[[], int] = _find("autograd._get_sequence_nr")
# Runs a function when the backward pass has ended. DistributedDataParallel does its averaging that way.
queue_callback = _find("autograd.Variable._execution_engine.queue_callback")
# Users' nests of tensors, with the types that other libraries have registered.
tree_flatten, tree_unflatten = _pytree.tree_flatten, _pytree.tree_unflatten
tree_leaves, tree_map_only = _pytree.tree_leaves, _pytree.tree_map_only


class ReachedByGradScaler:
    """Makes `GradScaler.step` call an optimizer's `step`, which can then explain why it is not needed."""

    _step_supports_amp_scaling = True


def never_compiled(function: Function) -> Function:
    """The public decorator imports the compiler at once, which takes a second."""
    return cast(Function, _find("_disable_dynamo", torch.compiler.disable)(function))


def compiler_is_loaded() -> bool:
    """If it is not, nothing is compiled, and switching compilation off would only import it."""
    return "torch._dynamo" in sys.modules


def version_of(tensor: Tensor) -> int:
    """Counts changes in place, which shows them without a wait for the values."""
    return tensor._version


def node_number(node: Any) -> int:
    return int(node._sequence_nr())


def output_shapes(node: Any) -> list[Sequence[int]]:
    """Of the operation that a node differentiates."""
    return [output.shape for output in node._input_metadata]


def has_complex_output(node: Any) -> bool:
    return any(output.dtype.is_complex for output in node._input_metadata)


def saved_by(node: Any, name: str) -> Any:
    """An argument of the operation, which its node keeps for the backward pass."""
    return getattr(node, f"_saved_{name}")


def unreduced_gradient(node: Any, gradient: Tensor, argument: int) -> Tensor:
    """By a broadcast argument, in the shape of the output. Only the engine sums it, after it has called the node."""
    if node.name() == "ExpandBackward0":
        return gradient
    with torch.no_grad():
        return cast(Tensor, node(gradient)[argument])


def buffers_of(module: nn.Module) -> dict[str, Tensor | None]:
    """Its own, as the table itself: `setattr` would run the hooks for a new buffer."""
    return module._buffers


def backward_hooks(tensors: Iterable[Tensor], modules: Iterable[nn.Module]) -> list[dict[int, Any]]:
    """The tables that hold any. Nothing public lists hooks, or lifts them for a while."""
    tables: list[Any] = [tensor._backward_hooks for tensor in tensors]
    tables += [table for module in modules for table in (module._backward_hooks, module._backward_pre_hooks)]
    return [table for table in tables if table]


def optimizer_hooks(optimizer: torch.optim.Optimizer, moment: str) -> list[Callable[..., Any]]:
    """Those around `state_dict` and `load_state_dict`, for a subclass that cannot call torch's own."""
    return list(getattr(optimizer, f"_optimizer_{moment}_hooks").values())


def hooks_registered() -> int:
    """So far, in the process. A hook on a tensor inside the closure leaves no other trace."""
    return RemovableHandle.next_id


def is_flattened_by_fsdp(parameter: Tensor) -> bool:
    """The first FSDP leaves plain parameters, which are views of a shard, and marks them."""
    return hasattr(parameter, "_fsdp_flattened") or hasattr(parameter, "_is_flat_param")
