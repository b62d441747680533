"""What a run reports: a status, one record per iteration, and the result."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

SHOWN = 10  # coordinates of a point in the report


class TrustNLPWarning(UserWarning):
    """The optimizer fell back to a slower path, or the closure looks unintended. Each is given once."""


class Status(enum.Enum):
    """Why a run stopped. Only CONVERGED is a success.

    Attributes:
        RUNNING: no verdict yet. Runs on mini-batches never have one.
        CONVERGED: the point is a local solution: it passed the KKT test, or the test on a kink.
        INFEASIBLE: the violation has a local minimum above zero, and a search around it found no way down.
        FRITZ_JOHN: feasible, but the active rows' gradients vanish or cancel, so no finite multipliers exist.
        UNBOUNDED: a feasible objective fell past all measure.
        STALLED: no more progress is made. With a small violation this is the usual end for a network.
        MAX_ITER: the limit on steps was reached. `solve` may be called again.
        MAX_TIME: the same for the limit on time.
        STOPPED: the callback returned True.
    """

    RUNNING = "running"
    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    FRITZ_JOHN = "fritz_john"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    STOPPED = "stopped"


@dataclass(frozen=True, kw_only=True, slots=True)
class Record:
    """One accepted step, with the figures at the point that it reached.

    Attributes:
        iteration: accepted steps so far.
        objective: the loss, as in `Result`.
        violation: the largest of |h| and the positive part of g.
        optimality: the relative error of the KKT conditions.
        radius: the trust region after the step. Under `around` it is the learning rate.
        step_norm: the step's length.
        ratio: actual over predicted reduction. Near 1, the model is good.
        rejected: trials that were refused before this step.
        penalty: the merit function's weight on the violation.
        max_multiplier: the largest multiplier, by magnitude.
        hessian: the curvature in use.
        evaluations: calls of the closure so far.
        seconds: time inside steps so far.
    """

    iteration: int
    objective: float
    violation: float
    optimality: float
    radius: float
    step_norm: float
    ratio: float
    rejected: int
    penalty: float
    max_multiplier: float
    hessian: str
    evaluations: int
    seconds: float = field(default=0.0, compare=False)

    def as_dict(self) -> dict[str, float | int | str]:
        """The fields as a flat dict, for CSV, pandas or TensorBoard."""
        return asdict(self)


class ConstraintSummary(NamedTuple):
    """One line of the report."""

    name: str
    rows: int
    active: int
    violation: float
    multiplier: float


class WorstPoint(NamedTuple):
    """The highest value that the last search of a `for_all` found. A search is not a proof that none is higher.

    Attributes:
        name: the constraint's.
        point: where the value was found, in the shape of the box's bounds.
        row: the index of the value among that point's rows.
        value: a violation, if it is above zero.
        thorough: whether the search was a thorough one, or one of the quick ones between steps.
    """

    name: str
    point: Tensor
    row: tuple[int, ...]
    value: float
    thorough: bool

    def __str__(self) -> str:
        entries = [f"{entry:.4g}" for entry in self.point.flatten()[: SHOWN + 1].tolist()]
        point = ", ".join(entries[:SHOWN] + ["..."] * (len(entries) > SHOWN))
        row = f", in row {', '.join(map(str, self.row))}" if self.row else ""
        search = "thorough" if self.thorough else "quick"
        return f"{self.name}: the worst that a {search} search found is {self.value:.3g}, at ({point}){row}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The state of a run. `print(result)` gives a report.

    Attributes:
        status: why the run stopped, or RUNNING.
        message: the figures behind the status, and what to try.
        objective: the loss at the current parameters. On mini-batches it is the last batch's.
        violation: the largest of |h| and the positive part of g, in their own units. On mini-batches, a running mean.
        optimality: the largest entry of the Lagrangian's gradient and of the complementarity error, relative to the
            objective's gradient.
        eq_multipliers: the price of each equality, in the structure of h. The Lagrangian is f + λᵀh + μᵀg.
        ineq_multipliers: the same of g, each at least zero. Allowing t in place of 0 lowers f by about μ x t.
        lower_multipliers: the same of the lower bounds, as a tensor for each parameter or in the form of `x0`.
        upper_multipliers: the same of the upper bounds.
        iterations: accepted steps.
        evaluations: calls of the closure.
        gradients: backward passes.
        jacobian_products: products with the constraints' Jacobian.
        hessian_products: products with the Lagrangian's Hessian.
        seconds: time inside steps, since the optimizer was made or loaded.
        hessian: the curvature in use.
        route: how steps are found: "dense", "sparse", "matrix-free", "mini-batch" or "around".
        matrix_free: whether the route is one of the last three.
        history: a `Record` for each of the last 1,000 steps.
        extras: what the closure returned after f, h and g.
        x: from `minimize`, the point in the form of `x0`.
        worst_points: for each `for_all`, the worst that its last search found.
    """

    status: Status = Status.RUNNING
    message: str = "No step has been taken."
    objective: float = math.nan
    violation: float = math.nan
    optimality: float = math.nan
    eq_multipliers: Any = None
    ineq_multipliers: Any = None
    lower_multipliers: Any = None
    upper_multipliers: Any = None
    iterations: int = 0
    evaluations: int = 0
    gradients: int = 0
    jacobian_products: int = 0
    hessian_products: int = 0
    seconds: float = 0.0
    hessian: str = ""
    route: str = ""
    matrix_free: bool = False
    history: tuple[Record, ...] = ()
    extras: tuple[Any, ...] = ()
    x: Any = None
    worst_points: tuple[WorstPoint, ...] = ()
    _constraints: Iterable[ConstraintSummary] = ()

    @property
    def success(self) -> bool:
        """Whether the KKT test passed at this point."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status}, objective={self.objective:.8g}, violation={self.violation:.2e}, "
            f"optimality={self.optimality:.2e}, iterations={self.iterations})"
        )

    def __str__(self) -> str:
        lines = [f"{self.status.name}: {self.message}"]
        if self.evaluations:
            lines += [
                f"objective {self.objective:.8g}, violation {self.violation:.2e}"
                + ("" if self.route == "around" else f", optimality {self.optimality:.2e}"),
                f"{self.iterations} iterations in {self.seconds:.2f} s"
                + (f" ({self.route}, {self.hessian} curvature)" if self.hessian else ""),
                f"{self.evaluations} evaluations, {self.gradients} gradients, "
                f"{self.jacobian_products} Jacobian products, {self.hessian_products} Hessian products",
            ]
        if table := list(self._constraints):
            width = max(len("constraint"), *(len(line.name) for line in table))
            lines += ["", f"{'constraint':<{width}}  {'active':>13}  {'violation':>9}  {'multiplier':>10}"]
            lines += [
                f"{name:<{width}}  {f'{active} of {rows}':>13}  {violation:>9.2e}  {multiplier:>10.4g}"
                for name, rows, active, violation, multiplier in table
            ]
            lines += [
                "A multiplier is the price of its constraint: allowing a small value t in place of 0 lowers the",
                "objective by about multiplier x t. Of several rows, the largest price is shown.",
            ]
        if self.worst_points:
            lines += ["", *map(str, self.worst_points), "That is a search of the box, not a proof."]
        return "\n".join(lines)
