"""Equal steps on pretrained models: `stochastic=True` and `around` against AdamW with tuned multipliers.

All follow a tenth of warm-up and a cosine, on one thread. `around` has the peer's learning rate. A win is a violation
within the allowance, and an objective above the peer's by no more than a tenth of the peer's own change.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable
from functools import partial

import torch

from torch_trustnlp import TrustRegionNLP

from . import pretrained, public_models
from .harness import command_line, prepare, save
from .pretrained import Tuning

TUNED = {**public_models.TUNED, **pretrained.TUNED}
GRID = (3e-4, 1e-3, 3e-3, 1e-2), (1e-3, 1e-2, 0.1, 1), (1e-2, 0.1, 1, 10)  # lr, dual lr and penalty

Figures = tuple[float, float, float]  # the objective, the largest row and the processor seconds


def train(work: Tuning, optimizer: torch.optim.Optimizer, step: Callable[[Callable], object]) -> Figures:
    peak, start = optimizer.param_groups[0]["lr"], time.process_time()
    for k in range(work.steps):
        factor = min(10 * (k + 1) / work.steps, (1 + math.cos(math.pi * k / work.steps)) / 2)
        optimizer.param_groups[0]["lr"] = peak * factor
        step(work.draw())
    seconds = time.process_time() - start
    return *work.measure(), seconds


def adamw(work: Tuning, lr: float, dual_lr: float, penalty: float) -> Figures:
    optimizer, multipliers = torch.optim.AdamW(work.parameters, lr), torch.zeros(())

    def step(closure: Callable) -> None:
        nonlocal multipliers
        f, h, g = closure()
        rows, floor = (g, 0) if h is None else (h, -math.inf)
        optimizer.zero_grad()
        if rows.isfinite().all():
            f = f + ((multipliers + penalty * rows.detach()).clamp(min=floor) * rows).sum()
            multipliers = (multipliers + dual_lr * rows.detach()).clamp(min=floor)
        f.backward()
        torch.nn.utils.clip_grad_norm_(work.parameters, 1.0)
        optimizer.step()

    return train(work, optimizer, step)


def stochastic(work: Tuning, *_: float) -> Figures:
    optimizer = TrustRegionNLP(work.parameters, stochastic=True)
    return train(work, optimizer, optimizer.step)


def around(work: Tuning, lr: float, *_: float) -> Figures:
    optimizer = TrustRegionNLP.around(torch.optim.AdamW(work.parameters, lr))
    return train(work, optimizer, optimizer.step)


def mean(solver: Callable[..., Figures], build: Callable[[int], Tuning], seeds: range, settings: tuple) -> list[float]:
    return torch.tensor([solver(build(seed), *settings) for seed in seeds]).mean(0).tolist()


def tuned(build: Callable[[int], Tuning], allowed: float) -> tuple:
    """The peer's settings with the least objective within the allowance, on seed 0."""

    def score(settings: tuple) -> tuple[float, float]:
        objective, row, _ = adamw(build(0), *settings)
        return max(row, allowed), objective

    return min(itertools.product(*GRID), key=score)


def main() -> None:
    builds = {build.__name__: build for build in TUNED}
    parser = command_line(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=builds, default=list(builds))
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--runs", type=int, default=4, help="the number of seeds")
    parser.add_argument("--tune", action="store_true", help="search the peer's settings again")
    args = parser.parse_args()
    torch.set_num_threads(1)
    prepare(args.device)
    print("| Workload | Allowed | Tuned AdamW | `around` | `stochastic=True` |\n|---|---|---|---|---|")
    figures = {}
    for name in args.workloads:
        build, (allowed, settings) = builds[name], TUNED[builds[name]]
        if args.tune:
            print(name, settings := tuned(build, allowed))
        run = partial(mean, build=build, seeds=range(args.seed, args.seed + args.runs), settings=settings)
        figures[name] = (theirs, row, seconds), *ours = [run(solver) for solver in (adamw, around, stochastic)]
        limit = theirs + abs(build(args.seed).measure()[0] - theirs) / 10
        cells = [(f"{f:.3g}, {g:+.2g}, {own / seconds:.2f}", f <= limit and g <= allowed) for f, g, own in ours]
        marked = " | ".join(cell if won else f"**{cell}**" for cell, won in cells)
        print(f"| `{name}` | {allowed:g} | {theirs:.3g}, {row:+.2g} | {marked} |", flush=True)
    save("fine_tuning", figures)


if __name__ == "__main__":
    main()
