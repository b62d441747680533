"""Constrained training in PyTorch: minimize f subject to h = 0 and g <= 0."""

from .beyond.confidence import upper_bound
from .beyond.declaration import for_all
from .functional import minimize
from .layers.layer import argmin
from .layers.solutions import Solutions
from .optimizer import TrustRegionNLP
from .problem.outputs import rank_local
from .problem.proxies import with_proxy
from .problem.structure import mean_square, per_sample
from .problem.sums import data_sum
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
