"""A progress bar or an iteration table, on request."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Literal

from ..options import require_choice
from ..result import Record

Progress = bool | Literal["bar", "table"]

HEADER_EVERY = 25  # lines: about one screen
COLUMNS = {  # field: width, format
    "iteration": (9, "d"),
    "objective": (15, ".8g"),
    "violation": (9, ".2e"),
    "optimality": (10, ".2e"),
    "step_norm": (9, ".2e"),
    "radius": (8, ".2e"),
    "ratio": (8, ".3g"),
    "rejected": (8, "d"),
    "hessian": (12, "s"),
}


@contextmanager
def display(progress: Progress, total: int | None, *, quiet: bool) -> Iterator[Callable[[Record], None]]:
    """A function that shows each record in the chosen way."""
    require_choice("progress", progress, (False, True, "bar", "table"))
    if progress in (True, "bar"):
        with _bar(total, quiet) as show:
            yield show
    else:
        yield _table() if progress and not quiet else lambda record: None


def _table() -> Callable[[Record], None]:
    lines = count()

    def show(record: Record) -> None:
        if next(lines) % HEADER_EVERY == 0:
            print("  ".join(f"{name:>{width}}" for name, (width, _) in COLUMNS.items()))
        print(
            "  ".join(f"{getattr(record, name):>{width}{form}}" for name, (width, form) in COLUMNS.items()), flush=True
        )

    return show


@contextmanager
def _bar(total: int | None, quiet: bool) -> Iterator[Callable[[Record], None]]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError('the progress bar needs tqdm: pip install tqdm, or pass progress="table"') from error

    with tqdm(total=total, unit="step", disable=quiet) as bar:

        def show(record: Record) -> None:
            figures = f"objective {record.objective:.6g}, violation {record.violation:.1e}"
            bar.set_postfix_str(f"{figures}, optimality {record.optimality:.1e}", refresh=False)
            bar.update()

        yield show
        bar.total = bar.n  # a run that converges early is complete, not interrupted
