"""A function of one vector as a problem, ready to evaluate."""

from torch_trustnlp.closure.ledger import Ledger
from torch_trustnlp.closure.ranks import Ranks
from torch_trustnlp.problem.parameters import Parameters
from torch_trustnlp.problem.problem import Problem


def evaluator(fun, x):
    x = x.clone().requires_grad_()
    parameters = Parameters([{"params": [x], "lr": 1.0, "lower": None, "upper": None}])
    problem = Problem(lambda: fun(x), parameters, Ranks(None, x.device), 2**30)
    problem.begin_step(Ledger())
    return problem
