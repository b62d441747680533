"""What the bundle solver stores."""

from __future__ import annotations

from ...storage import Kind, Schema
from .cutting_planes import Planes
from .state import BundleState

_STATE = Kind(BundleState, "route curvature radius penalty multipliers widths units former failures", cuts="planes")
SCHEMA = Schema({"kinks": _STATE, "cuts": Kind(Planes, "functions x values gradients")})
