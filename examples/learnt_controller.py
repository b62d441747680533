"""Learn a driver's cost from noisy demonstrations, by differentiating a controller that plans under constraints."""

import torch
from command_line import parse
from matplotlib import pyplot
from torch import Tensor

from torch_trustnlp import Solutions, argmin

STEPS, STRIDE = 12, 0.5  # of a plan, and metres in each
SHARPEST, KERB, NOISE = 0.6, 1.0, 0.02  # a path's curvature, and two distances in metres
DRIVER, GUESS = (1.5, 0.8, 0.6), (0.1, 2.0, -0.4)  # the prices of offset and of heading, and the preferred offset


def plan(starts: Tensor, cost: Tensor, earlier: Solutions | None = None) -> Solutions:
    """For each (offset, heading), the path that is best under `cost`, which all instances share."""

    def drive(path: dict[str, Tensor], start: Tensor) -> tuple:
        offset, heading = torch.cat([start[:1], path["offset"]]), torch.cat([start[1:], path["heading"]])
        total = cost[0] * (offset - cost[2]) ** 2 + cost[1] * heading**2
        sideways = offset.diff() - STRIDE * ((heading[1:] + heading[:-1]) / 2).sin()
        return (
            total.sum() + path["steering"].square().sum(),
            [sideways, heading.diff() - STRIDE * path["steering"]],
            None,
        )

    straight = dict.fromkeys(("offset", "heading", "steering"), starts.new_zeros(len(starts), STEPS))
    upper = {"offset": KERB, "steering": SHARPEST}
    return argmin(drive, straight, starts, lower={"steering": -SHARPEST}, upper=upper, warm_start=earlier)


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    torch.manual_seed(0)
    starts = (torch.tensor([-2, -0.5]) + torch.rand(32, 2) * torch.tensor([2.7, 1])).double().to(args.device)
    shown = plan(starts, starts.new_tensor(DRIVER)).x["offset"] + NOISE * torch.randn(32, STEPS).to(starts)

    first = starts.new_tensor(GUESS)
    unknowns = torch.cat([first[:2].log(), first[2:]]).requires_grad_()  # logarithms keep the prices positive
    optimizer = torch.optim.LBFGS([unknowns], max_iter=3 if args.quick else 30, line_search_fn="strong_wolfe")
    plans, costs, losses = [plan(starts, first)], [], []

    def closure() -> Tensor:
        optimizer.zero_grad()
        cost = torch.cat([unknowns[:2].exp(), unknowns[2:]])
        plans[1:] = [plan(starts, cost, plans[-1])]
        loss = (plans[-1].x["offset"] - shown).square().mean()
        loss.backward()
        costs.append(cost.tolist())
        losses.append(loss.item())
        return loss

    optimizer.step(closure)
    print(f"after {len(losses)} solves the paths are off by {losses[-1] ** 0.5:.3f} m, with a noise of {NOISE} m")
    print(f"cost: learnt {', '.join(f'{value:.2f}' for value in costs[-1])}; the driver's {DRIVER}")

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    metres = STRIDE * torch.arange(1, STEPS + 1)
    for paths, style, name in (
        (plans[0].x["offset"], "C7:", "first guess"),
        (plans[-1].x["offset"], "C0-", "learnt"),
        (shown, "k.", "demonstrated"),
    ):
        left.plot(metres, paths[:5].detach().cpu().T, style)[0].set_label(name)
    left.set(xlabel="metres driven", ylabel="offset in metres", title="Five of the planned paths")
    left.legend()
    right.plot(costs, label=["price of offset", "price of heading", "preferred offset"])
    right.hlines(DRIVER, 0, len(costs) - 1, ["C0", "C1", "C2"], ":")
    right.set(xlabel="solves", title="The learnt cost, and the driver's (dotted)")
    right.legend()
    figure.savefig(args.picture)
    return {"cost": costs[-1], "losses": losses, "plan": plans[-1]}


if __name__ == "__main__":
    main()
