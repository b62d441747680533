"""The quasi-Newton metric of a network: limited-memory BFGS over a Kronecker-factored initial matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...linalg.arrays import to_host_together
from ...linalg.kronecker import Whitening
from ...linalg.secants import Secants
from ...options import WORKING_VECTORS
from ...problem.parameters import Parameters
from ...problem.problem import Point
from ...problem.weights import is_differential

PAIRS = 36  # at most: `max_vectors` leaves room for 19 by default
LONG, LONG_PAIRS = 10**5, 6  # vectors beyond the cache make each pair cost bandwidth
# Moves that follow P change the gradient with the covariance HPH, whose power p undoes H to the power 2p / (1 + p):
# that is 6/7, 4/5 and 2/3 for these. Coupled factors have wider spectra, and wide layers too few samples.
POWER, COUPLED_POWER, LONG_POWER = 0.75, 2 / 3, 0.5
FORGETTING = 0.9  # for each sample, so that the factors are about as recent as the pairs
DAMPING = 0.02  # of the mean eigenvalue
SETTLED, HALVINGS = 24, 6  # from so many samples on, it falls with their square, by so many halvings in all
REFRESHES, LONGEST_WAIT = 8, 8  # factorisations while the number of pairs doubles, and the most pairs between two
RESOLVED = 100  # times the rounding: the least cosine between a step and its change that shows a curvature
EXTREME = 1e30  # a curvature beyond this, or its inverse, would overflow float32 in the pairs' products


@dataclass
class Metric:
    secants: Secants
    whitening: Whitening
    samples: int = 0
    damping: float = 0.0  # of the last Gauss-Newton move, times its length
    sketch: int = 0  # the rows that the next move's sketch should have

    @staticmethod
    def start(point: Point, max_vectors: int) -> Metric:
        room = (max_vectors - WORKING_VECTORS) // 2
        short = min(PAIRS, max(1, room // 2 - 2))  # a step works on a copy
        pairs = min(room, LONG_PAIRS) if len(point.x) > LONG else short
        # Joining takes copies, which long vectors cannot afford. On an equation it was slower.
        apart = len(point.x) > LONG or not point.layered or point.problem.ranks.any(is_differential(point.recorded()))
        blocks = Whitening.for_tensors if apart else Whitening.for_layers
        return Metric(Secants.empty(pairs, point.x), blocks(point.parameters.tensors))

    def opened(self) -> Metric:
        """The copy that a step works on, so that one which is interrupted changes nothing.

        Long pairs are not copied. An interrupted step then leaves its newest ones behind, which are as good.
        """
        return replace(self, secants=self.secants if self.is_long else self.secants.copy())

    @property
    def is_long(self) -> bool:
        return self.secants.steps.shape[1] > LONG

    @property
    def vectors(self) -> int:
        """That the pairs take up during a step."""
        return len(self.secants.steps) * (2 if self.is_long else 4)

    @property
    def has_scale(self) -> bool:
        """Whether its steps have a meaningful length."""
        return self.secants.count > 0

    def solve(self, vectors: Tensor, parameters: Parameters, free: Tensor | None) -> Tensor:
        """The inverse metric on the `free` variables, times each row of `vectors`."""
        shares = parameters.relative_lr

        def initial(rows: Tensor) -> Tensor:
            rows = rows if self.has_scale else rows.clone()
            return self.whitening(rows) if shares is None else self.whitening(rows.mul_(shares)).mul_(shares)

        if free is None:
            return self.secants.solve(vectors, initial)
        return self.secants.solve(vectors * free, initial).mul_(free)

    def learn(self, step: Tensor, change: Tensor, eps: float, *, eager: bool) -> bool:
        """Take in a step and the gradient's change over it. False if that is not finite.

        The curvature changes fastest at the start. `eager` follows that, for moves that have no other model of it.
        """
        pair = torch.stack([step, change])
        (square, curvature), (_, change_square) = to_host_together(pair @ pair.T)[0].tolist()
        if not max(RESOLVED * eps * (square * change_square) ** 0.5, 1 / EXTREME) < curvature < EXTREME:
            self.forget()
            return bool(change.isfinite().all())
        self.secants.add(step, change, curvature)
        self.samples += 1
        early = 2 ** ((self.samples - 1) // (2 * REFRESHES)).bit_length()
        self._update_whitening(min(early, LONGEST_WAIT) if eager else LONGEST_WAIT)
        return True

    def _update_whitening(self, period: int) -> None:
        """Samples are given one length, or those from a stiffer past would outweigh the recent ones.

        Long pairs are too few to wait for the next factorisation, so every other one is sampled at once, as it is.
        """
        pairs, whitening, coupled = self.secants, self.whitening, bool(self.whitening.biased)
        due = self.samples % period == 0
        if self.is_long and self.samples % 2:
            whitening = whitening.sampled(pairs.newest()[None], FORGETTING)
        elif due and not self.is_long:
            changes = pairs.latest(period)
            changes /= torch.linalg.vector_norm(changes, dim=1, keepdim=True)
            whitening = whitening.sampled(changes, FORGETTING, coupled=coupled)
        power = LONG_POWER if self.is_long else COUPLED_POWER if coupled else POWER
        self.whitening = whitening.factorised(power, DAMPING, self._share() if coupled else 1.0) if due else whitening

    def _share(self) -> float:
        """Of the damping. At first a flat direction may soon be steep. Later, most of the gain lies in those."""
        return 0.5 ** min(HALVINGS, max(0, round(2 * math.log2(self.samples / SETTLED))))

    def forget(self) -> None:
        self.secants.clear()
