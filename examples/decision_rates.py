"""Approve people in the Adult data at about the same rate in every group: a constraint on decisions, not scores."""

from functools import partial

import torch
from adult import GROUPS, load_adult
from command_line import parse
from matplotlib import pyplot
from torch import Tensor, nn

from torch_trustnlp import TrustRegionNLP, with_proxy

LIMIT, BATCH = 0.02, 1024
RULES = ["no constraint", "constraint on scores", "constraint on decisions"]


def gaps(outcomes: Tensor, groups: Tensor) -> Tensor:
    """Each group's mean less the overall one. NaN marks a group that the batch lacks."""
    return outcomes @ groups / groups.sum(0) - outcomes.mean()


def train(rule: str, x: Tensor, y: Tensor, groups: Tensor, steps: int) -> dict:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(x.shape[1], 32), nn.Tanh(), nn.Linear(32, 1)).to(x.device)

    def closure(batch: Tensor) -> tuple:
        logits = model(x[batch])[:, 0]
        decay = 5e-4 * sum(p.square().sum() for p in model.parameters())
        loss = nn.functional.binary_cross_entropy_with_logits(logits, y[batch]) + decay
        if rule == "no constraint":
            return loss, None, None
        outcomes = logits.sigmoid()
        if rule == "constraint on decisions":
            outcomes = with_proxy(logits > 0, outcomes)  # counted as decisions, differentiated as scores
        gap = gaps(outcomes, groups[batch])
        return loss, None, {"too high": gap - LIMIT, "too low": -gap - LIMIT}

    optimizer = TrustRegionNLP(model.parameters(), stochastic=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.step(partial(closure, torch.randint(len(x), (BATCH,)).to(x.device)))
        scheduler.step()

    decisions = (model(x)[:, 0] > 0).float()
    return {"gaps": gaps(decisions, groups).tolist(), "error": (decisions != y).float().mean().item()}


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    data = load_adult(args.device)
    runs = {rule: train(rule, *data, steps=400 if args.quick else 3_000) for rule in RULES}

    print(f"{'gap in approvals':25}", *(f"{name:>16}" for name in GROUPS), f"{'error':>8}")
    for rule, run in runs.items():
        print(f"{rule:25}", *(f"{gap:+16.4f}" for gap in run["gaps"]), f"{run['error']:8.4f}")

    figure, axes = pyplot.subplots(figsize=(7, 3.8), layout="constrained")
    axes.axhspan(-LIMIT, LIMIT, color="0.9", label="allowed")
    for shift, (rule, run) in zip((-0.27, 0, 0.27), runs.items(), strict=True):
        axes.bar(torch.arange(4) + shift, run["gaps"], 0.27, label=f"{rule}: {run['error']:.1%} error")
    axes.set(xticks=range(4), xticklabels=GROUPS, ylabel="rate of approval minus the overall rate")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(args.picture)
    return runs


if __name__ == "__main__":
    main()
