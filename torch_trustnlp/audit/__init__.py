"""Checks that the closure's graph and its values tell the truth."""
