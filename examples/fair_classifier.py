"""Predict income on the Adult data, with each group's mean score within 0.02 of the overall mean."""

import torch
from adult import GROUPS, load_adult
from command_line import parse
from matplotlib import pyplot
from torch import nn

from torch_trustnlp import TrustRegionNLP

LIMIT = 0.02


def train(constrained: bool, device: str, rows: int, steps: int) -> dict:
    x, y, groups = load_adult(device)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(x.shape[1], 64), nn.Tanh(), nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 1))
    model.to(device)

    def loss_and_gaps() -> tuple[torch.Tensor, torch.Tensor]:
        logits = model(x[:rows])[:, 0]
        loss = nn.functional.binary_cross_entropy_with_logits(logits, y[:rows])
        decay = 5e-4 * sum(p.square().sum() for p in model.parameters())
        scores = logits.sigmoid()
        return loss + decay, scores @ groups[:rows] / groups[:rows].sum(0) - scores.mean()

    def closure() -> tuple:
        loss, gaps = loss_and_gaps()
        return loss, None, {"too high": gaps - LIMIT, "too low": -gaps - LIMIT} if constrained else None

    optimizer = TrustRegionNLP(model.parameters())
    for _ in range(steps):
        optimizer.step(closure)

    loss, gaps = loss_and_gaps()
    accuracy = ((model(x[26_000:])[:, 0] > 0) == y[26_000:]).float().mean()
    return {"loss": loss.item(), "accuracy": accuracy.item(), "gaps": gaps.tolist(), "result": optimizer.result}


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    size = (4_000, 3) if args.quick else (26_000, 8)
    free, fair = train(False, args.device, *size), train(True, args.device, *size)

    print(fair["result"], end="\n\n")
    print(f"{'':22}{'unconstrained':>14}{'constrained':>14}")
    print(f"{'training loss':22}{free['loss']:14.4f}{fair['loss']:14.4f}")
    print(f"{'test accuracy':22}{free['accuracy']:14.4f}{fair['accuracy']:14.4f}")
    for name, before, after in zip(GROUPS, free["gaps"], fair["gaps"], strict=True):
        print(f"{'gap: ' + name:22}{before:+14.4f}{after:+14.4f}")
    print(f"{'violation':22}{max(map(abs, free['gaps'])) - LIMIT:14.1e}{fair['result'].violation:14.1e}")

    figure, axes = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
    axes.axhspan(-LIMIT, LIMIT, color="0.9", label="allowed")
    for shift, label, run in ((-0.2, "unconstrained", free), (0.2, "constrained", fair)):
        axes.bar(torch.arange(4) + shift, run["gaps"], 0.4, label=f"{label}: {run['accuracy']:.1%} test accuracy")
    axes.set(xticks=range(4), xticklabels=GROUPS, ylabel="mean score minus the overall mean")
    axes.legend(frameon=False)
    figure.savefig(args.picture)
    return {"free": free, "fair": fair}


if __name__ == "__main__":
    main()
