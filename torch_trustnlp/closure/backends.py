"""Settings of the whole process that a step needs. Each is put back when the last step that holds it ends."""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController
from torch.nn.attention import SDPBackend, sdpa_kernel


class Switch:
    """A context that any number of threads may hold at once, and may leave in any order."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._lock, self._holders = setting, threading.Lock(), 0
        self._entered: AbstractContextManager[Any] = nullcontext()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._entered = self._setting()
                self._entered.__enter__()
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._entered.__exit__(None, None, None)


def _ignoring(message: str) -> Switch:
    """`warnings.catch_warnings` is not thread-safe, and makes Python forget which warnings it has shown."""
    entry = ("ignore", re.compile(re.escape(message)), UserWarning, None, 0)

    @contextmanager
    def setting() -> Iterator[None]:
        filters: Any = warnings.filters
        filters.insert(0, entry)
        try:
            yield
        finally:
            if entry in filters:
                filters.remove(entry)

    return Switch(setting)


@contextmanager
def _setting(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def without_tf32() -> Iterator[None]:
    """TF32 keeps 10 bits of mantissa, which would drown the differences that the merit test takes.

    torch has an old and a new set of switches. The old ones write to the new, and refuse to be read while the two
    disagree. So each old one that can be read is used, and the new ones are put back last.
    """
    backends: Any = torch.backends
    matmul, cudnn = backends.cuda.matmul, backends.cudnn
    leaves = [matmul, cudnn.conv, cudnn.rnn] if hasattr(cudnn, "conv") else []
    coarse = [leaf for leaf in leaves if leaf.fp32_precision == "tf32"]
    with ExitStack() as stack:
        if leaves:
            shared = _own_precision(cudnn, backends, backends.fp32_precision)  # cuDNN's stands for all of CUDA
            parents = [(leaf, cudnn, shared) for leaf in coarse]
            for leaf, *parent in [*parents, (backends.mkldnn.matmul, backends, backends.fp32_precision)]:
                stack.callback(_put_back, leaf, _own_precision(leaf, *parent), leaf.fp32_precision)
        with suppress(RuntimeError):
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        for owner in (matmul, cudnn):
            with suppress(RuntimeError):
                if owner.allow_tf32:
                    stack.enter_context(_setting(owner, "allow_tf32", False))
        for leaf in coarse:
            leaf.fp32_precision = "ieee"
        yield


def _own_precision(owner: Any, parent: Any, parents_own: str) -> str:
    """A switch that is "none" reads as its parent does, so only a change of the parent tells the two apart."""
    value: str = owner.fp32_precision
    parent.fp32_precision = "ieee" if value == "tf32" else "tf32"
    follows = owner.fp32_precision != value
    parent.fp32_precision = parents_own
    return "none" if follows else value


def _put_back(leaf: Any, own: str, effective: str) -> None:
    leaf.fp32_precision = own
    if leaf.fp32_precision != effective:  # cuDNN's initial setting, TF32 unless a parent is set, has no name
        leaf.fp32_precision = effective


@cache
def _private_blas() -> ThreadpoolController:
    """The copies that NumPy's and SciPy's wheels bring along. One that torch shares must keep its threads."""
    found = ThreadpoolController()
    paths = [library["filepath"] for library in found.select(user_api="blas").info()]
    return found.select(filepath=[path for path in paths if re.search(r"(numpy|scipy)[\\/]?\.(dy)?libs", path)])


@contextmanager
def one_pool() -> Iterator[None]:
    """Their idle threads spin, and take the cores from torch's: a step with 12,000 rows was five times as slow.

    This is no `Switch`, because threadpoolctl lets only the thread that has set a limit lift it.
    """
    with ExitStack() as stack:
        if _POOL_OWNER.acquire(blocking=False):
            stack.callback(_POOL_OWNER.release)
            stack.enter_context(_private_blas().limit(limits=1))
        yield


_POOL_OWNER = threading.Lock()
FULL_PRECISION = Switch(without_tf32)
# Compiled graphs, fused attention and cuDNN's recurrent kernels have no second derivative.
EAGER = Switch(lambda: torch.compiler.set_stance("force_eager"))
PLAIN_ATTENTION = Switch(lambda: sdpa_kernel(SDPBackend.MATH))
NO_CUDNN = Switch(lambda: _setting(torch.backends.cudnn, "enabled", False))
# The global hook by which a step learns of modules does not mind being called twice.
QUIET_HOOKS = _ignoring("Using `torch.compile(module)` when there are global hooks")
# vmap loops over an operation that has no batching rule, such as CUDA's LSTM cell, and still batches all the others.
QUIET_BATCHING = _ignoring("There is a performance drop")
