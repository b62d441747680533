"""Equal time on mini-batches: `stochastic=True` at its defaults against tuned Adam with multipliers.

Every run gets the same processor time on one thread, and is then measured on all the data. A win is a violation
within the workload's allowance and an objective no more than 0.5% above Adam's, both in the mean over the seeds.
Adam keeps in every part the settings that were tuned for batches of 256 on a cosine schedule.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from torch_trustnlp import TrustRegionNLP

from . import batched
from .batched import Task
from .harness import command_line, prepare, save

TIE = 1.005  # an objective within this factor of Adam's is as good


class Regime(NamedTuple):
    title: str
    batch: int = 256
    annealed: bool = True

    def factors(self, seconds: float) -> Iterator[float]:
        """The factor on each step's learning rate, for as long as the processor time lasts."""
        start = time.process_time()
        while (spent := time.process_time() - start) < seconds:
            yield (1 + math.cos(math.pi * spent / seconds)) / 2 if self.annealed else 1.0


REGIMES = {
    "default": Regime("Batches of 256, cosine schedule"),
    "small": Regime("Batches of 32, cosine schedule", batch=32),
    "large": Regime("Batches of 1,024, cosine schedule", batch=1024),
    "constant": Regime("Batches of 256, constant lr", annealed=False),
}
PARTS = [*REGIMES, "rates"]


def ours(task: Task, regime: Regime, seconds: float) -> None:
    optimizer = TrustRegionNLP(task.model.parameters(), stochastic=True)
    for factor in regime.factors(seconds):
        optimizer.param_groups[0]["lr"] = factor
        optimizer.step(partial(task.closure, torch.randint(task.rows, (regime.batch,))))


def adam(task: Task, regime: Regime, seconds: float, lr: float, dual_lr: float, penalty: float) -> None:
    """Multipliers climb the raw constraints, so that batch noise does not bias them."""
    optimizer, multipliers = torch.optim.Adam(task.model.parameters()), torch.zeros(())
    for factor in regime.factors(seconds):
        optimizer.param_groups[0]["lr"] = lr * factor
        optimizer.zero_grad()
        f, _, g = task.closure(torch.randint(task.rows, (regime.batch,)))
        (f + ((multipliers + penalty * g.detach()).clamp(min=0) * g).sum()).backward()
        optimizer.step()
        multipliers = (multipliers + dual_lr * factor * g.detach()).clamp(min=0)


def run(build: Callable[[int], Task], seed: int, regime: Regime, seconds: float, settings: tuple = ()) -> tuple:
    """The objective and the violation at the end of one run: Adam's if it has `settings`."""
    task = build(seed)
    (adam if settings else ours)(task, regime, seconds, *settings)
    return task.measure()


def run_rates(solver: str, seed: int, seconds: float) -> tuple[float, float]:
    """The error rate and the violation of the counted shares."""
    task = batched.rates(seed, _straight_through) if solver == "Adam" else batched.rates(seed)
    if solver == "Adam":
        adam(task, REGIMES["default"], seconds, *batched.RATES_TUNED)
    elif solver == "Mini-batches":
        ours(task, REGIMES["default"], seconds)
    else:
        TrustRegionNLP(task.model.parameters()).solve(partial(task.closure, slice(None)), max_time=seconds)
    return batched.error_rate(task), task.measure()[1]


def race(pool: Executor, regime: Regime, builds: list, seeds: range, seconds: float) -> dict:
    """Print one regime's table. The default one also gives our result in half of Adam's time."""
    shares = {"Ours": 1.0, "Ours in half the time": 0.5} if regime == REGIMES["default"] else {"Ours": 1.0}
    print(f"\n### {regime.title}\n")
    _header("Workload", "Allowed", "Tuned Adam", *shares)
    figures = {}
    for build in builds:
        allowed, settings = batched.TUNED[build]
        entries = {"Adam": (seconds, settings), **{name: (share * seconds,) for name, share in shares.items()}}
        runs = {name: [pool.submit(run, build, s, regime, *entry) for s in seeds] for name, entry in entries.items()}
        figures[build.__name__] = means = {name: _mean(futures) for name, futures in runs.items()}
        cells = {name: f"{f:.4f}, {violation:.1e}" for name, (f, violation) in means.items()}
        for name in shares:
            f, violation = means[name]
            cells[name] += ", won" if violation <= allowed and f <= TIE * means["Adam"][0] else ", **lost**"
        _row(f"`{build.__name__}`", f"{allowed:g}", *cells.values())
    return figures


def race_rates(pool: Executor, seeds: range, seconds: float) -> dict:
    limits = f"an error of {batched.RATES_ERROR} and a violation of {batched.RATES_ALLOWED}"
    print(f"\n### Rates of decisions\n\nError and violation. Allowed: {limits}.\n")
    solvers = "Full batch", "Mini-batches", "Adam"
    runs = {seed: [pool.submit(run_rates, solver, seed, seconds) for solver in solvers] for seed in seeds}
    _header("Seed", *solvers)
    figures = {}
    for seed, futures in runs.items():
        figures[seed] = ends = [future.result() for future in futures]
        marks = ["" if e <= batched.RATES_ERROR and v <= batched.RATES_ALLOWED else ", **over**" for e, v in ends]
        _row(str(seed), *(f"{e:.4f}, {v:.1e}{mark}" for (e, v), mark in zip(ends, marks, strict=True)))
    return figures


def main() -> None:
    builds = {build.__name__: build for build in batched.TUNED}
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--workloads", nargs="+", choices=builds, default=list(builds))
    parser.add_argument("--seconds", type=float, default=8.0, help="for each run")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--runs", type=int, default=3, help="the number of seeds")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time: at most one for each free core")
    args = parser.parse_args()
    if min(args.seconds, args.runs, args.jobs) <= 0:
        parser.error("--seconds, --runs and --jobs must be positive")
    seeds, chosen = range(args.seed, args.seed + args.runs), [builds[name] for name in args.workloads]
    print(f"Objective and violation on all the data after {args.seconds:g} s, in the mean of seeds {list(seeds)}.")
    with ProcessPoolExecutor(args.jobs, get_context("spawn"), _prepare_worker, (args.device,)) as pool:
        figures = {
            part: race(pool, REGIMES[part], chosen, seeds, args.seconds)
            if part in REGIMES
            else race_rates(pool, seeds, args.seconds)
            for part in args.parts
        }
    save("minibatch", figures)


def _prepare_worker(device: str) -> None:
    torch.set_num_threads(1)
    prepare(device)


def _straight_through(value: Tensor, proxy: Tensor) -> Tensor:
    return value + (proxy - proxy.detach())


def _mean(futures: list[Future]) -> list[float]:
    return [fmean(column) for column in zip(*(future.result() for future in futures), strict=True)]


def _header(*titles: str) -> None:
    _row(*titles)
    print("|---" * len(titles) + "|")


def _row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
