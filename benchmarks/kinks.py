"""What rounding the kinks is worth in equal processor time, on six networks that played no part in its design."""

import math
import time
from collections.abc import Callable
from unittest.mock import patch

import torch
from torch import nn
from torch.nn import functional as F

from torch_trustnlp import Record, TrustRegionNLP
from torch_trustnlp.solvers.network import kinks

from .batched import adult
from .harness import command_line, prepare
from .networks import Network, digits
from .workloads import decay, mlp
from .zoo import TOLERANCE


def worst_group(seed: int) -> Network:
    """The least loss of the worst of eight groups, under a cap on the mean."""
    x, y, groups = (part[:3000] for part in adult())
    torch.manual_seed(seed)
    model = mlp(x.shape[1], 32, 16, 1, activation=nn.ReLU)
    cells = torch.cat([groups * y[:, None], groups * (1 - y[:, None])], 1)

    def closure() -> tuple:
        losses = F.binary_cross_entropy_with_logits(model(x)[:, 0], y, reduction="none")
        return (losses @ cells / cells.sum(0)).max() + decay(model, 3e-3), None, losses.mean() - 0.33

    return model, closure


def batch_norm(seed: int) -> Network:
    """Noisy labels, with three classes' shares fixed."""
    x, y = digits()
    torch.manual_seed(seed)
    y = torch.where(torch.rand(len(y)) < 0.2, torch.randint(10, y.shape), y)
    blocks = (nn.Sequential(nn.Linear(a, b), nn.BatchNorm1d(b), nn.ReLU()) for a, b in ((64, 32), (32, 24)))
    model = nn.Sequential(*blocks, nn.Linear(24, 10))

    def closure() -> tuple:
        logits = model(x)
        return F.cross_entropy(logits, y) + decay(model, 1e-2), logits.softmax(1).mean(0)[:3] - 0.12, None

    return model, closure


def rival_class(seed: int) -> Network:
    """The smallest network in which each digit beats its best rival by 1."""
    x, y = digits(400)
    torch.manual_seed(seed)
    model, own = mlp(64, 40, 10, activation=nn.ReLU), F.one_hot(y).bool()

    def closure() -> tuple:
        logits = model(x)
        return decay(model, 1e-2), None, 1 + (logits - 10 * own).max(1).values - logits[own]

    return model, closure


def transformer(seed: int) -> Network:
    """With a cap on the size of its logits."""
    x, y = digits(400)
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Unflatten(1, (8, 8)), nn.Linear(8, 16))
    model.extend([nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True), nn.Flatten(), nn.Linear(128, 10)])

    def closure() -> tuple:
        logits = model(x)
        return F.cross_entropy(logits, y) + decay(model, 3e-3), None, logits.square().mean() - 2

    return model, closure


def cart(seed: int) -> Network:
    """A policy parks 48 carts in 12 steps, with a limit on the force."""
    torch.manual_seed(seed)
    model, start = mlp(2, 24, 24, 1, activation=nn.ReLU), 2 * torch.rand(48, 2) - 1

    def closure() -> tuple:
        (place, speed), cost, forces = start.T, 0, []
        for _ in range(12):
            forces.append(model(torch.stack([place, speed], 1))[:, 0])
            speed = speed + 0.25 * forces[-1]
            place = place + 0.25 * speed
            cost = cost + place.abs().mean() + 0.1 * speed.square().mean()
        return cost + decay(model, 1e-3), None, torch.stack(forces).abs().amax(0) - 1.5

    return model, closure


def sparse_codes(seed: int) -> Network:
    """An autoencoder with a budget for its mean activation."""
    x, _ = digits(600)
    torch.manual_seed(seed)
    model = mlp(64, 48, 64, activation=nn.ReLU)

    def closure() -> tuple:
        codes = model[:2](x)
        return (model[2](codes) - x).square().sum(1).mean() + decay(model, 1e-2), None, codes.mean() - 0.05

    return model, closure


def bests(build: Callable[[int], Network], seed: int, width: float, budgets: list[float]) -> list[float]:
    """The least feasible objective within each budget of seconds."""
    (model, closure), trace = build(seed), []
    start = time.process_time()

    def watch(record: Record) -> bool:
        trace.append((time.process_time() - start, record.objective if record.violation <= TOLERANCE else math.inf))
        return trace[-1][0] > max(budgets)

    with patch.object(kinks, "FIRST_WIDTH", width):
        TrustRegionNLP(model.parameters()).solve(closure, max_iter=None, callback=watch)
    return [min((f for spent, f in trace if spent <= budget), default=math.inf) for budget in budgets]


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--seconds", nargs="+", type=float, default=[1, 5])
    args = parser.parse_args()
    torch.set_num_threads(1)
    prepare(args.device)
    print("| Objective with rounding over that without |", *(f"After {seconds:g} s |" for seconds in args.seconds))
    for build in (worst_group, batch_norm, rival_class, transformer, cart, sparse_codes):
        runs = [[bests(build, seed, width, args.seconds) for width in (kinks.FIRST_WIDTH, 0.0)] for seed in args.seeds]
        cells = (", ".join(f"{new[i] / old[i]:.2f}" for new, old in runs) for i in range(len(args.seconds)))
        print(f"| `{build.__name__}` |", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
