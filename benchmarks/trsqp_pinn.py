"""The transport and reaction cases of trSQP-PINN (Cheng and Na, arXiv 2409.10777), beside a fit to the labels alone.

On x in [0, 2π] and t in [0, 1], periodic, a 4 x 20 tanh network is fitted to 1,000 labels with uniform ±0.01 noise.
The equation, the initial condition and the boundary condition are equalities at a set of points.
"""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_trustnlp import Record, TrustRegionNLP, mean_square, per_sample

from .harness import command_line, prepare, save
from .workloads import mlp

RATE = 30.0
POINTS = {"equation": 100, "initial": 20, "boundary": 10}


class Case(NamedTuple):
    solution: Callable[[Tensor, Tensor], Tensor]
    residual: Callable[[Tensor, Tensor], Tensor]  # of u and its gradient by (x, t)
    published: float  # the relative L2 error that the authors' repository gives for this network


def logistic(x: Tensor, t: Tensor) -> Tensor:
    start = (-2 * (x - math.pi) ** 2).exp()
    return start / (start + (1 - start) * (-RATE * t).exp())


CASES = {
    "transport": Case(lambda x, t: (x - RATE * t).sin(), lambda u, slope: slope[1] + RATE * slope[0], 0.024),
    "reaction": Case(logistic, lambda u, slope: slope[1] - RATE * u * (1 - u), 0.035),
}


def fit(case: Case, seed: int, steps: int, *, constrained: bool) -> tuple[float, float, float]:
    """The relative L2 error on a 256 x 101 grid at the end and at the best step, and the violation."""
    torch.manual_seed(seed)
    model, box = mlp(2, 20, 20, 20, 20, 1).double(), torch.tensor([2 * math.pi, 1.0], dtype=torch.float64)
    sites = torch.rand(1000, 2, dtype=torch.float64) * box
    labels = case.solution(*sites.T) + 0.02 * (torch.rand(1000, dtype=torch.float64) - 0.5)
    inside = (
        torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(POINTS["equation"], dtype=torch.float64).to(box)
        * box
    )
    first, left = (
        torch.linspace(0, 1, POINTS[name] + 1, dtype=torch.float64)[1:, None] * box.diag()[axis]
        for axis, name in enumerate(("initial", "boundary"))
    )

    def u(points: Tensor) -> Tensor:
        return model(2 * points / box - 1)[..., 0]

    def equation(point: Tensor) -> Tensor:
        slope, value = torch.func.grad_and_value(u)(point)
        return case.residual(value, slope)

    def closure() -> tuple:
        loss = mean_square(per_sample(lambda point, label: u(point) - label, sites, labels))
        if not constrained:
            return loss, None, None
        h = {
            "equation": per_sample(equation, inside),
            "initial": per_sample(lambda point: u(point) - case.solution(point[0], point[1]), first),
            "boundary": per_sample(lambda point: u(point) - u(point + box.diag()[0]), left),
        }
        return loss, h, None

    grid = torch.cartesian_prod(torch.linspace(0, 1, 256), torch.linspace(0, 1, 101)) * box
    exact, errors = case.solution(*grid.T), []

    @torch.no_grad()
    def measure(_: Record) -> None:
        errors.append(((u(grid) - exact).norm() / exact.norm()).item())

    result = TrustRegionNLP(model.parameters()).solve(closure, max_iter=steps, callback=measure)
    return errors[-1], min(errors), result.violation


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    prepare(args.device)
    figures = {}
    for name, case in CASES.items():
        for label, constrained in (("constrained", True), ("labels only", False)):
            errors, best, violations = zip(
                *(fit(case, seed, args.steps, constrained=constrained) for seed in args.seeds), strict=True
            )
            figures[f"{name}, {label}"] = errors
            each = ", ".join(f"{error:.2g}" for error in errors)
            print(
                f"{name}, {label}: median error {statistics.median(errors):.2g} ({each}; "
                f"published {case.published}), {statistics.median(best):.2g} at the best step, "
                f"violation up to {max(violations):.0e}",
                flush=True,
            )
    save("trsqp_pinn", figures)


if __name__ == "__main__":
    main()
