"""Subproblems of a small problem, solved to their global minima by orthogonal factorisations."""
