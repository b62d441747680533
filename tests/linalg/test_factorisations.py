"""Quadratic programs by factorisation, and the bound on a factor's size."""

import numpy as np
import pytest
from scipy import sparse

from torch_trustnlp.linalg.faces import solve_on_faces
from torch_trustnlp.linalg.fill import factor_fits
from torch_trustnlp.linalg.interior import QuadraticProgram, solve_program
from torch_trustnlp.linalg.saddle import DenseSaddle, SparseSaddle


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_interior_solves_find_a_planted_solution_with_dependent_rows(seed, dense):
    random, size = np.random.default_rng(seed), 40
    rows = sparse.random_array((20, size), density=0.1, rng=random).toarray() + np.eye(20, size)
    rows[1] = 2 * rows[0]
    solution = random.uniform(-1.3, 1.3, size).clip(-1, 1)
    multipliers = np.r_[random.normal(size=10), random.uniform(1, 2, 5), np.zeros(5)]
    gradient = -solution - multipliers @ rows - np.sign(solution) * (abs(solution) == 1)
    matrices = [np.eye(size), rows] if dense else [sparse.csr_array(np.eye(size)), sparse.csr_array(rows)]
    values = -rows @ solution - (multipliers == 0)
    program = QuadraticProgram(matrices[0], gradient, matrices[1], values, 10, -np.ones(size), np.ones(size))
    saddle = DenseSaddle() if dense else SparseSaddle(*matrices)
    found = solve_program(program, saddle, np.zeros(20), 1e-9, lambda: None)
    assert found.feasible
    np.testing.assert_allclose(found.step, solution, atol=1e-5)
    assert not solve_program(program._replace(values=values + 100), saddle, np.zeros(20), 1e-9, lambda: None).feasible


def test_a_face_releases_a_bound_whose_force_is_slightly_wrong():
    """Beside a force a million times larger, it must not pass for rounding: the KKT test would then never hold."""
    program = QuadraticProgram(
        np.eye(3), np.array([1.0, -1e-6, 0.5]), np.zeros((0, 3)), np.zeros(0), 0, np.zeros(3), np.ones(3)
    )
    low, walls = np.array([True, True, False, False, False, False]), np.zeros(6, dtype=bool)
    solution = solve_on_faces(program, DenseSaddle(), np.zeros(0), low, walls)
    assert solution.step == pytest.approx([0, 1e-6, 0], abs=1e-15)
    assert solution.active.tolist() == [True, False, True, False, False, False]
    assert solve_on_faces(program, DenseSaddle(), np.zeros(0), low, ~low) is None


def graph_of(first, second):
    half = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(first) + 1,) * 2)
    return (half + half.T).tocsr()


def test_the_bound_on_fill_in_passes_trees_and_stars_and_refuses_expanders():
    nodes, random = np.arange(1, 4000), np.random.default_rng(0)
    for parents in (nodes - 1, nodes // 2, 0 * nodes):
        assert factor_fits(graph_of(nodes, parents), 4e4, 1e6)
    expander = sum(graph_of(nodes, random.permutation(nodes)) for _ in range(3))
    assert not factor_fits(expander, 4e5, np.inf)
    assert not factor_fits(expander, np.inf, 1e8)
    assert factor_fits(expander, 4000**2, 4000**3)


def test_a_zero_pivot_in_a_later_factorisation_is_noticed():
    hessian, jacobian = sparse.csr_array(np.eye(1)), sparse.csr_array(np.ones((2, 1)))
    saddle = SparseSaddle(hessian, jacobian)
    saddle.load(hessian, jacobian)
    assert saddle.factorise(np.ones(1), np.ones(2))
    saddle._matrix.data[saddle._of_jacobian] = 0
    assert not saddle._factorise(np.ones(1), np.zeros(2))
