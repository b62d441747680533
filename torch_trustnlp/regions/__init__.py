"""The points that stand for the box of a `for_all`, and the search for higher ones."""
