"""A policy learns by REINFORCE to reach a goal, with a limit on the time that it spends in a hazard on the way."""

import math

import torch
from command_line import parse
from matplotlib import pyplot
from torch import Tensor, nn

from torch_trustnlp import TrustRegionNLP

GOAL, HAZARD, RADIUS = (1.0, 0.0), (0.0, -0.1), 0.4
HORIZON, STRIDE, EXPLORATION = 20, 0.2, 0.3
LIMIT = 0.2  # steps in the hazard, in the mean over episodes


def episodes(policy: nn.Module, count: int, device: str) -> tuple[Tensor, Tensor, Tensor]:
    """Places, steps by episodes; the log probability of each action; and each step's distance and cost."""
    with torch.no_grad():
        places, actions = [torch.tensor([-1.0, 0.0], device=device) + 0.1 * torch.randn(count, 2, device=device)], []
        for _ in range(HORIZON):
            actions.append(policy(places[-1]) + EXPLORATION * torch.randn_like(places[-1]))
            places.append(places[-1] + STRIDE * actions[-1].tanh())
    path = torch.stack(places)
    log_probabilities = -((torch.stack(actions) - policy(path[:-1])) / EXPLORATION).square().sum(2) / 2
    distances, clearances = ((path[1:] - path.new_tensor(place)).norm(dim=2) for place in (GOAL, HAZARD))
    return path, log_probabilities, torch.stack([distances, (clearances < RADIUS).float()])


def expected(log_probabilities: Tensor, costs: Tensor) -> Tensor:
    """The mean total of each kind of cost, with REINFORCE's estimate of its gradient."""
    to_go = costs.flip(1).cumsum(1).flip(1)
    surrogate = (log_probabilities * (to_go - to_go.mean(2, keepdim=True))).sum(1).mean(1)
    return to_go[:, 0].mean(1) + surrogate - surrogate.detach()


def train(limit: float, steps: int, device: str) -> dict:
    torch.manual_seed(0)
    policy = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2)).to(device)
    optimizer = TrustRegionNLP.around(torch.optim.Adam(policy.parameters(), 0.02))
    scheduler, trace = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), []
    for _ in range(steps):
        distance, hazard = expected(*episodes(policy, 128, device)[1:])
        optimizer.zero_grad()
        optimizer.lagrangian(distance, None, {"hazard": hazard - limit}).backward()
        optimizer.step()
        scheduler.step()
        trace.append(hazard.item())
    path, _, costs = episodes(policy, 4000, device)
    distance, hazard = costs.sum(1).mean(1).tolist()
    return {"distance": distance, "hazard": hazard, "paths": path[:, :30].cpu(), "trace": trace}


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    limits = {"no limit": math.inf, "within the limit": LIMIT}
    runs = {name: train(limit, 250 if args.quick else 1000, args.device) for name, limit in limits.items()}
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for colour, (name, run) in zip(("C0", "C1"), runs.items(), strict=True):
        print(f"{name}: summed distance {run['distance']:.2f}, steps in the hazard {run['hazard']:.2f}")
        left.plot(*run["paths"].unbind(2), color=colour, alpha=0.4, linewidth=0.8)
        right.plot(run["trace"], color=colour, linewidth=1, label=name)
    left.add_patch(pyplot.Circle(HAZARD, RADIUS, color="grey", alpha=0.3))
    left.plot(*GOAL, "k*", markersize=12)
    left.set(aspect="equal", xticks=[], yticks=[])
    right.axhline(LIMIT, color="black", linestyle=":", label="limit")
    right.set(xlabel="update", ylabel="steps in the hazard, per episode")
    right.legend(frameon=False)
    figure.savefig(args.picture)
    return runs


if __name__ == "__main__":
    main()
