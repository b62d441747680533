"""What the solvers with stored matrices have in common in a checkpoint."""

from __future__ import annotations

from typing import Any

import torch

from ...kkt.matrices import MatrixTest
from ...storage import Kind, Saved
from .exact import Algebra


def exact_kind(type_: Any, names: str = "", /, **parts: Kind) -> Kind:
    """For a subclass of `ExactState`, with these further fields and parts."""
    algebra = Kind(Algebra, "factored pattern singular")
    kkt = Kind(MatrixTest, "first_objective reference sizes extremes curvatures gradient_shift first_shift settled")
    return Kind(
        type_, f"curvature radius penalty multipliers secant_hessian {names}", algebra=algebra, kkt=kkt, **parts
    )


def no_extremes() -> Saved:
    """They are gathered anew from the next point on, which only makes the KKT test stricter."""
    zero = torch.zeros((), dtype=torch.float64)
    return {"kind": "extremes", "x": zero, "gradient": zero}


def exact_from_version_1(old: Saved) -> Saved:
    algebra = {"factored": False, "pattern": None, "singular": None, "floors": 1.0, "near": False}
    return {**old, **algebra, "extremes": no_extremes(), "curvatures": 0.0, "settled": False}
