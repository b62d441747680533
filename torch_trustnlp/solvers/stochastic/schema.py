"""What mini-batch steps store. A migration is named after the version that it leads to."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...storage import Kind, Migration, Saved, Schema
from .averages import Averages
from .moments import Moments
from .multipliers import SETTLED, Multipliers
from .solver import LARGEST_RADIUS, StochasticState
from .tracked_rows import TrackedRows
from .tracking import Tracking
from .trust import Trust

_KINDS = {
    "stochastic": Kind(StochasticState, "curvature penalty radius first_size largest_lr trust moments tracking"),
    "batch trust": Kind(Trust, "predicted undone ratio tested searching restoring has_edge"),
    "batch moments": Kind(Moments, "batches mean mean_square coherence metric"),
    "batch tracking": Kind(Tracking, "averages multipliers present clock", roster="tracked"),
    "batch roster": Kind(TrackedRows, "blocks untracked equality counted"),
    "batch averages": Kind(Averages, "ages counts last mean deviation noise"),
    "batch multipliers": Kind(Multipliers, "integral force share slope probed probed_at mark pressed steps"),
}


def _tracking_3(old: Saved) -> Saved:
    """The multipliers and the running means go on. Units are measured again, in the next steps."""
    ages, counts, mean, deviation = (old["averages"][name]["value"] for name in ("ages", "counts", "fast", "deviation"))
    unmeasured = dict.fromkeys(
        ("force", "share", "slope", "probed", "probed_at", "mark", "pressed"), torch.zeros_like(mean)
    )
    return {
        **old,
        "averages": _arrays(
            "batch averages", ages=ages, counts=counts, last=mean, mean=mean, deviation=deviation, noise=deviation
        ),
        "multipliers": _arrays(
            "batch multipliers",
            integral=old["multipliers"]["integral"]["value"],
            steps=counts.clamp(max=SETTLED),
            **unmeasured,
        ),
        "present": {"kind": "array", "value": counts > 0},
        "clock": 0,
    }


def _state_2(old: Saved) -> Saved:
    """The mean gradient and the multipliers go on."""
    length = math.sqrt(old["mean_square"] * len(old["momentum"]))
    moments = {
        "kind": "batch moments",
        "batches": old["steps"],
        "mean": old["momentum"],
        "mean_square": old["mean_square"],
        "coherence": float(old["momentum"].norm()) / (length or 1.0),
        "metric": _metric_2(old["whitening"]),
    }
    return {
        **{name: old[name] for name in ("kind", "curvature", "penalty", "radius", "largest_lr")},
        "trust": {"kind": "batch trust", "ratio": 1.0, "has_edge": False},
        "moments": moments,
        "tracking": _tracking_2(old["tracked"]),
    }


def _metric_2(whitening: Saved) -> Saved:
    """Version 1 took a vector for a matrix of one row or column. Its roots are made anew at the next factorisation."""

    def factors(shape: tuple[int, int], pair: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        long_side = pair[shape[0] == 1]
        return tuple(pair) if min(shape) > 1 else (long_side.diagonal() if long_side.dim() == 2 else long_side,)

    shapes = whitening["shapes"]
    return {
        "kind": "batch metric",
        "shapes": [tuple(shape) if min(shape) > 1 else (max(shape),) for shape in shapes],
        "covariances": tuple(map(factors, shapes, whitening["covariances"])),
        "roots": (),
    }


def _tracking_2(tracked: Saved) -> Saved:
    """Version 1 did not say why a block was untracked, so each is judged again: many rows are now no reason."""
    values, counts, multipliers = (tracked[name]["value"] for name in ("values", "counts", "multipliers"))
    deviation, ages = tracked["surprises"]["value"][1], counts.max().expand_as(counts) if len(counts) else counts
    return {
        "kind": "batch tracking",
        "roster": {
            "kind": "batch roster",
            "blocks": tracked["blocks"],
            "untracked": (),
            "equality": tracked["equality"],
        },
        "averages": _arrays("batch averages", ages=ages, counts=counts, fast=values, deviation=deviation),
        "multipliers": _arrays("batch multipliers", integral=multipliers),
    }


def _arrays(name: str, **fields: Tensor) -> dict[str, Any]:
    return {"kind": name, **{key: {"kind": "array", "value": value} for key, value in fields.items()}}


_FROM_VERSION_1: dict[str, Migration] = {"stochastic": _state_2}
_FROM_VERSION_2: dict[str, Migration] = {
    "stochastic": lambda old: {**old, "first_size": old["radius"] / LARGEST_RADIUS},  # the radius stays allowed
    "batch trust": lambda old: {**Trust(searching=False)._asdict(), **old},
    "batch roster": lambda old: {**old, "counted": False},
    "batch tracking": _tracking_3,
}
SCHEMA = Schema(_KINDS, {1: _FROM_VERSION_1, 2: _FROM_VERSION_2})
