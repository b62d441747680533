"""Steps for small problems: exact subproblem solves in float64 on the host."""
