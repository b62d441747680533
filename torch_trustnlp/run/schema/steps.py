"""What full-batch steps store."""

from __future__ import annotations

import math

import torch

from ...linalg.kronecker import Whitening
from ...linalg.secants import Secants
from ...local.cuts import Cuts
from ...local.products.metric import Metric
from ...method.balance import Extremes
from ...method.gauge import Gauge
from ...method.kinks import KinkState
from ...method.networks import NetworkState, Pace
from ...method.paper import PaperState
from ...method.progress import Mark, Progress
from ...method.safeguarded import SafeguardedState
from ...method.termination import Scales
from ...problem.sparsity import Pattern
from .kinds import Migration, Saved, kind

_EXACT = (
    "curvature radius penalty multipliers secant_hessian factored pattern singular first_objective reference sizes "
    "extremes curvatures gradient_shift first_shift settled"
)

KINDS = {
    "paper": kind(PaperState, f"{_EXACT} rho sigma"),
    "safeguarded": kind(
        SafeguardedState,
        f"{_EXACT} floors weights active near violation_cap origin restore_below phases reweighted marker futile_steps "
        "multiplier_size growing growing_steps",
    ),
    "kinks": kind(KinkState, "route curvature radius penalty multipliers widths units former cuts failures"),
    "cuts": kind(Cuts, "functions x values gradients"),
    "pattern": kind(Pattern, "starts columns colours full_rows noise"),
    "extremes": kind(Extremes, "x gradient"),
    "matrix-free": kind(
        NetworkState, "curvature radius penalty multipliers sizes samples metric gauge pace progress origin jacobians"
    ),
    "metric": kind(Metric, "secants whitening samples damping sketch"),
    "secants": kind(Secants, "steps changes inverse count"),
    "whitening": kind(Whitening, "shapes covariances roots"),
    "gauge": kind(Gauge, "scales extremes first_objective shifts extent"),
    "scales": kind(Scales, "gradient reference gradient_shift sizes constraint_shifts reaches"),
    "pace": kind(Pace, "passes residuals settled"),
    "progress": kind(Progress, "work futile best reviewed_at is_slow recoveries recovery_error"),
    "mark": kind(Mark, "work objective optimality"),
}


def _no_extremes() -> Saved:
    """They are gathered anew from the next point on, which only makes the KKT test stricter."""
    zero = torch.zeros((), dtype=torch.float64)
    return {"kind": "extremes", "x": zero, "gradient": zero}


def _exact(old: Saved) -> Saved:
    algebra = {"factored": False, "pattern": None, "singular": None, "floors": 1.0, "near": False}
    return {**old, **algebra, "extremes": _no_extremes(), "curvatures": 0.0, "settled": False}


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
            "extremes": _no_extremes(),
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


FROM_VERSION_1: dict[str, Migration] = {"paper": _exact, "safeguarded": _exact, "matrix-free": _network}
FROM_VERSION_2: dict[str, Migration] = {
    "matrix-free": lambda old: {**old, "jacobians": ()},
    "metric": lambda old: {**old, "sketch": 0},
}
