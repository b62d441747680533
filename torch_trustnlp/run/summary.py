"""A run in the user's terms: multipliers in the structure of the constraints and of the parameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..closure.outputs import Layout
from ..kkt.conditions import Assessment, Verdict
from ..linalg.arrays import largest
from ..result import ConstraintSummary, Result, Status, WorstPoint
from .state import Run


def summarise(
    run: Run, tensors: Sequence[Tensor], stop: Verdict | None, seconds: float, extras: tuple[Any, ...]
) -> Result:
    """`stop` says why `solve` returned, where the point itself has no verdict."""
    current, layout, ledger = run.current, run.layout, run.ledger
    if current is None or layout is None:
        return Result()
    status, message = current.verdict or stop or (Status.RUNNING, f"The last step ended with {current.figures}.")
    if status is Status.CONVERGED and run.regions:
        message += " A fresh search of each for_all found no violation, which is not a proof."
    equalities, inequalities = layout.unflatten(current.multipliers)
    route = "" if run.state is None else run.state.route
    return Result(
        status=status,
        message=message,
        objective=current.objective,
        violation=current.violation,
        optimality=current.optimality,
        eq_multipliers=equalities,
        ineq_multipliers=inequalities,
        lower_multipliers=_bound_multipliers(current, run.signature, tensors, 1),
        upper_multipliers=_bound_multipliers(current, run.signature, tensors, -1),
        iterations=run.iterations,
        evaluations=ledger.counts.evaluations,
        gradients=ledger.counts.gradients,
        jacobian_products=ledger.counts.jacobian_products,
        hessian_products=ledger.counts.hessian_products,
        seconds=seconds,
        hessian="" if run.state is None else run.state.curvature,
        route=route,
        matrix_free=route in ("matrix-free", "mini-batch"),
        history=run.settled().history,
        extras=extras,
        worst_points=_worst_points(run, current),
        _constraints=_Lines(layout, current.constraints, current.multipliers),
    )


def _worst_points(run: Run, current: Assessment) -> tuple[WorstPoint, ...]:
    """`restore_best` may have gone back from the point of the last search."""
    restored = run.worst_at_best and run.best is not None and run.best.x.equal(current.x)
    found = run.worst_at_best if restored else (kept.worst for kept in run.regions)
    return tuple(worst._replace(point=worst.point.clone()) for worst in found)


def _bound_multipliers(
    current: Assessment, signature: list[list[int]], tensors: Sequence[Tensor], sign: int
) -> list[Tensor]:
    """One tensor for each parameter. Zeros are broadcast, so that a model without bounds pays nothing."""
    result = [tensor.new_zeros(()).expand(tensor.shape) for tensor in tensors]
    if current.bound_forces is not None:
        positions = [entry[0] for entry in signature]
        parts = (sign * current.bound_forces).clamp(min=0).abs().split([tensors[i].numel() for i in positions])
        for position, part in zip(positions, parts, strict=True):
            result[position] = part.view(tensors[position].shape).to(tensors[position])
    return result


@dataclass(frozen=True)
class _Lines:
    """The report's table. Making it waits for the device, so that is left until it is read."""

    layout: Layout
    constraints: Tensor
    multipliers: Tensor

    def __iter__(self) -> Iterator[ConstraintSummary]:
        layout, violations = self.layout, self.layout.violations(self.constraints)
        for block in layout.blocks:
            multipliers, rows = self.multipliers[block.rows], block.stop - block.start
            pressing = (multipliers > 0) | (self.constraints[block.rows] >= 0)
            yield ConstraintSummary(
                name=block.name,
                rows=rows,
                active=rows if block.start < layout.equalities else int(pressing.sum()),
                violation=largest(violations[block.rows]),
                multiplier=float(multipliers[torch.argmax(multipliers.abs())]) if rows else 0.0,
            )
