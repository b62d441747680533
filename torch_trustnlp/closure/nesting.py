"""How deep and how wide the user's nests may be, and how much of them a message quotes."""

from __future__ import annotations

from collections.abc import Iterable

DEEPEST = 64  # levels: beyond any nest that is meant, and well within Python's recursion limit
MOST_BLOCKS = 100_000  # tensors in h and g. Each costs a node of the graph, so that one call then takes seconds
QUOTED, LONGEST = 8, 80  # items in a message, and characters of each


def too_deep(name: str) -> ValueError:
    return ValueError(f"{name} is nested more than {DEEPEST} levels deep, or contains itself")


def shortened(text: str) -> str:
    return text if len(text) <= LONGEST else f"{text[: LONGEST // 2]}...{text[-LONGEST // 2 :]}"


def listed(items: Iterable[str]) -> str:
    """The first few, and a count of the others."""
    names = list(items)
    more = len(names) - QUOTED
    return ", ".join(map(shortened, names[:QUOTED])) + f" and {more:,} more" * (more > 0)
