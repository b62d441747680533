"""A picture of a run."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ..result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_BARS = 12
MAX_NAME = 30  # characters


def plot(result: Result) -> Figure:
    """Draw the objective, convergence, the trust region and the multipliers. Needs matplotlib."""
    try:
        from matplotlib import pyplot
        from matplotlib.ticker import MaxNLocator
    except ImportError as error:
        raise ImportError("plot needs matplotlib: pip install matplotlib") from error
    if not isinstance(result, Result):
        raise TypeError(f"plot takes a Result, such as optimizer.result, not {type(result).__name__}")

    figure = pyplot.figure(figsize=(12, 6.5), layout="constrained")
    figure.suptitle(f"{result.status.name} after {result.iterations} iterations")
    axes = figure.subplot_mosaic("OCR;MPP")
    penalty = ["penalty"] * any(record.penalty for record in result.history)  # mini-batch steps have none
    own = result.route != "around"  # another optimizer's steps are not seen, and its learning rate is the radius
    panels = {
        "O": ("Objective", ["objective"]),
        "C": ("Convergence" if own else "Violation", ["violation", "optimality"] if own else ["violation"]),
        "R": ("Trust region", ["radius", "step_norm"]) if own else ("Learning rate", ["radius"]),
        "M": ("Multipliers and penalty", ["max_multiplier", *penalty]),
    }
    for key, (title, names) in panels.items():
        _draw_history(axes[key], result, names)
        axes[key].set(title=title, xlabel="iteration")
        axes[key].xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _draw_prices(axes["P"], result)
    return figure


def _draw_history(axes: Axes, result: Result, names: list[str]) -> None:
    """Exact zeros, which a logarithmic axis cannot place, are ticks along its lower edge."""
    iterations = [record.iteration for record in result.history]
    series = {name: [getattr(record, name) for record in result.history] for name in names}
    positive = [value for values in series.values() for value in values if value > 0]
    logarithmic = bool(positive) and (
        len(names) > 1 or (len(positive) == len(iterations) and max(positive) > 30 * min(positive))
    )
    for name, values in series.items():
        shown = [value if value > 0 or not logarithmic else math.nan for value in values]
        (line,) = axes.plot(iterations, shown, marker=".", markersize=3, linewidth=1, label=name.replace("_", " "))
        if logarithmic and (zeros := [i for i, value in zip(iterations, values, strict=True) if value == 0]):
            label = f"{line.get_label()} = 0"
            axes.plot(
                zeros,
                [0.02] * len(zeros),
                "|",
                color=line.get_color(),
                transform=axes.get_xaxis_transform(),
                label=label,
            )
    axes.set_yscale("log" if logarithmic else "linear")
    if len(names) > 1:
        axes.legend(frameon=False)


def _draw_prices(axes: Axes, result: Result) -> None:
    lines = sorted(result._constraints, key=lambda line: -abs(line.multiplier))[:MAX_BARS]
    axes.barh(range(len(lines)), [line.multiplier for line in lines], height=0.6)
    names = [line.name if len(line.name) <= MAX_NAME else line.name[: MAX_NAME - 1] + "…" for line in lines]
    axes.set_yticks(range(len(lines)), names, parse_math=False, usetex=False)
    axes.set(title="Price of each constraint", xlabel="largest multiplier", ylim=(max(len(lines), 3) - 0.5, -0.5))
