"""The mini-batch step without each of its parts, at fixed step counts on a cosine schedule.

Each cell is the objective and the violation on all the data. No clock is read, so a busy machine gives the same table.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import torch

from torch_trustnlp import TrustRegionNLP

from . import batched
from .harness import command_line, prepare

SOLVER = "torch_trustnlp.solvers.stochastic"
# Workload, batch size and steps.
CASES = {
    "class_caps": (batched.class_caps, 64, 600),
    "sparse_gates": (batched.sparse_gates, 128, 600),
    "smallest": (batched.smallest, 256, 700),
    "hundred": (batched.hundred, 256, 600),
    "codes": (batched.codes, 256, 500),
}
# What is left out, and the values that do it.
ABLATIONS = {
    "Nothing": {},
    "Metric": {f"{SOLVER}.moments.Whitening.factorised": lambda metric, *_: metric},
    "Longer steps for vectors": {"torch_trustnlp.linalg.kronecker.DIAGONAL_SHARE": 1},
    "Settling": {f"{SOLVER}.solver.SETTLING": math.inf, f"{SOLVER}.multipliers.SETTLING": math.inf},
    "Horizon": {f"{SOLVER}.multipliers.HORIZON": 0},
    "Lead": {f"{SOLVER}.averages.Averages.ahead": property(lambda averages: averages.mean)},
    "Margin": {f"{SOLVER}.tracked_rows.TrackedRows.margins": 0},
}


def run(build: Callable[[int], batched.Task], batch: int, steps: int, seed: int) -> tuple[float, float]:
    task = build(seed)
    optimizer = TrustRegionNLP(task.model.parameters(), stochastic=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.step(partial(task.closure, torch.randint(task.rows, (batch,))))
    return task.measure()


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--without", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    prepare(args.device)
    print("| Without |", " | ".join(f"`{name}`" for name in args.cases), "|")
    print("|---" * (1 + len(args.cases)) + "|")
    for name in args.without:
        with ExitStack() as stack:
            for target, value in ABLATIONS[name].items():
                stack.enter_context(patch(target, value))
            ends = [run(*CASES[case], args.seed) for case in args.cases]
        print(f"| {name} |", " | ".join(f"{f:.3f}, {violation:.3f}" for f, violation in ends), "|", flush=True)


if __name__ == "__main__":
    main()
