"""Predict diabetes progression so that, at every patient, it never falls with body mass or blood pressure.

The data (Efron, Hastie, Johnstone and Tibshirani, 2004) ships with scikit-learn.
"""

import torch
from command_line import parse
from matplotlib import pyplot
from sklearn.datasets import load_diabetes
from torch import nn

from torch_trustnlp import TrustRegionNLP

MASS, PRESSURE = 2, 3


def train(constrained: bool, x: torch.Tensor, y: torch.Tensor, steps: int) -> torch.Tensor:
    """Fit a network, and return its slopes by body mass and blood pressure at each patient."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 24), nn.Tanh(), nn.Linear(24, 1)).to(x.device)

    def loss_and_slopes() -> tuple[torch.Tensor, torch.Tensor]:
        inputs = x.clone().requires_grad_()
        outputs = model(inputs)[:, 0]
        (slopes,) = torch.autograd.grad(outputs.sum(), inputs, create_graph=True)
        decay = 5e-3 * sum(p.square().sum() for p in model.parameters())
        return (outputs - y).square().mean() + decay, slopes[:, [MASS, PRESSURE]]

    def closure() -> tuple:
        loss, slopes = loss_and_slopes()
        return loss, None, {"mass": -slopes[:, 0], "pressure": -slopes[:, 1]} if constrained else None

    print(TrustRegionNLP(model.parameters()).solve(closure, max_iter=steps), end="\n\n")
    return loss_and_slopes()[1].detach().cpu()


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    columns = (torch.tensor(part, dtype=torch.float32, device=args.device) for part in load_diabetes(return_X_y=True))
    x, y = ((part - part.mean(0)) / part.std(0) for part in columns)
    free, monotone = (train(constrained, x, y, 10 if args.quick else 60) for constrained in (False, True))
    print(f"negative slopes: {(free < -1e-5).sum()} unconstrained, {(monotone < -1e-5).sum()} constrained")

    figure, axes = pyplot.subplots(figsize=(6, 4.5), layout="constrained")
    axes.scatter(*free.T, s=8, label="unconstrained")
    axes.scatter(*monotone.T, s=8, label="constrained")
    axes.axhline(0, color="k", linewidth=0.7)
    axes.axvline(0, color="k", linewidth=0.7)
    axes.set(xlabel="slope by body mass", ylabel="slope by blood pressure", title="One point per patient")
    axes.legend(frameon=False)
    figure.savefig(args.picture)
    return {"free": free, "monotone": monotone}


if __name__ == "__main__":
    main()
