"""Confidence bounds on any smooth function of means, from a few dozen calls of it.

To first order a row's error is a sum of the samples' *influences*. Under the Bayesian bootstrap each has an
exponential weight, which gives the sum's cumulants. One more sample joins them: the worst that could come next. For a
plain rate that construction is Clopper and Pearson's bound, so it allows for skew and for a count of zero.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from ..options import require_number
from ..result import TrustNLPWarning
from .outcomes import distinct, is_whole, possible

FOLDS = 32  # their variance has 31 degrees of freedom, which widens a 95% bound by 3%
UNSEEN = 24  # the most samples that are tried as the worst next one, beside the folds
RESOLVED = 256  # a kind of sample is added once for so many that there are, so that float32 resolves the change


class Influences(NamedTuple):
    """For each row."""

    squares: Tensor  # summed over the samples
    cubes: Tensor
    next: Tensor  # one line for each sample that could come next
    freedom: float  # the degrees of freedom of `squares`


def upper_bound(fn: Callable[..., Tensor], *samples: Tensor, confidence: float = 0.95) -> Tensor:
    """Bounds on the rows of `fn(*samples)` in the population, which hold together at this confidence.

    The samples share their first axis, along which they are independent draws. `fn` returns means, rates, or
    ratios and gaps of them. It is called at most 60 times, with some samples left out or added. Pass events as
    0 and 1, so that one that has not been seen is allowed for.

    The result has the shape of the rows and is differentiable. The confidence is approximate, and is void for
    samples that training has seen, even only through this bound.
    """
    if not 0.5 <= (confidence := require_number("confidence", confidence, 0)) < 1:
        raise ValueError(f"confidence must be at least 0.5 and below 1, such as 0.95, not {confidence!r}")
    _check(fn, samples)
    value = _checked(fn(*samples))
    if not value.numel() or not all(sample.isfinite().all() or value.isfinite().all() for sample in samples):
        return value  # as at a trial point outside a closure's domain
    statistic = _Statistic(fn, samples, value)
    influences = _of_kinds(statistic) or _of_folds(statistic)
    margins = _margins(_with_far_samples(influences, statistic), (1 - confidence) / value.numel())
    statistic.require_means(margins)
    return value + margins.to(value.dtype).view(value.shape)


class _Statistic:
    """`fn` on altered samples. Its rows are flat, and as wide as the device allows."""

    def __init__(self, fn: Callable[..., Tensor], samples: Sequence[Tensor], value: Tensor) -> None:
        self.fn, self.samples, self.shape = fn, samples, value.shape
        self.value = self._defined(value.flatten(), "")

    def __call__(self, samples: Sequence[Tensor]) -> Tensor:
        if (rows := self.fn(*samples)).shape != self.shape:
            raise ValueError(
                f"upper_bound's fn gave rows of shape {tuple(self.shape)} for {len(self.samples[0])} samples and "
                f"{tuple(rows.shape)} for {len(samples[0])}. It must average over the samples, and give the same "
                "rows whichever groups are among them"
            )
        return rows.flatten()

    def detached(self) -> _Statistic:
        if not any(sample.requires_grad for sample in self.samples):
            return self
        samples = [sample.detach() for sample in self.samples]
        return _Statistic(self.fn, samples, self.fn(*samples))

    def without(self, masks: Tensor) -> Tensor:
        """The rows' change without the samples that each mask marks."""
        kept = ((~mask).nonzero()[:, 0] for mask in masks)
        rows = torch.stack([self([s.index_select(0, index.to(s.device)) for s in self.samples]) for index in kept])
        return self._defined(rows, " once a few samples are left out") - self.value

    def adding(self, extra: Sequence[Tensor], copies: Sequence[int] | None = None) -> Tensor:
        """The rows' change for each of the `extra` samples. One that `fn` cannot take changes nothing."""
        changes = []
        for i, count in enumerate(copies or [1] * len(extra[0])):
            pairs = zip(self.samples, extra, strict=True)
            rows = self([torch.cat([old, new[i].expand(count, *old.shape[1:])]) for old, new in pairs])
            changes.append((rows - self.value) / count)
        return torch.stack(changes).nan_to_num(0, 0, 0)

    def require_means(self, margins: Tensor) -> None:
        """A mean is the same when each sample is there twice. A sum has no value in the population."""
        doubled, value = self([torch.cat([sample, sample]) for sample in self.samples]), self.value
        slack = margins.abs() + torch.finfo(value.dtype).eps ** 0.5 * value.abs().max()
        if (grown := (doubled - value).abs() > slack + value.abs() / 2).any():
            raise ValueError(
                f"row {int(grown.nonzero()[0])} of upper_bound's fn grows with the number of samples, so it has no "
                "value in the population: use a mean or a rate in place of a sum or a count"
            )

    @staticmethod
    def _defined(rows: Tensor, when: str) -> Tensor:
        if not (finite := rows.isfinite()).all():
            raise ValueError(
                f"row {int((~finite).nonzero()[0, -1])} of upper_bound's fn is not finite{when}: its group is too "
                "small to bound. Give it more samples, or merge it with another group"
            )
        return rows


