"""What the printed method stores."""

from __future__ import annotations

from ...storage import Schema
from ..shared.schema import exact_from_version_1, exact_kind
from .step import PaperState

SCHEMA = Schema({"paper": exact_kind(PaperState, "rho sigma")}, {1: {"paper": exact_from_version_1}})
