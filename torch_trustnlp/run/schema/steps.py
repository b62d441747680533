"""What full-batch steps store."""

from __future__ import annotations

from ...linalg.kronecker import Whitening
from ...linalg.secants import Secants
from ...method.dense.paper import PaperState
from ...method.dense.safeguarded import SafeguardedState
from ...method.large.state import MatrixFreeState, Phase, Window
from ...method.termination import Scales
from .kinds import Migration, kind

KINDS = {
    "scales": kind(Scales, "gradient reference gradient_shift sizes constraint_shifts"),
    "paper": kind(
        PaperState,
        "curvature radius penalty multipliers secant_hessian first_objective reference sizes gradient_shift "
        "first_shift rho sigma",
    ),
    "safeguarded": kind(
        SafeguardedState,
        "curvature radius penalty multipliers secant_hessian first_objective reference sizes gradient_shift "
        "first_shift weights active violation_cap origin restore_below phases reweighted marker futile_steps "
        "multiplier_size growing growing_steps",
    ),
    "matrix-free": kind(
        MatrixFreeState,
        "curvature radius penalty multipliers sizes violation_cap arrival scales first_objective pull secants "
        "whitening damping phase window windows hurried total_decrease previous_residuals merit_credit "
        "pass_credit metric_costs least_distance stagnant_windows least_error idle_steps recoveries "
        "recovery_error",
    ),
    "window": kind(Window, "steps decrease first_error"),
    "phase": kind(Phase, "length passes first_error least_error"),
    "secants": kind(Secants, "steps changes order products"),
    "whitening": kind(Whitening, "shapes forgetting refresh samples covariances roots"),
}

FROM_VERSION_1: dict[str, Migration] = {}
