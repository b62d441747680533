"""What mini-batch steps store."""

from __future__ import annotations

from ...method.stochastic import Geometry, StochasticState
from ...method.tracking import Tracked
from .kinds import Migration, kind

KINDS = {
    "stochastic": kind(
        StochasticState,
        "curvature radius penalty steps largest_lr momentum mean_square whitening last_step tracked geometry",
    ),
    "tracked": kind(Tracked, "blocks untracked equality values multipliers counts surprises rows"),
    "geometry": kind(Geometry, "images gram speeds factor inverse"),
}

FROM_VERSION_1: dict[str, Migration] = {}
