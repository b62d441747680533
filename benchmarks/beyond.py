"""Constraints beyond the training rows. Usage: python -m benchmarks.beyond [PART ...] [--seeds N]

monotone    slopes on held-out patients and on the box, beside a network that is monotone by construction
parity      gaps in decisions on held-out people, beside Fairlearn
coverage    how often a bound holds in the population, by the part that its rows took in training
peaks       the narrowest peak that the search finds, by dimension
dimensions  what a longer, independent search finds after training, by dimension
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import cache, partial

import torch
from sklearn.datasets import load_diabetes
from torch import Tensor, nn
from torch.nn import functional as F

from examples.adult import load_adult
from torch_trustnlp import TrustRegionNLP, for_all, upper_bound, with_proxy

from .harness import prepare, save
from .workloads import decay, mlp

RISING = [2, 3]  # the features with which a prediction must not fall
GAP, MISSES = 0.05, 0.3
Figures = dict[str, dict[str, float]]  # by method, then by measure
adult = cache(load_adult)


def falls(model: nn.Module, points: Tensor) -> Tensor:
    points = points if points.requires_grad else points.clone().requires_grad_()
    return -torch.autograd.grad(model(points).sum(), points, create_graph=True)[0][:, RISING]


def steepest_fall(model: nn.Module, lower: Tensor, upper: Tensor) -> float:
    """A check that shares nothing with the package's search: signed gradient steps from 4,000 starts."""
    shares, found = (2 * torch.rand(4000, len(lower)) - 0.5).clamp(0, 1), -torch.inf
    for step in range(100):
        heights = falls(model, lower + shares.requires_grad_() * (upper - lower))
        found = max(found, heights.max().item())
        (slopes,) = torch.autograd.grad(heights.view(-1, 2, 2).diagonal(0, 1, 2).sum(), shares)
        shares = (shares.detach() + 0.2 * 0.95**step * slopes.sign()).clamp(0, 1)
    return found


def fit(method: str, x: Tensor, y: Tensor, box: tuple[Tensor, Tensor], seed: int) -> nn.Module:
    """By construction, the weights on every path from a rising feature to the output are at least zero."""
    torch.manual_seed(seed)
    model = mlp(x.shape[1], 24, 1)
    groups = [{"params": [p]} for p in model.parameters()]
    if method == "by construction":
        groups[0]["lower"] = torch.full((x.shape[1],), -torch.inf).index_fill(0, torch.tensor(RISING), 0)
        groups[2]["lower"] = 0.0
        model[0].weight.data[:, RISING] = model[0].weight.data[:, RISING].abs()
        model[2].weight.data.abs_()
    rows = {"training rows": lambda: falls(model, x), "for_all": lambda: for_all(partial(falls, model), *box)}

    def closure() -> tuple:
        return (model(x)[:, 0] - y).square().mean() + decay(model, 2e-2), None, rows.get(method, lambda: None)()

    TrustRegionNLP(groups).solve(closure, max_iter=32, restore_best=True)
    return model


def monotone(seed: int) -> Figures:
    x, y = ((part - part.mean(0)) / part.std(0) for part in map(torch.FloatTensor, load_diabetes(return_X_y=True)))
    train, test = torch.randperm(len(x)).split(300)
    box, figures = (x.amin(0), x.amax(0)), {}
    for method in ("no constraint", "training rows", "for_all", "by construction"):
        start = time.process_time()
        model = fit(method, x[train], y[train], box, seed)
        figures[method] = {
            "CPU seconds": time.process_time() - start,
            "held-out error": (model(x[test])[:, 0] - y[test]).square().mean().item(),
            "held-out share that falls": (falls(model, x[test]) > 1e-5).any(1).float().mean().item(),
            "steepest fall on the box": steepest_fall(model, *box),
        }
    return figures


def dimensions(seed: int) -> Figures:
    """The target falls with a rising feature on part of the box, so the constraint binds."""
    figures = {}
    for dimension in (10, 20, 40, 80):
        x, corner = 4 * torch.rand(600, dimension) - 2, torch.full((dimension,), 2.0)
        y = (x[:, 0] * x[:, 2]).tanh() + x[:, 3].relu() + x[:, 4:].mean(1) + 0.3 * torch.randn(len(x))
        model = fit("for_all", x, y, (-corner, corner), seed)
        figures[f"{dimension} dimensions"] = {
            "audit": for_all(partial(falls, model), -corner, corner).max().item(),
            "independent search": steepest_fall(model, -corner, corner),
            "mean slope": -falls(model, x).mean().item(),
        }
    return figures


def peaks(seed: int) -> Figures:
    """A Gaussian peak rises above waves. Its standard deviation is a share of the box's side."""

    def is_found(dimension: int, width: float) -> bool:
        centre = 0.1 + 0.8 * torch.rand(dimension)

        def height(points: Tensor) -> Tensor:
            return (9 * points).sin().mean(1) + 4 * (-((points - centre) / width).square().sum(1) / 2).exp()

        return bool(for_all(height, torch.zeros(dimension), torch.ones(dimension)) > 2)

    widths = {1: (1e-5, 1e-6), 2: (1e-3, 3e-4), 5: (0.03, 0.01), 10: (0.1, 0.05), 20: (0.2, 0.1), 40: (0.3, 0.2)}
    return {f"{d} dimensions, width {w:g}": {"found": is_found(d, w)} for d, pair in widths.items() for w in pair}


