"""What the network solver stores."""

from __future__ import annotations

import math

import torch

from ...kkt.conditions import Scales
from ...kkt.products import ProductTest
from ...linalg.secants import Secants
from ...storage import Kind, Migration, Saved, Schema
from ..shared.schema import no_extremes
from .metric import Metric
from .progress import Mark, Progress
from .state import NetworkState, Pace

_KINDS = {
    "matrix-free": Kind(
        NetworkState,
        "curvature radius penalty multipliers sizes samples metric pace progress origin jacobians width",
        gauge="kkt",
    ),
    "metric": Kind(Metric, "secants whitening samples damping sketch"),
    "secants": Kind(Secants, "steps changes inverse count"),
    "gauge": Kind(ProductTest, "scales extremes first_objective shifts extent"),
    "scales": Kind(Scales, "gradient reference gradient_shift sizes constraint_shifts reaches"),
    "pace": Kind(Pace, "passes residuals settled"),
    "progress": Kind(Progress, "work futile best reviewed_at is_slow recoveries recovery_error"),
    "mark": Kind(Mark, "work objective optimality"),
}


def _network(old: Saved) -> Saved:
    """The merit function, the scales and the curvature go on. The schedule of multiplier updates has no successor."""
    scales, unset = old["scales"], {"kind": "mark", "work": 0, "objective": math.inf, "optimality": math.inf}
    metric = {"secants": _secants(old["secants"]), "whitening": _whitening(old["whitening"]), "damping": old["damping"]}
    counts = {"work": 0, "futile": 0, "is_slow": False, "recoveries": old["recoveries"]}
    return {
        **{name: old[name] for name in ("kind", "curvature", "radius", "penalty")},
        **{name: {"kind": "array", "value": old[name]} for name in ("multipliers", "sizes")},
        "samples": None,
        "origin": None,
        "metric": {"kind": "metric", **metric, "samples": old["whitening"]["samples"]},
        "gauge": {
            "kind": "gauge",
            "scales": {**scales, "reaches": torch.full_like(scales["sizes"], math.inf)},
            "extremes": no_extremes(),
            "first_objective": old["first_objective"],
            "shifts": {"kind": "array", "value": scales["constraint_shifts"]},
            "extent": 0.0,
        },
        "pace": {"kind": "pace", "passes": 0, "residuals": None, "settled": False},
        "progress": {"kind": "progress", **counts, "best": unset, "reviewed_at": unset, "recovery_error": math.inf},
    }


def _secants(old: Saved) -> Saved:
    """Version 1 had a spare row, kept the rows in any order, and stored the triangle itself."""
    order, spare = list(old["order"]), len(old["steps"]) - 1 - len(old["order"])
    steps, changes = (torch.nn.functional.pad(old[name][order], (0, 0, 0, spare)) for name in ("steps", "changes"))
    inverse = torch.nn.functional.pad(old["products"].inverse(), (0, spare, 0, spare)).to(steps.dtype)
    return {"kind": "secants", "steps": steps, "changes": changes, "inverse": inverse, "count": len(order)}


def _whitening(old: Saved) -> Saved:
    """A vector has one factor in place of two. The roots are made anew at the next factorisation."""
    shapes = [(height, width) if min(height, width) > 1 else (1, height * width) for height, width in old["shapes"]]
    pairs = zip(old["shapes"], old["covariances"], strict=False)
    covariances = tuple(tuple(pair) if min(shape) > 1 else (pair[shape[0] == 1],) for shape, pair in pairs)
    return {"kind": "whitening", "shapes": shapes, "covariances": covariances, "roots": ()}


_FROM_VERSION_1: dict[str, Migration] = {"matrix-free": _network}
_FROM_VERSION_2: dict[str, Migration] = {
    "matrix-free": lambda old: {**old, "jacobians": ()},
    "metric": lambda old: {**old, "sketch": 0},
}
_FROM_VERSION_3: dict[str, Migration] = {"matrix-free": lambda old: {**old, "width": 0.0}}
SCHEMA = Schema(_KINDS, {1: _FROM_VERSION_1, 2: _FROM_VERSION_2, 3: _FROM_VERSION_3})
