"""Runs of every solver, pickled whole. For a release's fixture: python -m tests.support.pickles FILE.

Only public names are used, so that this runs on any release. A fixture must never be regenerated.
"""

import pickle
import sys
import zipfile
from types import SimpleNamespace

import torch
from torch import nn

from tests.support.setups import MODES, Fit
from torch_trustnlp import TrustRegionNLP


def chain(x):
    return (x - 2).cosh().sum(), x[::2] * x[1::2] - 1, None


def kinked(x):
    lengths = x.abs().sum() + x.diff().abs().sum() / 2
    return (x - x.new_tensor([3, 0.2, -0.1])).square().sum() / 2 + lengths, None, x[0] - 1.2


FUNCTIONS = {"sparse": (chain, 202), "bundle": (kinked, 3)}


def closure_of(name, run):
    """A closure cannot be pickled, so it is made anew around the pickled model."""
    if name in FUNCTIONS:
        return lambda: FUNCTIONS[name][0](run["model"][0])
    return lambda: Fit.closure(SimpleNamespace(**run))


def has_begun(name, optimizer):
    if name == "bundle":
        return optimizer.state_dict()["run"]["state"]["kind"] == "kinks"
    return optimizer.result.iterations >= (12 if name == "stochastic" else 1 if optimizer.result.matrix_free else 2)


def run_of(name):
    if name in FUNCTIONS:
        model = nn.ParameterList([torch.full((FUNCTIONS[name][1],), 0.5, dtype=torch.float64)])
        run = {"model": model, "optimizer": TrustRegionNLP(model.parameters())}
    else:
        run = vars(Fit(name))
    optimizer, closure = run["optimizer"], closure_of(name, run)
    while not optimizer.result.iterations or not has_begun(name, optimizer):
        optimizer.step(closure)
    return {**run, "result": optimizer.result}


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        for name in sys.argv[2:] or [*MODES, *FUNCTIONS]:
            archive.writestr(name, pickle.dumps(run_of(name)))
