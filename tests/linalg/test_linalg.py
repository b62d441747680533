import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_trustnlp.linalg import covariance
from torch_trustnlp.linalg.arrays import largest, norm
from torch_trustnlp.linalg.ball import least_squares_ball, solve_ball
from torch_trustnlp.linalg.damped import Gram
from torch_trustnlp.linalg.hinge import Quadratic, minimise_hinged, segment_minimum
from torch_trustnlp.linalg.kronecker import Whitening
from torch_trustnlp.linalg.krylov import negative_curvature, truncated_cg
from torch_trustnlp.linalg.maxima import HARD, Maxima, minimise_maxima
from torch_trustnlp.linalg.secants import Secants
from torch_trustnlp.linalg.spaces import RowSpace

seeds, sizes, radii = st.integers(0, 10**6), st.integers(1, 7), st.sampled_from([1e-3, 1.0, 1e3])


@given(seeds, sizes, radii)
def test_ball_solution_is_a_global_minimiser(seed, n, radius):
    rng = np.random.default_rng(seed)
    hessian, gradient = rng.normal(size=(n, n)), rng.normal(size=n)
    hessian = hessian + hessian.T
    step, shift = solve_ball(hessian, gradient, radius)
    assert norm(step) <= radius * (1 + 1e-12)
    assert (hessian + shift * np.eye(n)) @ step == pytest.approx(-gradient, abs=1e-8 * (1 + radius))
    assert np.linalg.eigvalsh(hessian)[0] + shift >= -1e-10
    assert shift == 0 or norm(step) == pytest.approx(radius)


def test_ball_hard_case():
    step, _ = solve_ball(np.diag([-1.0, 1.0]), np.array([0.0, 2.0]), 2.0)
    assert abs(step) == pytest.approx([3**0.5, 1])


def test_ball_leaves_flat_directions_alone():
    assert solve_ball(np.diag([0.0, 2.0]), np.array([0.0, 2.0]), 5.0).step == pytest.approx([0, -1])


def test_least_squares_with_dependent_rows_is_shortest():
    assert least_squares_ball(np.ones((3, 2)), np.full(3, -2.0), 10) == pytest.approx([1, 1])
    assert least_squares_ball(np.ones((3, 2)), np.full(3, -2.0), 0.5**0.5) == pytest.approx([0.5, 0.5])


@given(seeds, sizes, sizes)
def test_row_space_of_a_rank_deficient_matrix_in_mixed_units(seed, rank, extra):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rank + 2, rank)) @ rng.normal(size=(rank, rank + extra))
    units = 10 ** rng.uniform(-8, 8, size=(rank + 2, 1))
    space, target = RowSpace(units * matrix, 1e-10), matrix @ rng.normal(size=rank + extra)
    assert space.rank == rank
    assert largest(matrix @ space.null) < 1e-10
    assert matrix @ space.solve(units[:, 0] * target) == pytest.approx(target)


@given(seeds, st.floats(-2, 2), st.sampled_from([np.asarray, torch.from_numpy]))
def test_segment_minimum_is_the_first_local_one(seed, curvature, convert):
    offsets, rates = np.random.default_rng(seed).normal(size=(2, 30)) - [[1.5], [0]]
    t = segment_minimum(-8.0, curvature, convert(offsets), convert(rates), 3.0)
    grid = np.linspace(0, 3, 6001)
    slopes = -8 + curvature * grid + np.maximum(offsets + grid[:, None] * rates, 0) @ rates
    assert t == pytest.approx(grid[np.argmax(slopes >= 0)] if (slopes >= 0).any() else 3, abs=1e-3)


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy])
def test_segment_minimum_stops_where_the_last_row_begins_to_hold(convert):
    """Beyond it the function is flat, and rounding must not carry the search on."""
    for seed in range(50):
        offsets, rates = np.random.default_rng(seed).uniform(0.1, 1, size=(2, 8)) * [[1], [-1]]
        offsets[0], rates[0] = -100, (-1) ** seed  # a row that holds, and may cease to far away
        t = segment_minimum(0.0, 0.0, convert(offsets), convert(rates), np.inf)
        assert t == pytest.approx(max(-offsets[1:] / rates[1:]))


