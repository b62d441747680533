"""The global random generators that a closure may draw from."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


class RandomState:
    """A snapshot of Python's, NumPy's and torch's generators, including the one of the parameters' device."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._python = random.getstate()
        self._numpy: Any = np.random.get_state()
        self._host = torch.get_rng_state()
        self._accelerator = None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._host)
        if self._accelerator is not None:
            torch.get_device_module(self._device).set_rng_state(self._accelerator, self._device)

    def same_as(self, other: RandomState) -> bool:
        return (
            self._python == other._python
            and self._numpy[2:] == other._numpy[2:]
            and np.array_equal(self._numpy[1], other._numpy[1])
            and torch.equal(self._host, other._host)
            and (self._accelerator is None or bool(self._accelerator.equal(other._accelerator)))
        )

    @contextmanager
    def replay(self) -> Iterator[None]:
        """Draw the same numbers again inside the block, and leave the generators as they were."""
        outside = RandomState(self._device)
        self.restore()
        try:
            yield
        finally:
            outside.restore()
