"""Race torch_trustnlp, at its defaults, against tuned peers on ten more networks.

The peers are Adam and SOAP with multipliers, and a method of multipliers around L-BFGS. Each gets 8 s of processor
time on one thread. The mark is 1% above the least objective that any saw at a violation of at most 1e-4, or any
feasible point if none saw one. Both sides are then timed to that mark, and Adam and SOAP may use shorter schedules for
it. The lead is the fastest peer's time over ours, or 0 if 16 s is not enough for us. The feasible share is that of our
steps, after the first feasible one, that end feasible.
"""

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn

from torch_trustnlp import Record, TrustRegionNLP

from .harness import command_line, prepare, save
from .networks import TUNED

SECONDS, TOLERANCE, MARGIN = 8.0, 1e-4, 0.01
HALVINGS = 4  # of a schedule, for as long as it still reaches the mark


def soap(parameters: Iterable[Tensor]) -> torch.optim.Optimizer:
    return SOAP(parameters, weight_decay=0.0)


def cosine(seconds: float) -> Iterator[float]:
    """A factor that falls from 1 to 0 over `seconds` of processor time."""
    start = time.process_time()
    while (spent := time.process_time() - start) < seconds:
        yield (1 + math.cos(math.pi * spent / seconds)) / 2


class Lagrangian:
    """The augmented Lagrangian of a closure. Its `trace` has the time of each new best feasible objective."""

    def __init__(self, closure: Callable, penalty: float) -> None:
        self.closure, self.penalty, self.multipliers, self.best = closure, penalty, torch.zeros(()), math.inf
        self.trace, self.start = [], time.process_time()

    def time_to(self, mark: float) -> float:
        return next((spent for spent, objective in self.trace if objective <= mark), math.inf)

    def __call__(self) -> Tensor:
        f, h, g = self.closure()
        c = h.flatten() if g is None else torch.maximum(g.flatten(), -self.multipliers / self.penalty)
        self.residual = c.detach()
        self.violation = (self.residual.abs() if g is None else self.residual).max().item()
        if self.violation <= TOLERANCE and f.item() < self.best:
            self.best = f.item()
            self.trace.append((time.process_time() - self.start, self.best))
        return f + ((self.multipliers + self.penalty / 2 * c) * c).sum()


def descend(kind: Callable, settings: tuple, model: nn.Module, closure: Callable, seconds: float) -> Lagrangian:
    """Simultaneous descent and ascent on a cosine schedule, as Cooper does it."""
    lr, dual_lr, penalty = settings
    optimizer, merit = kind(model.parameters()), Lagrangian(closure, penalty)
    with contextlib.suppress(torch.linalg.LinAlgError):  # SOAP's, after a divergence
        for factor in cosine(seconds):
            optimizer.param_groups[0]["lr"] = lr * factor
            optimizer.zero_grad()
            merit().backward()
            optimizer.step()
            merit.multipliers = merit.multipliers + dual_lr * merit.residual
    return merit


def lbfgs(model: nn.Module, closure: Callable, penalty: float) -> Lagrangian:
    """The method of multipliers, with 100 steps of L-BFGS between updates."""
    merit, end, last = Lagrangian(closure, penalty), time.process_time() + SECONDS, math.inf

    def evaluate() -> Tensor:
        if time.process_time() > end:
            raise TimeoutError
        model.zero_grad()
        (value := merit()).backward()
        return value

    settings = {"history_size": 50, "line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}
    with contextlib.suppress(TimeoutError, RuntimeError):
        while True:
            torch.optim.LBFGS(model.parameters(), max_iter=100, **settings).step(evaluate)
            evaluate()
            merit.multipliers = merit.multipliers + merit.penalty * merit.residual
            merit.penalty *= 3 if merit.violation > max(last / 4, TOLERANCE / 2) else 1
            last = merit.violation
    return merit


def peers(build: Callable, seed: int) -> tuple[dict[str, float], float, float]:
    """Each peer's best objective, the mark, and the least time to it."""
    for_adam, penalty, for_soap = TUNED[build]
    scheduled = {"Adam": partial(descend, torch.optim.Adam, for_adam), "SOAP": partial(descend, soap, for_soap)}
    runs = {name: peer(*build(seed), SECONDS) for name, peer in scheduled.items()}
    runs["L-BFGS"] = lbfgs(*build(seed), penalty)
    best = min(run.best for run in runs.values())
    mark = best + MARGIN * abs(best)
    times = [run.time_to(mark) for run in runs.values()]
    for name, peer in scheduled.items():
        spent = runs[name].time_to(mark)
        for halvings in range(1, HALVINGS + 1):
            if spent < math.inf:
                times.append(spent := peer(*build(seed), SECONDS / 2**halvings).time_to(mark))
    return {name: run.best for name, run in runs.items()}, mark, min(SECONDS, *times)


def ours(model: nn.Module, closure: Callable, mark: float, theirs: float) -> dict[str, float]:
    trace, reached, start = [], [], time.process_time()

    def watch(record: Record) -> bool:
        spent, feasible = time.process_time() - start, record.violation <= TOLERANCE
        trace.append((spent, record.objective, feasible))
        if feasible and record.objective <= mark:
            reached.append(spent)
        return spent > (SECONDS if reached else 2 * SECONDS)

    TrustRegionNLP(model.parameters()).solve(closure, max_iter=None, callback=watch)
    flags = [feasible for *_, feasible in trace]
    return {
        "ours": min((f for spent, f, feasible in trace if feasible and spent <= SECONDS), default=math.inf),
        "lead": theirs / reached[0] if reached else 0.0,
        "feasible share": statistics.mean(flags[flags.index(True) :]) if any(flags) else 0.0,
    }


def main() -> None:
    builders = {build.__name__: build for build in TUNED}
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", choices=builders, default=list(builders))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    args = parser.parse_args()
    prepare(args.device)
    torch.set_num_threads(1)
    soap([torch.zeros(1)])
    for seed in args.seeds:
        runs = {}
        for name in args.only:
            bests, mark, theirs = peers(build := builders[name], seed)
            runs[name] = {**bests, **ours(*build(seed), mark, theirs)}
            print(f"{name} {seed}: " + ", ".join(f"{key} {value:.4g}" for key, value in runs[name].items()), flush=True)
        leads = [run["lead"] for run in runs.values()]
        print(f"seed {seed}: median lead {statistics.median(leads):.1f}, {sum(lead < 1 for lead in leads)} lost")
        save(f"zoo-{seed}", runs)


if __name__ == "__main__":
    main()
