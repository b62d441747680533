"""What mini-batch steps store."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...local.batches.averages import Averages
from ...local.batches.metric import Metric
from ...local.batches.moments import Moments
from ...local.batches.multipliers import Multipliers
from ...local.batches.roster import Roster
from ...local.batches.tracking import Tracking
from ...method.batches import FIRST_TESTS, StochasticState, Trust
from .kinds import Migration, Saved, kind

KINDS = {
    "stochastic": kind(StochasticState, "curvature penalty radius largest_lr trust moments tracking"),
    "batch trust": kind(Trust, "ratio owed has_edge"),
    "batch moments": kind(Moments, "batches mean mean_square coherence first_size metric"),
    "batch metric": kind(Metric, "shapes covariances roots"),
    "batch tracking": kind(Tracking, "roster averages multipliers"),
    "batch roster": kind(Roster, "blocks untracked equality"),
    "batch averages": kind(Averages, "ages counts fast slow drift deviation power"),
    "batch multipliers": kind(Multipliers, "integral applied swings slopes probed"),
}


def _state(old: Saved) -> Saved:
    """The mean gradient and the multipliers go on. The next steps are tested, and the rows measured again."""
    length = math.sqrt(old["mean_square"] * len(old["momentum"]))
    moments = {
        "kind": "batch moments",
        "batches": old["steps"],
        "mean": old["momentum"],
        "mean_square": old["mean_square"],
        "coherence": float(old["momentum"].norm()) / (length or 1.0),
        "first_size": math.sqrt(old["mean_square"]),
        "metric": _metric(old["whitening"]),
    }
    return {
        **{name: old[name] for name in ("kind", "curvature", "penalty", "radius", "largest_lr")},
        "trust": {"kind": "batch trust", "ratio": 1.0, "owed": FIRST_TESTS, "has_edge": False},
        "moments": moments,
        "tracking": _tracking(old["tracked"]),
    }


def _metric(whitening: Saved) -> Saved:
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


def _tracking(tracked: Saved) -> Saved:
    """Version 1 did not say why a block was untracked, so each is judged again: many rows are now no reason."""
    values, counts, multipliers = (tracked[name]["value"] for name in ("values", "counts", "multipliers"))
    deviation, zeros = tracked["surprises"]["value"][1], torch.zeros_like(values)
    ages, power = counts.max().expand_as(counts) if len(counts) else counts, values.square() + deviation.square()
    return {
        "kind": "batch tracking",
        "roster": {
            "kind": "batch roster",
            "blocks": tracked["blocks"],
            "untracked": (),
            "equality": tracked["equality"],
        },
        "averages": _arrays(
            "batch averages",
            ages=ages,
            counts=counts,
            fast=values,
            slow=values,
            drift=zeros,
            deviation=deviation,
            power=power,
        ),
        "multipliers": _arrays(
            "batch multipliers",
            integral=multipliers,
            applied=multipliers,
            swings=zeros.repeat(2, 1),
            slopes=zeros,
            probed=zeros,
        ),
    }


def _arrays(name: str, **fields: Tensor) -> dict[str, Any]:
    return {"kind": name, **{key: {"kind": "array", "value": value} for key, value in fields.items()}}


FROM_VERSION_1: dict[str, Migration] = {"stochastic": _state}
