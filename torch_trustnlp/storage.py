"""The words in which a checkpoint's format is written down, apart from the classes that it fills.

An object is stored as a dict of its fields under a "kind", in tensors and plain containers, which
`torch.load(weights_only=True)` accepts. To rename or regroup attributes, map the stored names to them. Any other
change to the stored fields needs a new FORMAT_VERSION, and a migration.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .result import Record, Status

FORMAT_VERSION = 5

Saved = dict[str, Any]  # one stored object
Migration = Callable[[Saved], Saved]


class Kind:
    """A class, and its stored fields, whose names never change.

    A keyword maps a stored name to an attribute of another name, or an attribute to the `Kind` of a part, whose
    fields are stored beside the object's own.
    """

    def __init__(self, type_: Any, names: str = "", /, **others: str | Kind) -> None:
        self.type = type_
        self._attributes = {name: name for name in names.split()}
        self._attributes |= {name: other for name, other in others.items() if isinstance(other, str)}
        self._parts = {attribute: other for attribute, other in others.items() if isinstance(other, Kind)}

    def stored(self, value: Any) -> Saved:
        saved = {name: getattr(value, attribute) for name, attribute in self._attributes.items()}
        for attribute, part in self._parts.items():
            saved |= part.stored(getattr(value, attribute))
        return saved

    def built(self, read: Callable[[str], Any]) -> Any:
        own = {attribute: read(name) for name, attribute in self._attributes.items()}
        return self.type(**own, **{attribute: part.built(read) for attribute, part in self._parts.items()})


class Schema:
    """Kinds by their stored names, and for each earlier version the migrations that lead from it to the next."""

    def __init__(self, kinds: dict[str, Kind], migrations: dict[int, dict[str, Migration]] | None = None) -> None:
        self._kinds, self._migrations = kinds, migrations or {}
        self._names = {kind.type: name for name, kind in kinds.items()}

    def __or__(self, other: Schema) -> Schema:
        both = {v: self._migrations.get(v, {}) | other._migrations.get(v, {}) for v in range(1, FORMAT_VERSION)}
        return Schema(self._kinds | other._kinds, both)

    def migrated(self, value: Any, version: int) -> Any:
        """The same tree in today's format, one version at a time. `value` is left unchanged."""
        for old in range(version, FORMAT_VERSION):
            value = _applied(value, self._migrations.get(old, {}))
        return value

    def encode(self, value: Any) -> Any:
        if isinstance(value, Record):
            value = replace(value, seconds=0.0)  # a clock reading would make equal runs give unequal checkpoints
        if name := self._names.get(type(value)):
            return {"kind": name, **{key: self.encode(item) for key, item in self._kinds[name].stored(value).items()}}
        if isinstance(value, Status):
            return {"kind": "status", "value": value.value}
        if isinstance(value, torch.dtype):
            return {"kind": "dtype", "value": str(value).removeprefix("torch.")}
        if isinstance(value, np.ndarray):
            return {"kind": "array", "value": torch.from_numpy(value.copy())}
        if isinstance(value, dict):
            return {"kind": "dict", "value": self.encode(list(value.items()))}
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(self.encode, value))
        if isinstance(value, Tensor):
            return value.clone()
        if isinstance(value, np.generic):
            return value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        return str(value)  # a constraint's name of some other type, such as an enum

    def decode(self, value: Any, device: torch.device) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(self.decode(item, device) for item in value)
        if isinstance(value, Tensor):
            return value.to(device, copy=True)
        if not isinstance(value, Mapping):
            return math.nan if value != value else value  # one object, so that records with a NaN in them compare equal
        match value["kind"]:
            case "status":
                return Status(value["value"])
            case "dtype":
                return getattr(torch, value["value"])
            case "array":
                return value["value"].cpu().numpy().copy()
            case "dict":
                return dict(self.decode(value["value"], device))
            case name:
                return self._kinds[name].built(lambda key: self.decode(value[key], device))


def _applied(value: Any, migrations: Mapping[str, Migration]) -> Any:
    """Children are migrated before their parents."""
    if isinstance(value, list | tuple):
        return type(value)(_applied(item, migrations) for item in value)
    if not isinstance(value, Mapping):
        return value
    saved = {name: _applied(item, migrations) for name, item in value.items()}
    return migrations.get(saved["kind"], dict)(saved)