def classifier(x: Tensor, y: Tensor, rows: Callable[[nn.Module, Tensor, Tensor], Tensor], steps: int) -> nn.Module:
    model = mlp(x.shape[1], 32, 1, activation=nn.SiLU)
    optimizer = TrustRegionNLP(model.parameters(), stochastic=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def closure(batch: Tensor) -> tuple:
        logits = model(x[batch])[:, 0]
        loss = F.binary_cross_entropy_with_logits(logits, y[batch]) + decay(model, 1e-3)
        return loss, None, rows(model, logits, batch)

    for batch in torch.randint(len(x), (steps, 256)):
        optimizer.step(partial(closure, batch))
        scheduler.step()
    return model


@torch.no_grad()
def approves(model: nn.Module, x: Tensor) -> Tensor:
    return (model(x)[:, 0] > 0).float()


def gaps(outcomes: Tensor, groups: Tensor) -> Tensor:
    gap = outcomes @ groups / groups.sum(0) - outcomes.mean()
    return torch.cat([gap, -gap]) - GAP


def parity(seed: int) -> Figures:
    """Each method has the same 12,000 people, and the other 20,561 judge it."""
    from fairlearn.postprocessing import ThresholdOptimizer
    from fairlearn.reductions import DemographicParity, ExponentiatedGradient
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.linear_model import LogisticRegression

    data, order = adult(), torch.randperm(32_561)
    (x, y, groups), (new_x, new_y, new_groups) = ([part[i] for part in data] for i in (order[:12_000], order[12_000:]))
    train, steer, names = slice(4000), slice(4000, None), groups.argmax(1).numpy()

    def on_rows(model: nn.Module, logits: Tensor, batch: Tensor) -> Tensor:
        return gaps(with_proxy(logits > 0, logits.sigmoid()), groups[batch])

    def bounded(model: nn.Module, logits: Tensor, batch: Tensor) -> Tensor:
        bound = upper_bound(gaps, approves(model, x[steer]), groups[steer])
        return with_proxy(bound, gaps(logits.sigmoid(), groups[batch]))

    def reduction() -> object:
        peer = ExponentiatedGradient(LogisticRegression(max_iter=300), DemographicParity(difference_bound=GAP))
        return peer.fit(x.numpy(), y.numpy(), sensitive_features=names).predict(new_x.numpy(), random_state=seed)

    def thresholds() -> object:
        peer = ThresholdOptimizer(estimator=HistGradientBoostingClassifier(random_state=seed), tol=GAP)
        peer.fit(x.numpy(), y.numpy(), sensitive_features=names)
        return peer.predict(new_x.numpy(), sensitive_features=new_groups.argmax(1).numpy(), random_state=seed)

    methods = {
        "training rows": lambda: approves(classifier(x, y, on_rows, 500), new_x),
        "upper_bound": lambda: approves(classifier(x[train], y[train], bounded, 500), new_x),
        "Fairlearn, reduction": reduction,
        "Fairlearn, thresholds": thresholds,
    }
    figures = {}
    for method, run in methods.items():
        decisions = torch.as_tensor(run(), dtype=torch.float32)
        excess, error = gaps(decisions, new_groups).max().item(), (decisions != new_y).float().mean().item()
        figures[method] = {"largest gap": excess + GAP, "within the limit": excess <= 0, "error": error}
    return figures


def missed(approved: Tensor, labels: Tensor) -> Tensor:
    return (1 - approved) @ labels / labels.sum() - MISSES


def coverage(seed: int) -> Figures:
    """All of Adult is the population and samples are drawn from it with replacement, so the true rate is known."""
    x, y, _ = adult()
    train, steer, fresh = (torch.randint(len(x), (count,)) for count in (500, 2000, 8000))

    def bound(model: nn.Module, rows: Tensor) -> Tensor:
        return upper_bound(missed, approves(model, x[rows]), y[rows])

    def bounded(rows: Tensor, model: nn.Module, logits: Tensor, batch: Tensor) -> Tensor:
        return with_proxy(bound(model, rows), missed(logits.sigmoid(), y[train[batch]]))

    figures = {}
    for name, rows in (("training rows", train), ("steering rows", steer)):
        model = classifier(x[train], y[train], partial(bounded, rows), 120)
        truth, own, last = missed(approves(model, x), y).item(), bound(model, rows).item(), bound(model, fresh).item()
        figures[name] = {
            "own bound covers": own >= truth,
            "limit holds": truth <= 0,
            "fresh bound covers": last >= truth,
            "passes on fresh rows": last <= 0,
            "passes wrongly": last <= 0 < truth,
        }
    return figures


PARTS = {monotone: 5, parity: 5, coverage: 100, peaks: 10, dimensions: 3}  # with their numbers of seeds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=[part.__name__ for part in PARTS])
    parser.add_argument("--seeds", type=int)
    args, parts = parser.parse_args(), {part.__name__: part for part in PARTS}
    prepare("cpu")
    for name in args.parts:
        runs = []
        for seed in range(args.seeds or PARTS[parts[name]]):
            torch.manual_seed(seed)
            runs.append(parts[name](seed))
            save(f"beyond_{name}", runs)
        print(f"{name}: the mean of {len(runs)} seeds, and the largest")
        for method, measures in runs[0].items():
            columns = {key: [float(run[method][key]) for run in runs] for key in measures}
            cells = (f"{key} {sum(values) / len(values):.3g} ({max(values):.3g})" for key, values in columns.items())
            print(f"  {method:28}", ", ".join(cells), flush=True)


if __name__ == "__main__":
    main()