def _of_kinds(statistic: _Statistic) -> Influences | None:
    """Decisions, labels and groups make only a few kinds of sample, and each kind's influence is measured exactly."""
    if not all(map(is_whole, statistic.samples)):
        return None
    first, counts = distinct(statistic.samples)
    if len(first) > FOLDS:
        return None
    statistic = statistic.detached()  # whole numbers have no small changes, and a proxy's would go to a single sample
    samples, size = statistic.samples, len(statistic.samples[0])
    if len(alone := first[counts == 1][: UNSEEN // 2]):
        statistic.without(alone[:, None] == torch.arange(size, device=alone.device))
    others = possible(samples, FOLDS + UNSEEN - len(first) - len(alone))
    kinds = [torch.cat([sample[first.to(sample.device)], other]) for sample, other in zip(samples, others, strict=True)]
    index = distinct(kinds)[0]
    counts = torch.nn.functional.pad(counts, (0, len(others[0])))[index]
    changes = statistic.adding([kind[index.to(kind.device)] for kind in kinds], (1 + counts // RESOLVED).tolist())
    changes = changes.double()
    return Influences(counts.to(changes) @ changes**2, counts.to(changes) @ changes**3, changes, np.inf)


def _of_folds(statistic: _Statistic) -> Influences:
    """The jackknife over folds, which are drawn once and for all so that the order of the samples does no harm."""
    size = len(statistic.samples[0])
    folds = min(FOLDS, size)
    fold = np.random.default_rng(size).permutation(size) % folds
    changes = statistic.without(torch.from_numpy(fold == np.arange(folds)[:, None])).double()
    sums = changes.mean(0) - changes
    others = statistic.adding(possible(statistic.samples, UNSEEN)).double()
    return Influences((sums**2).sum(0) * (1 - 1 / folds), (sums**3).sum(0), others, folds - 1)


def _with_far_samples(influences: Influences, statistic: _Statistic) -> Influences:
    """A row that nothing has moved may count an event that `fn` finds itself, by a threshold that no sample passed."""
    if not (still := (influences.squares == 0) & (influences.next == 0).all(0)).any():
        return influences
    far = statistic.adding(possible(statistic.samples, 2, far=True)).double() * still
    if (unmoved := still & (far == 0).all(0)).any():
        warnings.warn(
            f"row {int(unmoved.nonzero()[0])} of upper_bound's fn is the same whichever samples are left out or "
            "added, so its bound is just its value. If it is the rate of an event, pass the events as 0 and 1",
            TrustNLPWarning,
            stacklevel=3,
        )
    return influences._replace(next=torch.cat([influences.next, far]))


def _margins(influences: Influences, risk: float) -> Tensor:
    """The quantile of a gamma distribution with the sum's first three cumulants, after Wilson and Hilferty."""
    squares, cubes, others, freedom = influences
    typical = cubes / torch.where(squares > 0, squares, 1)  # the size of a rare event, even if none of `others` is one
    worst = torch.maximum(others.amax(0), typical).clamp(min=0)
    variance = squares + worst**2
    spread = torch.where(variance > 0, variance, 1).sqrt()
    skew = 2 * (cubes + worst**3) / spread**3
    normal = -float(ndtri(risk) if freedom == np.inf else stdtrit(freedom, risk))
    root = normal / 6 - skew / 36
    return worst + (variance > 0) * spread * 2 * root * (3 + 3 * skew * root + (skew * root) ** 2)


def _check(fn: object, samples: Sequence[object]) -> None:
    if not callable(fn):
        raise TypeError(f"upper_bound takes a function of the samples first, not {type(fn).__name__}")
    if not samples:
        raise TypeError("upper_bound needs the samples after fn, as in upper_bound(fn, decisions, labels)")
    lengths = []
    for position, sample in enumerate(samples):
        if not isinstance(sample, Tensor) or sample.dim() == 0:
            kind = "a scalar" if isinstance(sample, Tensor) else f"of type {type(sample).__name__}"
            raise TypeError(
                f"upper_bound takes tensors with one entry for each sample, and argument {position + 1} after fn is "
                f"{kind}. Give confidence by name, and constants to fn itself"
            )
        lengths.append(len(sample))
    if len(set(lengths)) > 1:
        raise ValueError(f"upper_bound's samples must share their first axis, and have different lengths: {lengths}")
    if lengths[0] < 2:
        raise ValueError(f"upper_bound got {lengths[0]} samples: that group is too small to bound")


def _checked(rows: object) -> Tensor:
    if not isinstance(rows, Tensor) or rows.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"upper_bound's fn must return one float32 or float64 tensor, not {getattr(rows, 'dtype', type(rows))}: "
            "convert with .float() before averaging, and join several rows with torch.cat"
        )
    return rows
