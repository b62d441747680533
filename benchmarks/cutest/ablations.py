"""The SQP solver without each of its safeguards, on the CUTEst problems as they are and in other units.

A problem is run again only if the whole method has called the safeguard on it. `Lost` counts the runs that the whole
method solves and the reduced one does not, and `gained` the reverse.
Solved is as in `score`, with the whole method as the peer.
"""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from pkgutil import resolve_name
from statistics import geometric_mean
from typing import NamedTuple
from unittest.mock import patch

import torch

from torch_trustnlp import minimize
from torch_trustnlp.solvers.radius import PrintedRule

from ..harness import OUTPUT, command_line, prepare
from .export import problems
from .score import is_solved, rescaled, residuals
from .tapes import Problem

SOLVERS = "torch_trustnlp.solvers"
STEP, SOLVER, RESTORATION = (f"{SOLVERS}.sqp.{name}" for name in ("step", "solver", "restoration"))
REMEDY = f"{RESTORATION}.RestoringSolver._remedy"


class Ablation(NamedTuple):
    values: dict[str, object]
    called: str = f"{SOLVER}.SqpSolver.propose"  # a function without which they change nothing


class Run(NamedTuple):
    solved: bool
    objective: float
    steps: int
    called: set[str]


ABLATIONS = {
    "Repeated feasibility phases": Ablation({f"{RESTORATION}.PHASES": 0}, REMEDY),
    "Noticing a runaway": Ablation({f"{SOLVERS}.sqp.state.RUNAWAY": math.inf}, REMEDY),
    "Narrow regions near bounds": Ablation({f"{SOLVERS}.sqp.scaling.NARROWEST": 1}, REMEDY),
    "Jumps": Ablation({f"{RESTORATION}.{name}": lambda *_: None for name in ("escape", "dislodge", "search")}, REMEDY),
    "Other solvers": Ablation({"torch_trustnlp.run.advance.fallback": lambda *_: None}, f"{SOLVER}.SqpSolver.recover"),
    "Dropping wild multipliers": Ablation({f"{STEP}.WILD": math.inf}),
    "Lowering a spike faster": Ablation({f"{SOLVER}.SPIKE": math.inf}),
    "The cap on the violation": Ablation({f"{SOLVER}.VIOLATION_CAP": math.inf, f"{RESTORATION}.VIOLATION_CAP": 1e300}),
    "First multipliers by least squares": Ablation({f"{SOLVER}.WILD": 0}),
    "Second-order corrections": Ablation({f"{STEP}.CORRECTIONS": 0}),
    "Units below 1": Ablation({f"{SOLVERS}.sqp.scaling.SPARE": math.inf}),
    "Lowering the penalty": Ablation({f"{SOLVER}.relaxed_penalty": lambda penalty: penalty}),
    "A radius that follows the steps": Ablation({f"{SOLVER}.SqpSolver.radius_rule": PrintedRule()}),
}


def run(problem: Problem, seed: int | None, values: dict[str, object], best: float, seconds: float) -> Run:
    called, end = set(), time.process_time() + seconds

    def noted(name: str, function: Callable) -> Callable:
        return lambda *arguments: called.add(name) or function(*arguments)

    watched = {each.called: noted(each.called, resolve_name(each.called)) for each in ABLATIONS.values()}
    fun = problem if seed is None else rescaled(problem, seed)
    with ExitStack() as stack:
        for target, value in {**watched, **values}.items():
            stack.enter_context(patch(target, value))
        result = minimize(
            fun, problem.x0, lower=problem.lower, upper=problem.upper, callback=lambda _: time.process_time() > end
        )
    figures = residuals(problem, result.x)
    return Run(is_solved(*figures, best), figures[0], result.iterations + 1, called)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--without", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    parser.add_argument("--rescale", nargs="*", type=int, default=[1], help="seeds of the other units")
    parser.add_argument("--seconds", type=float, default=4.0, help="of processor time, for each run")
    args = parser.parse_args()
    prepare("cpu")
    torch.set_num_threads(1)
    names = Path(__file__).with_name("names.txt").read_text().split()
    cases = [(problem, seed) for problem in problems(OUTPUT / "tapes", names) for seed in (None, *args.rescale)]
    whole = {case: run(*case, {}, math.nan, args.seconds) for case in cases}
    print(f"The whole method solves {sum(each.solved for each in whole.values())} of {len(whole)}.\n")
    print("| Without | Runs | Lost | Gained | Steps |\n|---|---|---|---|---|")
    for name in args.without:
        values, called = ABLATIONS[name]
        reached = {case: old for case, old in whole.items() if called in old.called}
        pairs = [
            (old, run(*case, values, old.objective if old.solved else math.nan, args.seconds))
            for case, old in reached.items()
        ]
        lost, gained = (sum(pair[i].solved > pair[1 - i].solved for pair in pairs) for i in (0, 1))
        cost = geometric_mean(new.steps / old.steps for old, new in pairs if old.solved and new.solved)
        print(f"| {name} | {len(pairs)} | {lost} | {gained} | {cost:.2f} |", flush=True)


if __name__ == "__main__":
    main()
