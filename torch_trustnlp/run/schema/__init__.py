"""The checkpoint's format, apart from the classes that it fills, and the migrations from earlier versions.

To rename an attribute, map the stored name to it. Any other change to the stored fields needs a new FORMAT_VERSION.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from . import batches, records, steps

FORMAT_VERSION = 2

KINDS = {**records.KINDS, **steps.KINDS, **batches.KINDS}
_FROM_VERSION_1 = {**records.FROM_VERSION_1, **steps.FROM_VERSION_1, **batches.FROM_VERSION_1}


def from_version_1(value: Any) -> Any:
    """The same tree in version 2. Children are migrated before their parents, and `value` is left unchanged."""
    if isinstance(value, list | tuple):
        return type(value)(map(from_version_1, value))
    if not isinstance(value, Mapping):
        return value
    saved = {name: from_version_1(item) for name, item in value.items()}
    return _FROM_VERSION_1.get(saved["kind"], dict)(saved)
