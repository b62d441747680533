"""Subproblems of a network, solved by products, a quasi-Newton metric and the few rows that matter."""
