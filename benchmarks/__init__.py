"""Benchmarks. `make bench` runs them all; docs/benchmarks.md has the figures and the method."""
