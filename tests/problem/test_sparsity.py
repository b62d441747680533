"""Sparsity that nothing declares: its pattern, its colours and its repair."""

import numpy as np
import torch

from tests.support.evaluator import evaluator
from torch_trustnlp import TrustRegionNLP, minimize
from torch_trustnlp.problem.sparsity import differentiate, find_pattern


def assert_exact(point, pattern):
    multipliers = np.linspace(1, 2, point.layout.size)
    hessian, jacobian, pattern = differentiate(point, pattern, multipliers)
    np.testing.assert_allclose(hessian.toarray(), point.hessian_matrix(torch.tensor(multipliers)), atol=1e-10)
    np.testing.assert_allclose(jacobian.toarray(), point.jacobian[1:], atol=1e-10)
    return pattern


def test_a_band_with_full_rows_and_a_full_column_takes_few_colours():
    def fun(x):
        return x[-1] * x[:-1].square().sum(), [x[1:-1] * x[:-2] - x[-1], x.sin().sum()], x[::7].exp()

    problem = evaluator(fun, torch.zeros(400, dtype=torch.float64))  # where all products vanish
    pattern = find_pattern(problem.evaluate(problem.loaded))
    assert pattern.colours.max() < 16
    assert assert_exact(problem.evaluate(torch.randn(400, dtype=torch.float64)), pattern) is pattern


def test_entries_that_appear_later_repair_the_pattern():
    problem = evaluator(lambda x: (x @ x, (x - 1).relu().square() * x.flip(0) + x, None), torch.zeros(300).double())
    pattern = find_pattern(problem.evaluate(problem.loaded))
    x = torch.zeros(300, dtype=torch.float64).index_fill(0, torch.tensor([17]), 2.0)
    assert len(assert_exact(problem.evaluate(x), pattern).columns) > len(pattern.columns)


def test_a_dense_hessian_is_told_by_one_product():
    A = torch.randn(300, 300, dtype=torch.float64)
    problem = evaluator(lambda x: (A @ x).tanh().square().sum(), torch.randn(300, dtype=torch.float64))
    assert find_pattern(problem.evaluate(problem.loaded)) is None
    assert problem.ledger.counts.hessian_products == 1


def test_the_totals_of_a_table_share_their_pulls():
    side = 70
    table = torch.rand(side, side, dtype=torch.float64)

    def balanced(x):
        return (x - table).square().sum(), [x.sum(0), x.sum(1)], None

    result = minimize(balanced, table)
    assert (result.route, result.success) == ("sparse", True)
    torch.testing.assert_close(result.x, table - table.mean(0) - table.mean(1, keepdim=True) + table.mean())
    assert result.gradients < 2 * side * 2


def test_no_row_of_a_table_is_left_to_cost_a_product_for_each_cell():
    """At this size hashing takes most totals for long rows, and a few for short ones."""
    table = torch.rand(33, 33, dtype=torch.float64)
    optimizer = TrustRegionNLP([x := table.clone().requires_grad_()])
    optimizer.solve(lambda: ((x - table).square().sum(), [x.sum(0), x.sum(1)], None), max_iter=0)
    assert optimizer.state_dict()["run"]["state"]["pattern"]["colours"]["value"].max() == 0
