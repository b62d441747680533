"""Approve people in the Adult data at about the same rate in every group, also among those that training never saw."""

from functools import partial

import torch
from adult import GROUPS, load_adult
from command_line import parse
from matplotlib import pyplot
from torch import Tensor, nn

from torch_trustnlp import TrustRegionNLP, upper_bound, with_proxy

LIMIT, BATCH = 0.05, 512
TRAINING, STEERING, HELD_OUT = slice(4_000), slice(4_000, 16_000), slice(16_000, None)
RULES = ["no constraint", "constraint on scores", "constraint on decisions", "bound on decisions"]


def gaps(outcomes: Tensor, groups: Tensor) -> Tensor:
    """Each group's mean less the overall one. NaN marks a group that the batch lacks."""
    return outcomes @ groups / groups.sum(0) - outcomes.mean()


def excess(outcomes: Tensor, groups: Tensor) -> Tensor:
    gap = gaps(outcomes, groups)
    return torch.cat([gap, -gap]) - LIMIT


def train(rule: str, x: Tensor, y: Tensor, groups: Tensor, steps: int) -> dict:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(x.shape[1], 32), nn.Tanh(), nn.Linear(32, 1)).to(x.device)

    @torch.no_grad()
    def decisions(rows: slice) -> Tensor:
        return (model(x[rows])[:, 0] > 0).float()

    def closure(batch: Tensor) -> tuple:
        logits = model(x[batch])[:, 0]
        decay = 5e-4 * sum(p.square().sum() for p in model.parameters())
        loss = nn.functional.binary_cross_entropy_with_logits(logits, y[batch]) + decay
        rows = excess(logits.sigmoid(), groups[batch])
        if rule == "constraint on decisions":  # counted as decisions, differentiated as scores
            rows = with_proxy(excess((logits > 0).float(), groups[batch]), rows)
        if rule == "bound on decisions":  # counted on rows that give no gradient, so the model cannot fit them
            rows = with_proxy(upper_bound(excess, decisions(STEERING), groups[STEERING]), rows)
        return loss, None, None if rule == "no constraint" else rows

    optimizer = TrustRegionNLP(model.parameters(), stochastic=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.step(partial(closure, torch.randint(TRAINING.stop, (BATCH,)).to(x.device)))
        scheduler.step()

    return {
        "training gaps": gaps(decisions(TRAINING), groups[TRAINING]).tolist(),
        "gaps": gaps(decisions(HELD_OUT), groups[HELD_OUT]).tolist(),
        "bound": upper_bound(excess, decisions(HELD_OUT), groups[HELD_OUT]).max().item() + LIMIT,
        "error": (decisions(HELD_OUT) != y[HELD_OUT]).float().mean().item(),
    }


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    data = load_adult(args.device)
    runs = {rule: train(rule, *data, steps=250 if args.quick else 1_000) for rule in RULES}

    print(f"{'held-out gap':25}", *(f"{name:>16}" for name in GROUPS), f"{'95% bound':>10} {'error':>8}")
    for rule, run in runs.items():
        print(f"{rule:25}", *(f"{gap:+16.4f}" for gap in run["gaps"]), f"{run['bound']:10.4f} {run['error']:8.4f}")

    figure, axes = pyplot.subplots(figsize=(7.5, 4.2), layout="constrained")
    axes.axhspan(-LIMIT, LIMIT, color="0.9", label="allowed")
    for shift, (rule, run) in zip((-0.3, -0.1, 0.1, 0.3), runs.items(), strict=True):
        axes.bar(torch.arange(4) + shift, run["gaps"], 0.2, label=f"{rule}: {run['error']:.1%} error")
    axes.set(xticks=range(4), xticklabels=GROUPS, ylabel="rate of approval minus the overall rate")
    axes.set_title("Held-out people")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(args.picture)
    return runs


if __name__ == "__main__":
    main()
