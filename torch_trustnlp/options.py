"""The options of a run, checked once."""

from __future__ import annotations

import difflib
import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, get_args

MethodName = Literal["safeguarded", "paper"]
Curvature = Literal["auto", "exact", "quasi-newton", "gauss-newton"]

WORKING_VECTORS = 14  # points, gradients, directions and scratch that one matrix-free step holds at a time


@dataclass(frozen=True)
class Options:
    """What `TrustRegionNLP` was asked for. Its docstring describes each field."""

    method: MethodName = "safeguarded"
    hessian: Curvature = "auto"
    tol: float | None = None
    feasibility_tol: float | None = None
    stochastic: bool = False
    matrix_free: bool | None = None
    max_vectors: int = 100
    memory_budget: int = 2**30

    def __post_init__(self) -> None:
        require_choice("method", self.method, get_args(MethodName))
        require_choice("hessian", self.hessian, get_args(Curvature))
        require_choice("stochastic", self.stochastic, (False, True))
        require_choice("matrix_free", self.matrix_free, (None, False, True))
        # Plain numbers, so that a NumPy scalar cannot make a checkpoint unreadable under weights_only.
        for name in ("tol", "feasibility_tol"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, require_number(name, value, 0, strict=True))
        for name, least in (("max_vectors", WORKING_VECTORS + 4), ("memory_budget", 1)):
            object.__setattr__(self, name, int(require_number(name, getattr(self, name), least)))
        if self.method == "paper" and (self.stochastic or self.matrix_free):
            raise ValueError('method="paper" is dense and full-batch: it excludes stochastic and matrix_free')
        if self.stochastic and (self.hessian != "auto" or self.matrix_free is False):
            raise ValueError("stochastic=True has its own metric: leave hessian and matrix_free unset")


def reject_unknown(given: dict[str, Any]) -> None:
    """Raise on the first of these keywords, naming the nearest real option."""
    known = [field.name for field in fields(Options)] + ["lr", "lower", "upper", "process_group"]
    for name in given:
        if name in ("max_iter", "max_time", "callback"):
            raise TypeError(f"{name!r} is an argument of solve() and minimize(), not an option of the optimizer")
        hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, known, 1))
        raise TypeError(f"unknown option {name!r}.{hint} The options are {', '.join(known)}.")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_number(name: str, value: object, least: float, *, strict: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < least or (strict and number == least):
        raise ValueError(f"{name} must be finite and {'above' if strict else 'at least'} {least}, not {value!r}")
    return number