@given(seeds, sizes, radii)
def test_hinged_minimiser_is_stationary_in_the_ball(seed, n, radius):
    rng = np.random.default_rng(seed)
    root, rows, offsets = rng.normal(size=(n, n)), 3 * rng.normal(size=(12, n)), rng.normal(size=12)
    smooth = Quadratic(root @ root.T, rng.normal(size=n))
    point = minimise_hinged(smooth, rows, offsets, radius, np.zeros(n))
    gradient = smooth.gradient + smooth.hessian @ point + np.maximum(offsets + rows @ point, 0) @ rows
    shift = norm(gradient) / radius if norm(point) > radius * (1 - 1e-9) else 0
    assert largest(gradient + shift * point) < 1e-6


def spd(n):
    root = torch.randn(n, n, dtype=torch.float64)
    return root @ root.T / n + torch.eye(n)


@pytest.mark.parametrize("shift", [0.0, 1.5])
@pytest.mark.parametrize("radius", [0.1, 100.0])
def test_cg_path_stays_inside_and_beats_the_cauchy_point(shift, radius):
    hessian, gradient = spd(30) - shift * torch.eye(30), torch.randn(30, dtype=torch.float64)
    path = truncated_cg(hessian.mv, gradient, torch.clone, radius, norm)
    values = [ray.slope + ray.curvature / 2 for ray in path]
    assert values == sorted(values, reverse=True)
    assert -values[0] >= norm(gradient) / 2 * min(radius, norm(gradient) / torch.linalg.matrix_norm(hessian, 2))
    for ray in path:
        assert norm(ray.vector) <= radius * (1 + 1e-9)
        assert ray.curvature == pytest.approx(float(ray.vector @ hessian @ ray.vector))


def test_one_negative_direction_among_many_is_found():
    values, start = torch.linspace(1, 2, 5000), torch.randn(5000)
    assert negative_curvature(values.mul, start, 50) is None
    values[17] = -0.1
    direction = negative_curvature(values.mul, start, 50)
    assert direction @ (values * direction) < 0


def test_secants_match_the_bfgs_recursion_and_a_copy_survives_an_addition():
    hessian, steps = spd(8), torch.randn(7, 8, dtype=torch.float64)
    memories = [Secants.empty(3, steps[0])]
    for step in steps:
        memories.append(memories[-1].copy())
        memories[-1].add(step, hessian @ step, float(step @ hessian @ step))
    for memory, used in ((memories[-1], steps[-3:]), (memories[-2], steps[-4:-1]), (memories[2], steps[:2])):
        identity, newest = torch.eye(8, dtype=torch.float64), hessian @ used[-1]
        inverse = identity * (used[-1] @ newest) / (newest @ newest)
        for step in used:
            left = identity - torch.outer(step, hessian @ step) / (step @ hessian @ step)
            inverse = left @ inverse @ left.T + torch.outer(step, step) / (step @ hessian @ step)
        torch.testing.assert_close(memory.solve(steps, torch.clone), steps @ inverse)


def test_the_latest_changes_are_a_copy_of_those_still_in_the_ring():
    steps, secants = torch.eye(5), Secants.empty(3, torch.zeros(5))
    for step in steps:
        secants.add(step, step, 1.0)
    secants.latest(1).zero_()
    assert secants.latest(2).equal(steps[[4, 3]])
    assert secants.latest(8).equal(steps[[4, 3, 2]])
    secants.clear()
    secants.add(steps[0], steps[0], 1.0)
    assert secants.latest(8).equal(steps[:1])


