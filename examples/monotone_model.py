"""Predict diabetes progression so that it never falls with body mass or blood pressure, for any patient in range.

The data (Efron, Hastie, Johnstone and Tibshirani, 2004) ships with scikit-learn.
"""

from functools import partial

import torch
from command_line import parse
from matplotlib import pyplot
from sklearn.datasets import load_diabetes
from torch import Tensor, nn

from torch_trustnlp import TrustRegionNLP, for_all

MASS, PRESSURE, TRAINING = 2, 3, 300
RULES = ["no constraint", "on the training rows", "on the whole box"]


def falls(model: nn.Module, points: Tensor) -> Tensor:
    """How fast the prediction falls with body mass and with blood pressure: two rows for each point."""
    (slopes,) = torch.autograd.grad(model(points).sum(), points, create_graph=True)
    return -slopes[:, [MASS, PRESSURE]]


def train(rule: str, x: Tensor, y: Tensor, steps: int) -> dict:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 24), nn.Tanh(), nn.Linear(24, 1)).to(x.device)
    lower, upper = x.amin(0), x.amax(0)

    def closure() -> tuple:
        decay = 5e-3 * sum(p.square().sum() for p in model.parameters())
        loss = (model(x[:TRAINING])[:, 0] - y[:TRAINING]).square().mean() + decay
        if rule == "on the whole box":
            return loss, None, {"falls": for_all(partial(falls, model), lower, upper)}
        return loss, None, None if rule == "no constraint" else falls(model, x[:TRAINING].clone().requires_grad_())

    print(TrustRegionNLP(model.parameters()).solve(closure, max_iter=steps, restore_best=True), end="\n\n")
    return {
        "slopes": -falls(model, x[TRAINING:].clone().requires_grad_()).detach().cpu(),
        "error": (model(x[TRAINING:])[:, 0] - y[TRAINING:]).square().mean().item(),
    }


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    columns = (torch.tensor(part, dtype=torch.float32, device=args.device) for part in load_diabetes(return_X_y=True))
    x, y = ((part - part.mean(0)) / part.std(0) for part in columns)
    runs = {rule: train(rule, x, y, 16 if args.quick else 48) for rule in RULES}

    figure, panels = pyplot.subplots(1, 3, figsize=(10, 3.8), sharex=True, sharey=True, layout="constrained")
    for axes, (rule, run) in zip(panels, runs.items(), strict=True):
        wrong = (run["slopes"] < -1e-5).any(1)
        summary = f"falls for {int(wrong.sum())} of {len(wrong)}, squared error {run['error']:.2f}"
        print(f"{rule:22}held-out patients: {summary}")
        axes.scatter(*run["slopes"].T, s=10, c=["C3" if one else "C0" for one in wrong])
        axes.axhline(0, color="k", linewidth=0.7)
        axes.axvline(0, color="k", linewidth=0.7)
        axes.set_xlabel("slope by body mass")
        axes.set_title(f"{rule}\n{summary}", fontsize="medium")
    panels[0].set_ylabel("slope by blood pressure")
    figure.suptitle("One point for each held-out patient")
    figure.savefig(args.picture)
    return runs


if __name__ == "__main__":
    main()
