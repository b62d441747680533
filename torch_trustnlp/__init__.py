"""Constrained training in PyTorch: minimize f subject to h = 0 and g <= 0."""

from .argmin_layer.layer import argmin
from .argmin_layer.solutions import Solutions
from .closure.outputs import rank_local
from .declarations.boxes import for_all
from .declarations.confidence import upper_bound
from .declarations.proxies import with_proxy
from .declarations.squares import mean_square, per_sample
from .declarations.sums import data_sum
from .functional import minimize
from .optimizer import TrustRegionNLP
from .reporting.plot import plot
from .result import Record, Result, Status, TrustNLPWarning, WorstPoint

__version__ = "0.2.0"

__all__ = [
    "Record",
    "Result",
    "Solutions",
    "Status",
    "TrustNLPWarning",
    "TrustRegionNLP",
    "WorstPoint",
    "argmin",
    "data_sum",
    "for_all",
    "mean_square",
    "minimize",
    "per_sample",
    "plot",
    "rank_local",
    "upper_bound",
    "with_proxy",
]
