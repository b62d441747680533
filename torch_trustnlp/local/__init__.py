"""The problem near a point, and how its subproblems are solved."""
