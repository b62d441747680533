"""Small problems whose primal and dual solutions follow by hand from the KKT conditions."""

from collections.abc import Callable
from dataclasses import dataclass
from math import e, exp, inf, log, sqrt

import torch


@dataclass
class Classic:
    fun: Callable
    start: list
    x: list
    eq: list | None = None  # None where there is no such constraint, or its multiplier is not unique
    ineq: list | None = None
    lower: list | float | None = None
    upper: list | float | None = None
    at_lower: list | None = None
    at_upper: list | None = None
    even: bool = False  # whether -x is the same solution

    def arguments(self, device="cpu", dtype=torch.float64):
        def tensor(values):
            return None if values is None else torch.tensor(values, dtype=dtype, device=device)

        return {"fun": self.fun, "x0": tensor(self.start), "lower": tensor(self.lower), "upper": tensor(self.upper)}


def s(*values):
    return torch.stack(values)


def c(x, *values):
    return x.new_tensor(values)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def entropy(x):
    return (x * x.log()).sum()


SOFTMAX = 1 + e + e**2

CLASSICS = {
    # Unconstrained.
    "rosenbrock": Classic(rosenbrock, [-1.2, 1], [1, 1]),
    "log cosh": Classic(lambda x: (x - c(x, 1, -2)).cosh().log().sum(), [4, 3], [1, -2]),
    "double well": Classic(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0.01, 1], [1, 0]),
    # Equalities.
    "line": Classic(lambda x: (x @ x, x.sum() - 2, None), [3, -7], [1, 1], eq=[-2]),
    "linear on a circle": Classic(lambda x: (x.sum(), x @ x - 2, None), [0.5, -2], [-1, -1], eq=[0.5]),
    "nearest on a sphere": Classic(
        lambda x: ((x - c(x, 2, 3, 6)).square().sum(), x @ x - 1, None), [1, 1, -1], [2 / 7, 3 / 7, 6 / 7], eq=[6]
    ),
    "maratos": Classic(lambda x: (2 * (x @ x - 1) - x[0], x @ x - 1, None), [0.8, 0.6], [1, 0], eq=[-1.5]),
    "least eigenvector": Classic(
        lambda x: (c(x, 3, 1, 5) @ x.square(), x @ x - 1, None), [0.5, 0.6, 0.5], [0, 1, 0], eq=[-1], even=True
    ),
    "largest rectangle": Classic(lambda x: (-x.prod(), x.sum() - 6, None), [1, 2], [3, 3], eq=[3]),
    "hyperbola": Classic(lambda x: (x @ x, x.prod() - 4, None), [1, 5], [2, 2], eq=[-2]),
    "parabola": Classic(lambda x: ((x[0] - 2) ** 2, 5 * (x[1] - x[0] ** 2), None), [-1, 2], [2, 4], eq=[0]),
    "two planes": Classic(
        lambda x: (x @ x / 2, s(x.sum() - 3, x[0] - x[2] - 2), None), [0, 0, 0], [2, 1, 0], eq=[-1, -1]
    ),
    "plane and cylinder": Classic(
        lambda x: (x[2], s(x[0] ** 2 + x[1] ** 2 - 25, x[2] - 3 * x[0] - 4 * x[1]), None),
        [1, -1, 0],
        [-3, -4, -25],
        eq=[0.5, -1],
    ),
    "exponential curve": Classic(lambda x: (x[1] - x[0], x[0].exp() - x[1], None), [2, -1], [0, 1], eq=[1]),
    "square system": Classic(lambda x: (-x[0], s(x @ x - 5, x[1] - 2 * x[0]), None), [2, 3], [1, 2], eq=[0.1, -0.4]),
    # Inequalities.
    "linear on a disc": Classic(lambda x: (c(x, 3, 4) @ x, None, x @ x - 1), [0, 0], [-0.6, -0.8], ineq=[2.5]),
    "inactive": Classic(lambda x: ((x - 1).square().sum(), None, x @ x - 9), [5, 5], [1, 1], ineq=[0]),
    "half plane": Classic(lambda x: ((x - 2).square().sum(), None, x.sum() - 2), [-3, 0], [1, 1], ineq=[2]),
    "weakly active": Classic(lambda x: ((x - 1).square().sum(), None, x.sum() - 2), [3, 0], [1, 1], ineq=[0]),
    "parabola and line": Classic(
        lambda x: ((x[0] - 2) ** 2 + (x[1] - 1) ** 2, None, s(x[0] ** 2 - x[1], x.sum() - 2)),
        [2, 2],
        [1, 1],
        ineq=[2 / 3, 2 / 3],
    ),
    "lens": Classic(
        lambda x: (-x[1], None, s((x - c(x, 3, 0)).square().sum() - 25, (x + c(x, 3, 0)).square().sum() - 25)),
        [7, -3],
        [0, 4],
        ineq=[1 / 16, 1 / 16],
    ),
    "outside a disc": Classic(lambda x: ((x[0] - 0.5) ** 2 + x[1] ** 2, None, 4 - x @ x), [1, 1], [2, 0], ineq=[0.75]),
    "linear programme": Classic(
        lambda x: (-3 * x[0] - 2 * x[1], None, s(x.sum() - 4, 2 * x[0] + x[1] - 6, -x[0], -x[1])),
        [0, 0],
        [2, 2],
        ineq=[1, 1, 0, 0],
    ),
    "isotonic": Classic(
        lambda x: ((x - c(x, 1, 4, 2, 5)).square().sum() / 2, None, x[:-1] - x[1:]),
        [0, 0, 0, 0],
        [1, 3, 3, 5],
        ineq=[0, 1, 0],
    ),
    "minimax": Classic(
        lambda x: (x[1], None, s((x[0] - 1) ** 2, (x[0] + 3) ** 2) - x[1]), [4, 0], [-1, 4], ineq=[0.5, 0.5]
    ),
    "log sum exp": Classic(lambda x: (-x.sum(), None, x.logsumexp(0)), [1, -3], [-log(2), -log(2)], ineq=[2]),
    "both kinds": Classic(lambda x: (x @ x, x.sum() - 3, 2 - x[0]), [0, 5, -1], [2, 0.5, 0.5], eq=[-1], ineq=[3]),
    # Bounds.
    "box": Classic(
        lambda x: (x - c(x, -2, 0.5, 3)).square().sum(),
        [5, 5, -5],
        [0, 0.5, 1],
        lower=0,
        upper=1,
        at_lower=[4, 0, 0],
        at_upper=[0, 0, 4],
    ),
    "fixed variable": Classic(
        rosenbrock, [0, 0], [2, 4], lower=[2, -inf], upper=[2, inf], at_lower=[2, 0], at_upper=[0, 0]
    ),
    "capped rosenbrock": Classic(rosenbrock, [-1.2, 1], [0.5, 0.25], upper=[0.5, inf], at_upper=[1, 0]),
    "simplex": Classic(
        lambda x: ((x - c(x, 1, 0.6, -1)).square().sum() / 2, x.sum() - 1, None),
        [0, 0, 1],
        [0.7, 0.3, 0],
        eq=[0.3],
        lower=0,
        at_lower=[0, 0, 1.3],
    ),
    "maximum entropy": Classic(
        lambda x: (entropy(x), x.sum() - 1, None), [0.7, 0.1, 0.0, 0.4], [0.25] * 4, eq=[log(4) - 1], lower=0
    ),
    "softmax": Classic(
        lambda x: (entropy(x) - c(x, 0, 1, 2) @ x, x.sum() - 1, None),
        [1, 1, 1],
        [exp(k) / SOFTMAX for k in range(3)],
        eq=[log(SOFTMAX) - 1],
        lower=0,
    ),
    "water filling": Classic(
        lambda x: (-(x + c(x, 1, 2, 5)).log().sum(), None, x.sum() - 3),
        [1, 1, 1],
        [2, 1, 0],
        ineq=[1 / 3],
        lower=0,
        at_lower=[0, 0, 1 / 3 - 1 / 5],
    ),
    "cobb douglas": Classic(
        lambda x: (-x.prod().sqrt(), None, x[0] + 4 * x[1] - 8), [1, 1], [4, 1], ineq=[0.25], lower=0
    ),
    "least surface": Classic(
        lambda x: (2 * (x @ x.roll(1)), None, 8 - x.prod()), [1, 3, 5], [2, 2, 2], ineq=[2], lower=0.1
    ),
    # Degenerate.
    "duplicated equality": Classic(lambda x: (x.sum(), s(x @ x - 2, x @ x - 2), None), [0.5, -2], [-1, -1]),
    "more equalities than variables": Classic(
        lambda x: (x @ x, s(x[0] - 1, x[1] - 2, x.sum() - 3, x.prod() - 2), None), [0, 0], [1, 2]
    ),
    "equality as two inequalities": Classic(lambda x: (x @ x, None, s(x.sum() - 2, 2 - x.sum())), [4, 0], [1, 1]),
    "three rows at a vertex": Classic(lambda x: (x.sum(), None, s(-x[0], -x[1], -x.sum())), [1, 2], [0, 0]),
    "constant objective": Classic(
        lambda x: (x.new_zeros(()), s(x @ x - 4, x[0] - x[1]), None), [1, 2], [sqrt(2)] * 2, eq=[0, 0]
    ),
    "constant constraints": Classic(
        lambda x: ((x - 1).square().sum(), x.new_zeros(1), -x.new_ones(2)), [3, 0], [1, 1], eq=[0], ineq=[0, 0]
    ),
}
