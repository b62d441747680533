"""Whether the closure's graph leads from the parameters to its values, and has true second derivatives."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..closure.graph import Survey
from ..closure.nesting import QUOTED
from ..linalg.arrays import SUM_ERRORS, norm
from ..problem.derivatives import NoSecondDerivativeError
from ..problem.problem import Point, nearby_point
from ..problem.weights import has_layers
from ..torch_internals import node_number
from .hooks import refuse_altering_hooks

MISMATCH = 0.02  # a derivative this far from its finite difference is wrong, not just rounded


def audit(point: Point) -> None:
    """Refuse outputs that are cut off from the graph, and notice second derivatives that are silently missing."""
    ledger, ranks = point.problem.ledger, point.problem.ranks
    found = point.survey()
    ledger.graph.elements, ledger.graph.complex_pairs = found.elements, found.complex_pairs
    audit_origin(point, found)
    loose = [not connected and size > 0 for connected, size in zip(found.connected, _sizes(point), strict=True)]
    if ranks.any(any(loose)):
        # A constant is allowed. What gives a detached value away is that it moves with the parameters.
        nearby = nearby_point(point)
        if loose[0] and _differs(point.loss, nearby.loss):
            raise _cut_off("the loss")
        for block, suspect in zip(point.layout.blocks, loose[1:], strict=True):
            if suspect and not block.local and _differs(point.constraints[block.rows], nearby.constraints[block.rows]):
                raise _cut_off(f"constraint {block.name}")
        if not any(found.connected) and ranks.size == 1:
            ledger.notices.warn_once(
                "constant",
                "nothing that the closure returns depends on the parameters. Compute the loss and the constraints "
                "inside the closure, and not under torch.no_grad().",
            )
    refuse_altering_hooks(point)
    if ranks.any(found.custom) and ledger.support.second_order:
        twice = point.problem.derivatives.twice
        _check_second_derivative(point)
        point.problem.derivatives.twice = twice  # this check is no reason to keep to the plain kernels


def note_layers(point: Point) -> None:
    ran = point.problem.effects.ran_layers(point.parameters.tensors)
    point.problem.ledger.graph.layered = point.problem.ranks.any(ran or has_layers(point))


def audit_origin(point: Point, found: Survey | None = None) -> None:
    """Refuse a graph that does not begin at the optimizer's parameters, or was not recorded by this call."""
    found, ranks = found or point.survey(), point.problem.ranks
    if not any(found.connected) and point.outputs.loss.requires_grad and ranks.size == 1:
        raise ValueError(
            "the closure depends on none of the optimizer's parameters, but on other tensors that require grad. "
            "Was the optimizer given another model, or created before the parameters were replaced or moved? "
            "Then create a new optimizer"
        )
    older = {node for node in found.computed if node_number(node) < point.trace.first_node}
    # Other threads count their nodes apart, so the proof is that a second call meets the same node.
    if ranks.any(bool(older)) and (stale := older.intersection(point.problem.evaluate(point.x).survey().computed)):
        operation = max(stale, key=node_number).name().partition("Backward")[0]
        raise ValueError(
            f"the closure uses a tensor that was computed from the parameters before it was called (by {operation}), "
            "which cannot follow them to a trial point. Move the forward pass inside the closure, or detach() a "
            "value that is meant to be constant"
        )


def audit_flat_rows(point: Point, flat: Tensor) -> None:
    """Among rows with a zero gradient, refuse one that moves with the parameters and still has none."""
    if not flat.any():
        return
    nearby = nearby_point(point)
    if nearby.finite:
        # A smooth row changes by the square of the probe's length or less; rounding must not count as a change.
        moved = (nearby.constraints - point.constraints).abs() > SUM_ERRORS * point.eps * point.constraints.abs()
        for row in (flat & moved).nonzero().flatten()[:QUOTED].tolist():
            unit = torch.zeros_like(point.constraints).index_fill_(0, flat.new_tensor(row, dtype=torch.long), 1)
            if not nearby.gradient(unit, objective=False).any():
                raise _cut_off(f"constraint {point.layout.row_name(row)}")


def _sizes(point: Point) -> list[int]:
    return [1, *(tensor.numel() for tensor in point.outputs.tensors)]


def _differs(before: Tensor, after: Tensor) -> bool:
    return bool(((before != after) & before.isfinite() & ~after.isnan()).any())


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
    if error > MISMATCH * size + SUM_ERRORS * point.eps * noise:
        raise NoSecondDerivativeError("Hessian products disagree with finite differences")
