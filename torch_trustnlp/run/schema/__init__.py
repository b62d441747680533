"""The checkpoint's format, apart from the classes that it fills, and the migrations from earlier versions.

To rename an attribute, map the stored name to it. Any other change to the stored fields needs a new FORMAT_VERSION.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from . import batches, records, steps
from .kinds import Migration

FORMAT_VERSION = 3

KINDS = {**records.KINDS, **steps.KINDS, **batches.KINDS}
_TO_THE_NEXT: dict[int, dict[str, Migration]] = {
    1: {**records.FROM_VERSION_1, **steps.FROM_VERSION_1, **batches.FROM_VERSION_1},
    2: {**records.FROM_VERSION_2, **steps.FROM_VERSION_2, **batches.FROM_VERSION_2},
}


def migrated(value: Any, version: int) -> Any:
    """The same tree in today's format, one version at a time. `value` is left unchanged."""
    for old in range(version, FORMAT_VERSION):
        value = _applied(value, _TO_THE_NEXT[old])
    return value


def _applied(value: Any, migrations: Mapping[str, Migration]) -> Any:
    """Children are migrated before their parents."""
    if isinstance(value, list | tuple):
        return type(value)(_applied(item, migrations) for item in value)
    if not isinstance(value, Mapping):
        return value
    saved = {name: _applied(item, migrations) for name, item in value.items()}
    return migrations.get(saved["kind"], dict)(saved)
