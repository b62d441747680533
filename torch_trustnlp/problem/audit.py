"""Checks that the closure's graph tells the truth about its values."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..linalg.arrays import norm
from .derivatives import NoSecondDerivativeError
from .graph import Survey, first_to_fail, survey
from .problem import Point

PROBE_LENGTH = 1e-3  # relative: long enough to show in float32, short enough to stay in one smooth piece
DRIFT = 2 / 3  # the power of eps beyond which a change between calls is not rounding, even in sums that cancel
MISMATCH = 0.02  # a derivative this far from its finite difference is wrong, not just rounded


def require_finite(point: Point, *, allow_missing_rows: bool) -> None:
    """Raise, naming the first value that is NaN or infinite."""
    if not math.isfinite(point.objective):
        name, value = "the loss", point.objective
    elif not allow_missing_rows and not point.finite:
        row = int((~point.constraints.isfinite()).nonzero()[0])
        name, value = f"constraint {point.layout.row_name(row)}", float(point.constraints[row])
    else:
        return
    cause = "Check the data and the initial values" if point.x.isfinite().all() else "So are some parameters"
    raise ValueError(f"{name} is {value} at the starting point, where it must be finite. {cause}")


def undifferentiable_start(point: Point) -> ValueError:
    """The error for a starting point with a gradient that is not finite."""
    return ValueError(f"{_nan_gradient(point, 'at the starting point')}, or start elsewhere")


def nan_gradient_ahead(point: Point, multipliers: Tensor) -> str | None:
    """What to tell a run that has stalled, if the gradient ceases to be finite just downhill of it."""
    slope, sizes = point.gradient(multipliers), point.x.abs().clamp(min=1)
    for length in (math.sqrt(point.eps), PROBE_LENGTH):
        x = point.x - length * sizes * slope.sign().nan_to_num(0)
        if (blocked := point.parameters.blocked(x, slope)) is not None:  # singular bounds are no fault
            x = torch.where(blocked, point.x, x)
        ahead = point.problem.evaluate(point.parameters.project(x))
        if ahead.finite and not ahead.gradient(torch.ones_like(multipliers)).isfinite().all():
            return _nan_gradient(ahead, "just beyond this point, where the values are finite")
    return None


def _nan_gradient(point: Point, place: str) -> str:
    name, ones = "the loss", torch.ones_like(point.constraints)
    if point.gradient().isfinite().all():
        name = "a constraint"
        if point.problem.ranks.size == 1:
            for block, tensor in zip(point.layout.blocks, point.outputs.tensors, strict=True):
                if not point.derivatives.pull([tensor], [torch.ones_like(tensor)]).isfinite().all():
                    name = f"constraint {block.name}"
                    break
    operation = first_to_fail([point.outputs.loss, point.outputs.constraints], lambda: point.gradient(ones))
    source = f", first in the backward pass of {operation}" if operation else ""
    return (
        f"the gradient of {name} is NaN or infinite {place}{source}. "
        "Look for sqrt, log, a division or a fractional power at 0, also in the unused branch of torch.where. "
        "Keep its argument away from there, for example by clamp"
    )


def audit(point: Point) -> None:
    """Refuse outputs that are cut off from the graph, and notice second derivatives that are silently missing."""
    ledger, ranks = point.problem.ledger, point.problem.ranks
    found = _survey(point)
    ledger.graph_elements, ledger.complex_pairs = found.elements, found.complex_pairs
    audit_origin(point, found)
    loose = [not connected and size > 0 for connected, size in zip(found.connected, _sizes(point), strict=True)]
    if ranks.any(any(loose)):
        # A constant is allowed. What gives a detached value away is that it moves with the parameters.
        nearby = nearby_point(point, PROBE_LENGTH)
        if loose[0] and _differs(point.loss, nearby.loss):
            raise _cut_off("the loss")
        for block, suspect in zip(point.layout.blocks, loose[1:], strict=True):
            if suspect and not block.local and _differs(point.constraints[block.rows], nearby.constraints[block.rows]):
                raise _cut_off(f"constraint {block.name}")
        if not any(found.connected) and ranks.size == 1:
            ledger.warn_once(
                "constant",
                "nothing that the closure returns depends on the parameters. Compute the loss and the constraints "
                "inside the closure, and not under torch.no_grad().",
            )
    refuse_altering_hooks(point)
    if ranks.any(found.custom) and ledger.second_order:
        twice = point.problem.derivatives.twice
        _check_second_derivative(point)
        point.problem.derivatives.twice = twice  # this check is no reason to keep to the plain kernels


def audit_origin(point: Point, found: Survey | None = None) -> None:
    """Refuse a graph that does not begin at the optimizer's parameters, or was not recorded by this call."""
    found, ranks = found or _survey(point), point.problem.ranks
    if not any(found.connected) and point.outputs.loss.requires_grad and ranks.size == 1:
        raise ValueError(
            "the closure depends on none of the optimizer's parameters, but on other tensors that require grad. "
            "Was the optimizer given another model, or created before the parameters were replaced or moved? "
            "Then create a new optimizer"
        )
    older = {node for node in found.computed if node._sequence_nr() < point.first_node}
    # Other threads count their nodes apart, so the proof is that a second call meets the same node.
    if ranks.any(bool(older)) and (stale := older.intersection(_survey(point.problem.evaluate(point.x)).computed)):
        operation = max(stale, key=lambda node: node._sequence_nr()).name().partition("Backward")[0]
        raise ValueError(
            f"the closure uses a tensor that was computed from the parameters before it was called (by {operation}), "
            "which cannot follow them to a trial point. Move the forward pass inside the closure, or detach() a "
            "value that is meant to be constant"
        )


