"""Nonlinear programs of 300 to 340,000 variables, beside IPOPT."""