def test_whitening_lowers_the_condition_of_a_kronecker_hessian():
    left, right = torch.logspace(0, 1, 4), torch.logspace(0, 1, 5)
    hessian, whitening = torch.outer(left, right).flatten(), Whitening([(4, 5)])
    for _ in range(20):
        whitening = whitening.sampled(hessian * torch.randn(5, 20), 0.95)
    metric = whitening.factorised(0.5, 0.02)(torch.eye(20))
    torch.testing.assert_close(metric, metric.T)
    values = torch.linalg.eigvals(metric * hessian).real
    assert 0 < values.max() / values.min() < 15


def test_a_bias_joins_the_matrix_before_it_and_no_other_vector_does():
    tensors = [torch.zeros(shape) for shape in [(3,), (3, 2, 2), (3,), (3,), (1, 3), (1,), (2, 3), (3,), ()]]
    whitening = Whitening.for_layers(tensors)
    assert (whitening.shapes, whitening.biased) == ([(1, 3), (3, 5), (1, 3), (1, 4), (2, 3), (1, 3), (1, 1)], (1, 3))


def test_a_layer_with_its_bias_is_whitened_as_one_matrix():
    layer, whole = Whitening.for_layers([torch.zeros(3, 4), torch.zeros(3)]), Whitening([(3, 5)])
    order = torch.arange(15).view(3, 5)
    order = torch.cat([order[:, :4].flatten(), order[:, 4]])
    for samples in torch.randn(3, 5, 15, dtype=torch.float64):
        whole = whole.sampled(samples, 0.95, coupled=True).factorised(0.5, 0.02)
        layer = layer.sampled(samples[:, order], 0.95, coupled=True).factorised(0.5, 0.02)
    torch.testing.assert_close(layer(samples[:, order]), whole(samples.clone())[:, order])


@pytest.mark.parametrize("width", [30, 200], ids=["full", "leading directions"])
def test_a_steep_row_does_not_pass_for_the_shape_of_the_columns(width):
    """All columns are alike. Alone, their factor would see little but the few samples of the first row."""
    rows, batches = torch.tensor([100.0] + 79 * [1.0])[:, None], torch.randn(6, 3, 80, width)

    def condition(coupled):
        whitening = Whitening([(80, width)])
        for batch in batches:
            whitening = whitening.sampled((rows * batch).flatten(1), 0.5, coupled=coupled).factorised(1, 1e-3)
        return torch.linalg.cond(covariance.from_left(whitening.roots[0][1], torch.eye(width)))

    assert condition(True) < condition(False) / 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("damping", "power"), [(0.02, 0.5), (0.02, 2 / 3), (0.02, 0.75), (0.1, 0.5), (3e-4, 2 / 3)])
@pytest.mark.parametrize(("side", "rank"), [(2, 2), (40, 3), (129, 1), (129, 400)])
def test_the_root_of_a_short_side_is_near_the_damped_power_in_every_direction(side, rank, damping, power, dtype):
    factor = 1e5 * torch.randn(side, rank, dtype=torch.float64) * torch.logspace(0, -2, side)[:, None]
    values, vectors = torch.linalg.eigh(factor @ factor.T)
    half = vectors * (values / values.mean() + damping) ** (power / 2)
    root = covariance.inverse_root((factor @ factor.T).to(dtype), 3.0, damping, power)
    assert root.dtype == dtype
    assert (torch.linalg.eigvalsh(half.T @ root.double() @ half) / 3).log().abs().max() < 0.2


@pytest.mark.parametrize("entry", [0.0, -1.0, 1e4, torch.inf, torch.nan])
def test_the_root_of_a_ruined_covariance_is_positive_definite(entry):
    ruined = torch.tensor([[entry != 0, entry], [entry, entry != 0]])
    assert torch.linalg.eigvalsh(covariance.inverse_root(ruined, 1.0, 0.02, 0.5)).min() > 0


