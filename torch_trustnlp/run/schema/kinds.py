"""The words in which a checkpoint's format is written down."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

Saved = dict[str, Any]  # one stored object: its fields under a "kind"
Migration = Callable[[Saved], Saved]


class Kind(NamedTuple):
    """A stored kind of object: the class that it becomes, and the attribute behind each stored field."""

    type: Any
    attributes: dict[str, str]


def kind(type_: Any, fields: str, **renamed: str) -> Kind:
    """`fields` are the stored names, which never change. `renamed` gives the attribute where the code's differs."""
    return Kind(type_, {name: renamed.get(name, name) for name in fields.split()})
