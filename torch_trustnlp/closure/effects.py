"""Make the closure one fixed function for the length of a step, whatever it does on the side."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import nn

from ..torch_internals import buffers_of, hooks_registered, in_transform, outside_transforms
from . import buffers
from .backends import EAGER, FULL_PRECISION, NO_CUDNN, PLAIN_ATTENTION, QUIET_HOOKS, one_pool
from .buffers import Buffer
from .errors import names_fused_rnn
from .ledger import Ledger
from .randomness import RandomState
from .wrappers import refuse_wrapper


class Effects:
    """Every call within a step sees the same random numbers and module buffers.

    A finished step leaves them as its first call did, so they advance once. A failed step leaves them untouched.
    The generators are slow to copy, and are left alone for a closure that is known not to `draw` from them.
    """

    def __init__(self, device: torch.device, ledger: Ledger, *, draw: bool) -> None:
        self._device, self._ledger, self._thread = device, ledger, threading.get_ident()
        self._held = ExitStack()  # the settings of this step
        self._kernels: ExitStack | None = None  # the settings that keep fused kernels off, during the step
        self._plain = False  # whether they are held
        self._autocast: list[str] = []  # the device types for which the caller has switched it on
        self._modules: set[nn.Module] = set()  # that have run
        self._random_before = RandomState(device) if draw else None
        self._random_after: RandomState | None = None
        self._buffers_before: list[Buffer] = []
        self._buffers_after: list[Buffer] = []
        self._called = self._draws = False
        self.hooked = False  # whether the closure has registered a hook, as on one of its own tensors
        self.transformed = False  # whether any of the closure ran under torch.func

    @property
    def pure(self) -> bool:
        """Whether the next step will see the same function, so that it can reuse an evaluation."""
        unknown = self._random_before is not None and self._random_after is None
        return not (unknown or self._draws or buffers.differ(self._buffers_before[: self._first], self._buffers_after))

    @property
    def draws(self) -> bool:
        """Whether the first call drew random numbers. A step with one call need never look."""
        if self._random_before is not None and self._random_after is None:
            self._random_after = RandomState(self._device)
            self._draws = not self._random_after.same_as(self._random_before)
        return self._draws

    def use_kernels(self, *, plain: bool) -> None:
        """For a call, and again for its backward passes, in which checkpointing and `data_sum` run the model anew."""
        if self._kernels is None or plain == self._plain:
            return
        self._plain = plain
        self._kernels.close()
        if plain:
            self._kernels.enter_context(PLAIN_ATTENTION)
            if self._ledger.kernels.recurrent:
                self._kernels.enter_context(NO_CUDNN)

    def allow_fused_kernels(self) -> None:
        """After a step that took no Hessian."""
        if self._ledger.kernels.choice == "undecided" and not self.transformed:
            self._ledger.kernels.choice = "fused"

    def give_up_fused_kernels(self, error: Exception) -> None:
        self._ledger.kernels.choice = "plain"
        self._ledger.kernels.recurrent |= names_fused_rnn(error)

    def ran_layers(self, tensors: Sequence[torch.Tensor]) -> bool:
        """Whether a module such as Linear or Conv2d has run with one of these as its weight."""
        trained = set(tensors)
        layers = (module for module in self._modules if type(module).__module__.startswith("torch.nn."))
        return any(p.dim() > 1 and p in trained for layer in layers for p in layer.parameters(recurse=False))

    @property
    def modules(self) -> frozenset[nn.Module]:
        """Those that have run in this step."""
        return frozenset(self._modules)

    @property
    def _first(self) -> int:
        """How many buffers the first call met."""
        return len(self._buffers_after)

    @contextmanager
    def step(self) -> Iterator[None]:
        try:
            with self._held:
                self._choose_settings()
                yield
        except BaseException:
            self._restore(self._random_before, self._buffers_before)
            raise
        final = self._buffers_after + self._buffers_before[self._first :]
        self._restore(self._random_after if self._draws else None, final)

    @contextmanager
    def call(self) -> Iterator[None]:
        if self._called:
            self._restore(self._random_before if self.draws else None, self._buffers_before)
        self._set_autocast(True)
        try:
            with nn.modules.module.register_module_forward_pre_hook(self._notice):
                handles = hooks_registered()
                yield
                self.hooked |= hooks_registered() != handles
        finally:
            self._set_autocast(False)
        if not self._called and self._buffers_before:  # now, since a backward pass may run the model again
            self._buffers_after = buffers.snapshot([(old.module, old.name) for old in self._buffers_before])
        self._called = True

    def _choose_settings(self) -> None:
        """They hold for backward passes too."""
        hold = self._held.enter_context
        hold(torch.enable_grad())
        # Autograd orders its work by counters that are kept for each thread. A second derivative mixes those of the
        # caller and of the device's thread, so its sums and collectives would come in another order on each rank.
        hold(torch.autograd.set_multithreading_enabled(False))
        hold(EAGER)
        hold(one_pool())
        hold(QUIET_HOOKS)
        if self._device.type == "cuda":
            hold(FULL_PRECISION)
        self._kernels = hold(ExitStack())
        self._held.callback(setattr, self, "_kernels", None)
        kinds = {"cpu", self._device.type}
        self._autocast = [k for k in kinds if torch.amp.is_autocast_available(k) and torch.is_autocast_enabled(k)]
        if self._autocast:  # it is meant for the closure, and would ruin the optimizer's own algebra
            self._held.callback(self._set_autocast, True)
            self._set_autocast(False)

    def _set_autocast(self, enabled: bool) -> None:
        for kind in self._autocast:
            torch.set_autocast_enabled(kind, enabled)
        torch.clear_autocast_cache()  # any autocast block around the step, even a disabled one, keeps casts alive

    def _notice(self, module: nn.Module, inputs: object) -> None:
        """The optimizer is given no module, so it learns of them as they run."""
        if threading.get_ident() != self._thread:
            return
        self.transformed |= in_transform()
        if module in self._modules:
            return
        self._modules.add(module)
        refuse_wrapper(module)
        if isinstance(module, nn.RNNBase) and not self._ledger.kernels.recurrent:  # convolutions may keep cuDNN
            self._ledger.kernels.recurrent = True
            if self._kernels is not None and self._plain:
                self._kernels.enter_context(NO_CUDNN)
        if module.training and buffers_of(module):
            with outside_transforms():
                self._buffers_before += buffers.of_module(module)

    @staticmethod
    def _restore(random: RandomState | None, saved: list[Buffer]) -> None:
        if random is not None:
            random.restore()
        if saved:
            buffers.restore(saved)
