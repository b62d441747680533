"""Race torch_trustnlp, at its defaults, against tuned peers on ten more networks.

Each peer gets 8 s of processor time on one thread. The mark is the least objective that either saw at a violation of
at most 1e-4, or any feasible point if neither saw one. The lead is 8 s over our time to that mark, or 0 if 16 s is not
enough. The feasible share is that of our steps, after the first feasible one, that end feasible.
"""

import contextlib
import math
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_trustnlp import Record, TrustRegionNLP

from .harness import command_line, prepare, save
from .minibatch import REGIMES
from .networks import TUNED

SECONDS, TOLERANCE = 8.0, 1e-4


class Lagrangian:
    """The augmented Lagrangian of a closure. It remembers the best feasible objective that it has evaluated."""

    def __init__(self, closure: Callable, penalty: float) -> None:
        self.closure, self.penalty, self.multipliers, self.best = closure, penalty, torch.zeros(()), math.inf

    def __call__(self) -> Tensor:
        f, h, g = self.closure()
        c = h.flatten() if g is None else torch.maximum(g.flatten(), -self.multipliers / self.penalty)
        self.residual = c.detach()
        self.violation = (self.residual.abs() if g is None else self.residual).max().item()
        if self.violation <= TOLERANCE:
            self.best = min(self.best, f.item())
        return f + ((self.multipliers + self.penalty / 2 * c) * c).sum()


def adam(model: nn.Module, closure: Callable, lr: float, dual_lr: float, penalty: float) -> float:
    """Simultaneous descent and ascent on a cosine schedule, as Cooper does it."""
    merit, optimizer = Lagrangian(closure, penalty), torch.optim.Adam(model.parameters())
    for factor in REGIMES["default"].factors(SECONDS):
        optimizer.param_groups[0]["lr"] = lr * factor
        optimizer.zero_grad()
        merit().backward()
        optimizer.step()
        merit.multipliers = merit.multipliers + dual_lr * merit.residual
    return merit.best


def lbfgs(model: nn.Module, closure: Callable, penalty: float) -> float:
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
    return merit.best


def ours(model: nn.Module, closure: Callable, mark: float) -> dict[str, float]:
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
        "lead": SECONDS / reached[0] if reached else 0.0,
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
    for seed in args.seeds:
        runs = {}
        for name in args.only:
            settings, penalty = TUNED[build := builders[name]]
            peers = {"Adam": adam(*build(seed), *settings), "L-BFGS": lbfgs(*build(seed), penalty)}
            runs[name] = {**peers, **ours(*build(seed), min(peers.values()))}
            print(f"{name} {seed}: " + ", ".join(f"{key} {value:.4g}" for key, value in runs[name].items()), flush=True)
        leads = [run["lead"] for run in runs.values()]
        print(f"seed {seed}: median lead {statistics.median(leads):.1f}, {sum(lead < 1 for lead in leads)} lost")
        save(f"zoo-{seed}", runs)


if __name__ == "__main__":
    main()
