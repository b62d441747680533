"""Running moments of the Lagrangian's gradient."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .metric import Metric

MEAN_WEIGHT, SQUARE_WEIGHT = 0.1, 0.01  # of the newest batch
FIRST_SAMPLES = 8  # batches that are all sampled for the metric, before its first factorisation
SAMPLE_INTERVAL, FACTOR_INTERVAL = 8, 64  # batches; at these rates each costs a small share of a pass


class Moments(NamedTuple):
    batches: int
    mean: Tensor
    mean_square: float  # of the entries of one batch's gradient
    coherence: float  # the length of `mean` over that of one batch's gradient
    first_size: float  # the root of `mean_square` over the first batches, in which the multipliers have no part yet
    metric: Metric

    @staticmethod
    def empty(x: Tensor, metric: Metric) -> Moments:
        return Moments(0, torch.zeros_like(x), 0.0, 0.0, 0.0, metric)

    @property
    def ready(self) -> bool:
        """Whether there is a metric and a `first_size` to measure rows against."""
        return self.batches >= FIRST_SAMPLES

    def with_gradient(self, gradient: Tensor) -> Moments:
        """The part of a batch's update that needs nothing from the device."""
        count = self.batches + 1
        return self._replace(batches=count, mean=self.mean.lerp(gradient, max(MEAN_WEIGHT, 1 / count)))

    def with_lengths(self, gradient: Tensor, length: float, mean_length: float) -> Moments:
        """The rest of it, once the host knows the lengths of the gradient and of the new mean."""
        count, metric, first = self.batches, self.metric, self.batches <= FIRST_SAMPLES
        square = self.mean_square + max(SQUARE_WEIGHT, 1 / count) * (length**2 / len(gradient) - self.mean_square)
        if length > 0 and (first or count % SAMPLE_INTERVAL == 0):
            metric = metric.sampled(gradient / math.sqrt(square))
        # Gradients change fastest at the start, so the first factorisations come at 8, 16 and 32 batches.
        if self.ready and (count % FACTOR_INTERVAL == 0 or FACTOR_INTERVAL % count == 0):
            metric = metric.factorised()
        size = math.sqrt(square)
        coherence = mean_length / (size * math.sqrt(len(gradient)) or 1.0)
        return Moments(count, self.mean, square, coherence, size if first else self.first_size, metric)

    def ahead(self, gradient: Tensor) -> Tensor:
        """The mean as it will be if the next batch is like this one: Nesterov's form of momentum."""
        return self.mean.lerp(gradient, MEAN_WEIGHT)
