"""Optimizers that earlier releases pickled whole, each with its model and its `Result`."""

import pickle
import zipfile

import pytest
import torch

from tests.support.files import FIXTURES
from tests.support.pickles import FUNCTIONS, closure_of
from tests.support.setups import MODES, assert_identical, flat
from torch_trustnlp import Result

RUNS = [(1, name) for name in MODES] + [(2, name) for name in (*MODES, *FUNCTIONS)]
each_run = pytest.mark.parametrize(("release", "name"), RUNS)


def opened(release, name):
    with zipfile.ZipFile(FIXTURES / f"pickles_v{release}.zip") as archive:
        return pickle.loads(archive.read(name))


@each_run
def test_a_pickled_optimizer_goes_on_training_its_model(release, name):
    run = opened(release, name)
    optimizer, then, closure, start = run["optimizer"], run["result"], closure_of(name, run), flat(run["model"])
    assert (optimizer.result.iterations, optimizer.result.objective) == (then.iterations, then.objective)
    assert_identical(optimizer.result.eq_multipliers, then.eq_multipliers)
    assert_identical(optimizer.result.ineq_multipliers, then.ineq_multipliers)
    now = optimizer.solve(closure, max_iter=1)
    assert now.iterations > then.iterations
    assert now.history[: then.iterations] == then.history
    assert now.matrix_free == then.matrix_free
    assert not torch.equal(flat(run["model"]), start)
    assert now.objective == pytest.approx(closure()[0].item())


@pytest.mark.parametrize(("name", "solution"), [("sparse", [1.0] * 202), ("bundle", [1.2, 0, 0])])
def test_a_pickled_run_reaches_its_solution(name, solution):
    run = opened(2, name)
    result = run["optimizer"].solve(closure_of(name, run))
    assert result.success, result.message
    assert (result.route == "sparse", "kink" in result.message) == (name == "sparse", name == "bundle")
    assert flat(run["model"]).tolist() == pytest.approx(solution, abs=1e-5)


@each_run
def test_a_pickled_result_has_every_field_and_its_report(release, name):
    run = opened(release, name)
    result, (loss, *_) = run["result"], closure_of(name, run)()
    assert type(result) is Result
    assert result.objective == pytest.approx(loss.item())
    assert (result.success, result.worst_points) == (False, ())
    assert result.history[-1].as_dict()["iteration"] == result.iterations
    assert isinstance(result.lower_multipliers[0], torch.Tensor)
    assert f"{result.iterations} iterations" in str(result)
    assert "multiplier" in str(result)
