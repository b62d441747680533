"""Swing up a pendulum on a cart with the least effort: 5,005 variables, with their sparsity undeclared."""

import math

import torch
from command_line import parse
from matplotlib import pyplot
from torch import Tensor

from torch_trustnlp import minimize

SECONDS, GRAVITY = 2.5, 9.81
CART, BOB, LENGTH = 1.0, 0.25, 0.6  # kilograms, kilograms, metres
RAIL, STRONGEST = 0.6, 9.0  # metres to either side, newtons


def rates(state: Tensor, force: Tensor) -> Tensor:
    """Of the cart's place, the angle from straight down, and their speeds."""
    _, angle, speed, spin = state
    push = (force + BOB * angle.sin() * (LENGTH * spin**2 + GRAVITY * angle.cos())) / (CART + BOB * angle.sin() ** 2)
    return torch.stack([speed, spin, push, -(push * angle.cos() + GRAVITY * angle.sin()) / LENGTH])


def main(argv: list[str] | None = None) -> dict:
    args = parse(__doc__, __file__, argv)
    times = torch.linspace(0, SECONDS, 101 if args.quick else 1001, dtype=torch.float64, device=args.device)
    dt, upright = SECONDS / (len(times) - 1), times.new_tensor([0, math.pi, 0, 0])

    def problem(v: dict[str, Tensor]) -> tuple:
        state, slope = v["state"], rates(v["state"], v["force"])
        motion = state.diff() - dt / 2 * (slope[:, 1:] + slope[:, :-1])  # the trapezoidal rule
        return (
            dt * v["force"].square().sum(),
            {"motion": motion, "start": state[:, 0], "end": state[:, -1] - upright},
            None,
        )

    limits = {"state": times.new_tensor([[RAIL], [math.inf], [math.inf], [math.inf]]), "force": STRONGEST}
    guess = {"state": upright[:, None] * times / SECONDS, "force": torch.zeros_like(times)}
    result = minimize(problem, guess, lower={name: -limit for name, limit in limits.items()}, upper=limits)
    print(result)

    (place, angle, *_), force, times = result.x["state"].cpu(), result.x["force"].cpu(), times.cpu()
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    tip = place + LENGTH * angle.sin(), -LENGTH * angle.cos()
    for i in range(0, len(times), len(times) // 50):
        left.plot([place[i], tip[0][i]], [0, tip[1][i]], "o-", color=pyplot.cm.viridis(i / len(times)), markersize=3)
    left.plot([-RAIL, RAIL], [0, 0], "k|-", zorder=0)
    left.set(aspect="equal", xlabel="metres", title="From hanging (dark) to upright (light)")
    right.plot(times, force)
    right.hlines([-STRONGEST, STRONGEST], 0, SECONDS, "k", ":")
    right.set(xlabel="seconds", ylabel="newtons", title="The force on the cart, and its limits")
    figure.savefig(args.picture)
    return {"result": result, "force": force, "place": place}


if __name__ == "__main__":
    main()
