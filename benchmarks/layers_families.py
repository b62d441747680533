"""Kinds of small program that people solve in batches. `fun(x, p, m)` is one instance, for PyTorch and CasADi alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .midsize.problems import INF, Functions, Vector, blocks, split


class Family(NamedTuple):
    fun: Callable
    x0: np.ndarray
    inputs: np.ndarray  # a row for each instance
    lower: np.ndarray | float = -INF
    upper: np.ndarray | float = INF


def quadratic_data(size: int = 20) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R, A and G of: minimize ‖Rx‖² / 2 + pᵀx subject to Ax = 0 and Gx <= 1."""
    rows = np.random.default_rng(7).normal(size=(2 * size + size // 4, size))
    return np.eye(size) + rows[:size] / size**0.5, rows[2 * size :], rows[size : 2 * size]


def quadratic(count: int, size: int = 20) -> Family:
    """Convex, with dense matrices that all instances share."""
    root, level, faces = quadratic_data(size)

    def fun(x: Vector, p: Vector, m: Functions) -> tuple:
        return m.sum(0.5 * m.times(root, x) ** 2 + p * x), [m.times(level, x)], [m.times(faces, x) - 1]

    return Family(fun, np.zeros(size), np.random.default_rng(0).normal(size=(count, size)))


def wavy(count: int) -> Family:
    """The constraints of `quadratic` on 60 variables, under an objective that is not convex."""
    _, level, faces = quadratic_data(60)

    def fun(x: Vector, p: Vector, m: Functions) -> tuple:
        return m.sum((x - p) ** 2 / 4 + m.cos(x)), [m.times(level, x)], [m.times(faces, x) - 1]

    return Family(fun, np.zeros(60), np.random.default_rng(0).normal(size=(count, 60)))


def pendulum(count: int, steps: int = 15) -> Family:
    """A plan to swing up from a given angle and speed, with too little torque to do so directly."""

    def fun(x: Vector, p: Vector, m: Functions) -> tuple:
        angle, speed, torque = split(x, steps, steps, steps)
        angle_before, speed_before = m.cat([p[:1], angle[: steps - 1]]), m.cat([p[1:], speed[: steps - 1]])
        motion = [angle - angle_before - speed / 5, speed - speed_before - torque / 5 + m.sin(angle_before)]
        return m.sum(1 + m.cos(angle) + speed**2 / 20 + torque**2 / 100), motion, []

    most = blocks((steps, INF), (steps, 5), (steps, 2.5))
    return Family(fun, np.zeros(3 * steps), np.random.default_rng(0).uniform([-3, -1], [3, 1], (count, 2)), -most, most)


def arm(count: int, joints: int = 7) -> Family:
    """The least bent posture that reaches a point and clears a disc. Some points are out of reach."""
    running = np.tril(np.ones((joints, joints)))

    def fun(x: Vector, p: Vector, m: Functions) -> tuple:
        across, up = (m.times(running, side(m.times(running, x))) for side in (m.cos, m.sin))
        reach = [across[joints - 1] - p[0], up[joints - 1] - p[1]]
        return m.sum(x**2), reach, [0.8 - (across - p[2]) ** 2 - (up - p[3]) ** 2]

    inputs = np.random.default_rng(0).uniform([-2, 2.5, 3, 0.5], [2, 5, 4, 2], (count, 4))
    return Family(fun, np.full(joints, 0.1), inputs, -1.2, 1.2)


def portfolio(count: int, assets: int = 30) -> Family:
    """The most return for a limited variance, with an entropy term that spreads the holdings."""
    random = np.random.default_rng(1)
    risks = np.vstack([random.normal(size=(5, assets)) / 10, np.diag(random.uniform(0.05, 0.2, assets))])

    def fun(x: Vector, p: Vector, m: Functions) -> tuple:
        return m.sum(x * (m.log(x + 1e-3) / 100 - p)), [m.sum(x) - 1], [m.sum(m.times(risks, x) ** 2) - 0.004]

    return Family(fun, np.full(assets, 1 / assets), random.normal(size=(count, assets)) / 20, 0.0, 0.3)


def reactor(count: int, steps: int = 15) -> Family:
    """A plan to cool a stirred tank towards a set point. From a few states no cooling prevents a runaway."""

    def fun(x: Vector, p: Vector, m: Functions) -> tuple:
        share, heat, coolant = split(x, steps, steps, steps)
        rate = 7.2e10 * m.exp(-8750 / heat) * share
        motion = [
            share - m.cat([p[:1], share[: steps - 1]]) - (1 - share - rate) / 20,
            heat - m.cat([p[1:], heat[: steps - 1]]) - (350 - heat + 209 * rate + 2.09 * (coolant - heat)) / 20,
        ]
        return m.sum(100 * (share - 0.5) ** 2 + (heat - 350) ** 2 / 100 + (coolant - 300) ** 2 / 1000), motion, []

    x0, lower, upper = (np.repeat(row, steps) for row in ([0.5, 350, 300], [0.0, 280, 250], [1.0, 400, 350]))
    return Family(fun, x0, np.random.default_rng(0).uniform([0.3, 330], [0.7, 360], (count, 2)), lower, upper)


FAMILIES = quadratic, wavy, pendulum, arm, portfolio, reactor
