"""Running moments of the Lagrangian's gradient."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.arrays import blank
from ...linalg.kronecker import Whitening
from .averages import WEIGHT

SAMPLE_INTERVAL, FACTOR_INTERVAL = 8, 64  # batches; at these rates each costs a small share of a pass
FORGETTING = 0.92  # per sample: a dozen samples fill a factor without outliving the gradients that they describe
POWER = 0.5  # as in Adam
DAMPING = 0.1  # of the mean variance


class Moments(NamedTuple):
    batches: int
    mean: Tensor
    mean_square: float  # of the entries of one batch's gradient
    coherence: float  # the length of `mean` over that of one batch's gradient
    metric: Whitening

    @staticmethod
    def empty(x: Tensor, tensors: list[Tensor]) -> Moments:
        """Vectors are often gates or scales that saturate. A full factor would push some against their gradient."""
        return Moments(0, torch.zeros_like(x), 0.0, 0.0, Whitening.for_tensors(tensors, diagonal=True))

    def with_gradient(self, gradient: Tensor) -> Moments:
        """The part of a batch's update that needs nothing from the device."""
        count = self.batches + 1
        return self._replace(batches=count, mean=self._toward(gradient, max(WEIGHT, 1 / count)))

    def with_lengths(self, gradient: Tensor, length: float, mean_length: float) -> Moments:
        """The rest of it, once the host knows the lengths of the gradient and of the new mean."""
        count, metric = self.batches, self.metric
        square = self.mean_square + max(WEIGHT**2, 1 / count) * (length**2 / len(gradient) - self.mean_square)
        # Gradients change fastest at the start, so both also come at 1, 2, 4, 8... batches.
        if length > 0 and (count % SAMPLE_INTERVAL == 0 or SAMPLE_INTERVAL % count == 0):
            metric = metric.sampled(
                torch.div(gradient, math.sqrt(square), out=blank(len(gradient), gradient))[None], FORGETTING
            )
        if count % FACTOR_INTERVAL == 0 or FACTOR_INTERVAL % count == 0:
            metric = metric.factorised(POWER, DAMPING)
        return Moments(count, self.mean, square, mean_length / (math.sqrt(square * len(gradient)) or 1.0), metric)

    def ahead(self, gradient: Tensor) -> Tensor:
        """The mean as it will be if the next batch is like this one: Nesterov's form of momentum."""
        return self._toward(gradient, WEIGHT)

    def _toward(self, gradient: Tensor, weight: float) -> Tensor:
        return torch.lerp(self.mean, gradient, weight, out=blank(len(gradient), gradient))