def audit_flat_rows(point: Point, flat: Tensor) -> None:
    """Among rows with a zero gradient, refuse one that moves with the parameters and still has none."""
    if not flat.any():
        return
    nearby = nearby_point(point, PROBE_LENGTH)
    if nearby.finite:
        # A smooth row changes by the square of the probe's length or less; rounding must not count as a change.
        moved = (nearby.constraints - point.constraints).abs() > 16 * point.eps * point.constraints.abs()
        for row in (flat & moved).nonzero().flatten()[:8].tolist():
            unit = torch.zeros_like(point.constraints).index_fill_(0, flat.new_tensor(row, dtype=torch.long), 1)
            if not nearby.gradient(unit, objective=False).any():
                raise _cut_off(f"constraint {point.layout.row_name(row)}")


class _WithoutTensorHooks(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.register_hook:
            args, kwargs = (args[0], lambda _: None), None
        return function(*args, **(kwargs or {}))


def refuse_altering_hooks(point: Point) -> None:
    """A hook that only looks at gradients is harmless. One that changes them makes them another function's."""
    modules = point.problem.effects.modules
    tables: list[Any] = [p._backward_hooks for p in point.parameters.tensors]
    tables += [table for module in modules for table in (module._backward_hooks, module._backward_pre_hooks)]
    saved = [(table, dict(table)) for table in tables if table]
    if not point.problem.ranks.any(bool(saved) or point.problem.effects.hooked):
        return
    weights = torch.ones_like(point.constraints)
    hooked = point.gradient(weights)
    try:
        for table, _ in saved:
            table.clear()
        with _WithoutTensorHooks():
            again = point.problem.evaluate(point.x)
        plain = again.gradient(weights)
    finally:
        for table, hooks in saved:
            table.update(hooks)
    if norm(hooked - plain) > math.sqrt(point.eps) * max(norm(plain), norm(point.gradient())):
        raise ValueError(
            "a backward hook on a tensor or a module changes the gradients, and this optimizer needs those of "
            "the closure's own values. Remove the hook: hold entries fixed by bounds with lower == upper, or "
            "multiply by the mask in the forward pass. The trust region makes clipping needless"
        )


def keeps_state(point: Point, scale: float) -> bool:
    """Whether a second call gives values that no order of summing explains. `scale` is a size of the objective."""
    again, slack = point.problem.evaluate(point.x), point.eps**DRIFT
    change, size = point.compare(again.x, again.constraints).change, max(abs(point.objective), abs(scale))
    return not (
        abs(again.objective - point.objective) <= slack * size and change <= slack * max(1, point.figures.magnitude)
    )


def is_repeatable(point: Point) -> bool:
    """Whether a second call at the same parameters gives the same values."""
    again = point.problem.evaluate(point.x)
    return same_values(point, again.objective, point.compare(again.x, again.constraints).change)


def same_values(point: Point, objective: float, change: float) -> bool:
    """Whether another objective, and constraints that differ by `change`, are equal but for the order of a sum."""
    slack, scale = 64 * point.eps, max(point.figures.magnitude, min(1, abs(objective)))
    return abs(point.objective - objective) <= slack * abs(objective) and change <= slack * scale


def _survey(point: Point) -> Survey:
    return survey([point.outputs.loss, *point.outputs.tensors], point.parameters.tensors)


def _sizes(point: Point) -> list[int]:
    return [1, *(tensor.numel() for tensor in point.outputs.tensors)]


def _differs(before: Tensor, after: Tensor) -> bool:
    return bool(((before != after) & before.isfinite() & ~after.isnan()).any())


def nearby_point(point: Point, length: float) -> Point:
    """A point in a random direction, reflected where that would leave the bounds."""
    step = length * point.x.abs().clamp(min=1) * point.parameters.noise(0)
    if (blocked := point.parameters.blocked(point.x, -step)) is not None:
        step = torch.where(blocked, -step, step)
    return point.problem.evaluate(point.parameters.project(point.x + step))


def _cut_off(name: str) -> ValueError:
    return ValueError(
        f"{name} changes with the parameters but has no gradient: it is cut off from the graph. Look for .detach(), "
        ".item(), .data, torch.no_grad(), a comparison or torch.tensor([a, b]), which should be torch.stack([a, b])"
    )


def _check_second_derivative(point: Point) -> None:
    """Compare the mean of two Hessian products with the change in the gradient between their points."""
    weights = torch.linspace(0.5, 1.5, point.layout.size, dtype=torch.float64, device=point.x.device)
    nearby = nearby_point(point, math.sqrt(point.eps))
    step = nearby.x - point.x
    gradient = point.gradient(weights)
    change = nearby.gradient(weights) - gradient
    predicted = (point.hessian(weights)(step) + nearby.hessian(weights)(step)) / 2
    error, size, noise = norm(change - predicted), norm(change), norm(gradient)
    if error > MISMATCH * size + 64 * point.eps * noise:
        raise NoSecondDerivativeError("Hessian products disagree with finite differences")