@pytest.mark.parametrize("units", [1e-6, 1.0, 1e6])
def test_a_long_side_follows_its_leading_directions_and_its_diagonal(units):
    mixing = torch.cat([3 * torch.randn(200, 4), torch.logspace(-0.2, 0.2, 200).diag()], 1)
    estimate = covariance.empty(torch.zeros(200, 100), room=20_000)
    for _ in range(40):
        estimate = covariance.accumulated(estimate, units * mixing @ torch.randn(204, 100), 0.95)
    root, identity = covariance.inverse_root(estimate, 2.0, 0.03, 0.5), torch.eye(200)
    matrix = covariance.from_left(root, identity)
    assert estimate.numel() < 200 * 20
    torch.testing.assert_close(matrix, covariance.from_right(identity.clone(), root))
    torch.testing.assert_close(matrix, covariance.from_left(root, identity[None])[0])
    truth = mixing @ mixing.T
    truth = truth / truth.diagonal().mean() + 0.03 * identity
    whitened = torch.linalg.eigvalsh(matrix @ truth @ matrix)
    assert whitened.median().item() == pytest.approx(2.0**2, rel=0.2)
    assert 0 < whitened.max() / whitened.min() < torch.linalg.cond(truth) / 30


@pytest.mark.parametrize("rank", [0, 1])
def test_whitening_stays_positive_definite_on_samples_of_low_rank(rank):
    whitening = Whitening([(150, 130)])
    sample = (torch.randn(150, rank) @ torch.randn(rank, 130)).flatten()
    for _ in range(10):
        whitening = whitening.sampled(sample[None], 0.95).factorised(0.75, 0.02)
    for vector in (sample + 1e-3, torch.randn(150 * 130)):
        assert 0 < vector @ whitening(vector[None].clone())[0] < torch.inf


@pytest.mark.parametrize("shape", [(700, 300), (300, 700)])
def test_gram_solves_the_damped_system(shape):
    jacobian, target = torch.randn(shape, dtype=torch.float64), torch.randn(shape[1], dtype=torch.float64)
    solution = Gram(jacobian).solver(0.5)[0](target[None])[0]
    torch.testing.assert_close(jacobian.T @ (jacobian @ solution) + 0.5 * solution, target)


@pytest.mark.parametrize("wide", [True, False])
def test_gram_resolves_singular_values_below_the_root_of_eps(wide):
    """A tall matrix must owe them to short columns. Its long ones are repeated, so that J'J is singular."""
    torch.manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(side, 40, dtype=torch.float64)).Q for side in (60, 80))
    values, damping = torch.logspace(0, -12, 40, dtype=torch.float64), 1e-20
    jacobian = left * values @ right.T if wide else torch.cat([left * values, left[:, :10] * values[:10] / 3], 1)
    solve, failed = Gram(jacobian).solver(damping)
    assert not failed
    for step in (solve.fit(left.sum(1)), solve(left.sum(1)[None] @ jacobian)[0]):
        torch.testing.assert_close(left.T @ jacobian @ step, values**2 / (values**2 + damping), rtol=0, atol=1e-2)


@pytest.mark.parametrize("size", [3, 10**5])
def test_largest_reports_nan(size):
    values = torch.ones(size)
    values[1] = -2
    assert largest(values) == 2
    values[2] = torch.nan
    assert np.isnan(largest(values))


@pytest.mark.parametrize("seed", range(10))
def test_a_sum_of_maxima_closes_its_duality_gap(seed):
    """Half of the rows are copies, and the guess is arbitrary."""
    random = np.random.default_rng(seed)
    rows, groups = np.tile(random.normal(size=(15, 4)), (2, 1)), np.tile([0, 1, HARD], 10)
    levels, costs = -np.tile(random.random(15), 2), np.array([1.0, 7.0])
    move, weights = minimise_maxima(Maxima(rows, levels, groups, costs), random.random(30) < 0.5, lambda: None)
    heights = levels + rows @ move
    assert weights.min() >= 0
    assert [weights[groups == group].sum() for group in (0, 1)] == pytest.approx(costs)
    assert heights[groups == HARD].max() < 1e-12
    primal = move @ move / 2 + costs @ [heights[groups == group].max() for group in (0, 1)]
    assert primal == pytest.approx(weights @ levels - np.square(weights @ rows).sum() / 2, abs=1e-11)
