"""Solve the CUTEst problems with torch_trustnlp, IPOPT and trust-constr, and draw a performance profile."""

import math
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import torch
from matplotlib import pyplot

from ..harness import OUTPUT, command_line, prepare, save
from .export import problems
from .score import FEASIBLE, is_solved, rescaled, residuals
from .solvers import ipopt, trust_constr, trust_nlp
from .tapes import Problem

OURS = "torch_trustnlp"
SOLVERS = {OURS: trust_nlp, "IPOPT": ipopt, "trust-constr": trust_constr}


def compare(problem: Problem, seconds: float, rescale: int | None) -> dict[str, dict]:
    fun, runs = problem if rescale is None else rescaled(problem, rescale), {}
    for name, solve in SOLVERS.items():
        try:
            answer = solve(fun, problem, seconds)
        except Exception as error:
            print(f"{problem.name}: {name} raised {error!r:.100}")
            runs[name] = {"figures": (math.inf,) * 3, "success": False}
            continue
        with torch.device("cpu"):
            figures = residuals(Problem(problem.tape), torch.tensor(answer.x))
        runs[name] = {
            "figures": figures,
            "success": bool(answer.success),
            "iterations": int(answer.iterations),
            "seconds": answer.seconds,
        }
    reached = [run["figures"][0] for name, run in runs.items() if name != OURS and run["figures"][1] <= FEASIBLE]
    return {
        name: {**run, "solved": is_solved(*run["figures"], min(reached, default=math.nan))}
        for name, run in runs.items()
    }


def report(results: dict[str, dict[str, dict]]) -> None:
    for name in SOLVERS:
        runs = [each[name] for each in results.values()]
        both = [(each[OURS], each[name]) for each in results.values() if each[OURS]["solved"] and each[name]["solved"]]
        seconds = geometric_mean(ours["seconds"] / theirs["seconds"] for ours, theirs in both)
        iterations = geometric_mean((ours["iterations"] + 1) / (theirs["iterations"] + 1) for ours, theirs in both)
        print(
            f"{name}: solved {sum(run['solved'] for run in runs)} of {len(runs)}, "
            f"{sum(run['success'] and not run['solved'] for run in runs)} successes not confirmed; on the {len(both)} "
            f"that both solve, ours takes {seconds:.2f} x its time and {iterations:.2f} x its iterations"
        )
    print(f"{OURS} misses:", *(name for name, each in results.items() if not each[OURS]["solved"]))


def draw(results: dict[str, dict[str, dict]], variant: str) -> None:
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for axes, (cost, offset) in zip(panels, (("seconds", 0), ("iterations", 1)), strict=True):
        costs = [{name: run[cost] + offset for name, run in each.items() if run["solved"]} for each in results.values()]
        for name in SOLVERS:
            ratios = sorted(each[name] / min(each.values()) for each in costs if name in each)
            shares = [count / len(costs) for count in range(1, len(ratios) + 1)]
            axes.step([*ratios, 1e4], [*shares, shares[-1]], where="post", label=name)
        axes.set(xscale="log", xlim=(1, 100), ylim=(0, 1.02), xlabel=f"within this factor of the fewest {cost}")
    panels[0].set_ylabel("share of problems solved")
    panels[0].legend(frameon=False, loc="lower right")
    figure.savefig(OUTPUT / f"performance_profile{variant}.png", dpi=90)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", default=Path(__file__).with_name("names.txt").read_text().split())
    parser.add_argument("--seconds", type=float, default=20.0, help="per solver and problem")
    parser.add_argument("--rescale", type=int, help="a seed: put each function in other units, by 1e-2 to 1e2")
    parser.add_argument("--matrix-free", action="store_true", help="force the route that networks take")
    args = parser.parse_args()
    if args.matrix_free:
        SOLVERS[OURS] = partial(trust_nlp, matrix_free=True)
    tapes = [problem.tape for problem in problems(OUTPUT / "tapes", args.only)]
    prepare(args.device)
    compare(Problem(tapes[0]), args.seconds, None)  # so that no solver is timed while it loads
    results = {tape["name"]: compare(Problem(tape), args.seconds, args.rescale) for tape in tapes}
    variant = "_matrix_free" * args.matrix_free + ("" if args.rescale is None else f"_rescaled_{args.rescale}")
    save(f"cutest{variant}", results)
    report(results)
    draw(results, variant)


if __name__ == "__main__":
    main()
