"""Make the closure one fixed function for the length of a step, whatever it does on the side."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from .randomness import RandomState


class _Buffer(NamedTuple):
    module: nn.Module
    name: str
    tensor: Tensor
    values: Tensor

    @staticmethod
    def of(module: nn.Module, name: str) -> _Buffer:
        tensor = module.get_buffer(name)
        return _Buffer(module, name, tensor, tensor.detach().clone())

    def restore(self) -> None:
        self.module._buffers[self.name] = self.tensor
        self.tensor.data.copy_(self.values)


class Effects:
    """Every call within a step sees the same random numbers and module buffers.

    A finished step leaves them as its first call did, so they advance once. A failed step leaves them untouched.
    The generators are slow to copy, and are left alone for a closure that is known not to `draw` from them.
    """

    def __init__(self, device: torch.device, *, draw: bool) -> None:
        self._device, self._thread = device, threading.get_ident()
        self._seen: set[nn.Module] = set()
        self._random_before = RandomState(device) if draw else None
        self._random_after: RandomState | None = None
        self._buffers_before: list[_Buffer] = []
        self._buffers_after: list[_Buffer] = []
        self._called = self._draws = self._updates = False

    @property
    def pure(self) -> bool:
        """Whether the next step will see the same function, so that it can reuse an evaluation."""
        return not (self._draws or self._updates)

    @contextmanager
    def step(self) -> Iterator[None]:
        try:
            with differentiable_backends(self._device):
                yield
        except BaseException:
            self._restore(self._random_before, self._buffers_before)
            raise
        self._restore(self._random_after if self._draws else None, self._buffers_before + self._buffers_after)

    @contextmanager
    def call(self) -> Iterator[None]:
        if self._called:
            self._restore(self._random_before if self._draws else None, self._buffers_before)
        with nn.modules.module.register_module_forward_pre_hook(self._notice), _rnn_kernels_restored():
            yield
        if not self._called:
            self._record_first_call()

    def _record_first_call(self) -> None:
        self._called = True
        if self._random_before is not None:
            self._random_after = RandomState(self._device)
            self._draws = not self._random_after.same_as(self._random_before)
        self._buffers_after = [_Buffer.of(old.module, old.name) for old in self._buffers_before]
        pairs = zip(self._buffers_before, self._buffers_after, strict=True)
        self._updates = any(not torch.equal(old.values, new.values) for old, new in pairs)

    def _notice(self, module: nn.Module, inputs: object) -> None:
        """The optimizer is given no module, so it learns of them as they run."""
        if threading.get_ident() != self._thread:
            return
        if isinstance(module, nn.RNNBase):
            torch.backends.cudnn.enabled = False  # cuDNN's recurrent kernels have no second derivative
        if module in self._seen:
            return
        if isinstance(module, nn.parallel.DistributedDataParallel):
            raise TypeError(
                "DistributedDataParallel does not average the derivatives that this optimizer takes. Call "
                "model.module(...) in the closure and pass process_group=torch.distributed.group.WORLD instead"
            )
        self._seen.add(module)
        if module.training:
            self._buffers_before += [
                _Buffer.of(module, name)
                for name, tensor in module._buffers.items()
                if tensor is not None and tensor.layout == torch.strided and not tensor.requires_grad
            ]

    @staticmethod
    def _restore(random: RandomState | None, buffers: list[_Buffer]) -> None:
        if random is not None:
            random.restore()
        for buffer in buffers:
            buffer.restore()


@contextmanager
def _rnn_kernels_restored() -> Iterator[None]:
    enabled = torch.backends.cudnn.enabled
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled


@contextmanager
def differentiable_backends(device: torch.device) -> Iterator[None]:
    """Choose kernels that can be differentiated twice and are accurate enough for the merit test."""
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))  # fused attention has no second derivative
        stack.enter_context(torch.compiler.set_stance("force_eager"))  # nor have compiled graphs
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Using `torch.compile.module.` when there are global hooks")
        if device.type == "cuda":
            stack.enter_context(without_tf32())
        yield


@contextmanager
def without_tf32() -> Iterator[None]:
    """TF32 keeps 10 bits of mantissa, which would drown the differences that the merit test takes."""
    matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    with ExitStack() as stack:
        # torch has an old and a new set of switches, and raises when they disagree. So the user's set is used.
        try:
            precision, convolutions = torch.get_float32_matmul_precision(), cudnn.allow_tf32
        except RuntimeError:
            for owner in (matmul, cudnn.conv):  # type: ignore[attr-defined]
                stack.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
                owner.fp32_precision = "ieee"
        else:
            if precision != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
            stack.callback(setattr, cudnn, "allow_tf32", convolutions)
            cudnn.allow_tf32 = False
        yield
