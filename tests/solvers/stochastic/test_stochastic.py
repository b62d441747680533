import math

import pytest
import torch
from torch import nn

from torch_trustnlp import Status, TrustRegionNLP, per_sample


class Regression:
    """Least squares in which a fifth of the rows form a group whose predictions are too high."""

    def __init__(self, device="cpu"):
        self.inputs = torch.randn(2000, 3, dtype=torch.float64).to(device)
        self.member = self.inputs[:, 0] > 0.85
        self.targets = self.inputs @ self.inputs.new_tensor([1.0, -0.5, 0.3]) + 0.1 * torch.randn(2000).to(device)
        self.model = nn.Linear(3, 1).to(device, torch.float64)

    def parts(self, rows):
        outputs = self.model(self.inputs[rows])[:, 0]
        return outputs, (outputs - self.targets[rows]).square().mean(), outputs[self.member[rows]]

    def train(self, closure, batch, steps=400):
        optimizer = TrustRegionNLP(self.model.parameters(), stochastic=True)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        while scheduler.last_epoch < steps:
            for rows in torch.randperm(2000).split(batch)[: steps - scheduler.last_epoch]:
                optimizer.step(lambda rows=rows: closure(rows))
                scheduler.step()
                assert optimizer.result.status is Status.RUNNING
        return optimizer.result

    def compare(self, closure, slack):
        """The loss and the violation on all the data, against those of the exact solution."""
        loss, h, g = closure(slice(None))
        exact = TrustRegionNLP(self.model.parameters()).solve(lambda: closure(slice(None)))
        assert exact.success
        assert loss.item() == pytest.approx(exact.objective, abs=slack)
        for rows, limit in ((h, torch.abs), (g, torch.relu)):
            rows = rows.values() if isinstance(rows, dict) else [] if rows is None else [rows]
            assert all(limit(values).max() < slack for values in rows)
        return exact


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_group_mean_with_a_short_last_batch(unit, device):
    problem = Regression(device)

    def closure(rows, unit=1.0):
        outputs, loss, group = problem.parts(rows)
        return loss / unit, unit * outputs.mean(), unit * (group.mean() - 0.7)

    result = problem.train(lambda rows: closure(rows, unit), batch=96)
    exact = problem.compare(closure, 0.03)
    assert result.ineq_multipliers.item() * unit**2 == pytest.approx(exact.ineq_multipliers.item(), rel=0.3)


def test_a_band_narrower_than_the_noise_keeps_its_multiplier():
    problem = Regression()

    def closure(rows):
        _, loss, group = problem.parts(rows)
        return loss, None, torch.stack([group.mean() - 0.7001, 0.7 - group.mean()])

    upper, lower = problem.train(closure, batch=96).ineq_multipliers.tolist()
    price = problem.compare(closure, 0.03).ineq_multipliers[0].item()
    assert (upper, lower) == pytest.approx((price, 0), abs=0.3 * price)


@pytest.mark.parametrize("absent", ["nan", "left out", "empty", "masked division"])
def test_a_group_missing_from_a_batch(absent):
    problem, missed = Regression(), []

    def closure(rows):
        outputs, loss, group = problem.parts(rows)
        missed.append(len(group) == 0)
        g = {"group": group.mean(0, keepdim=True) - 0.7, "overall": outputs.mean() - 5}
        if absent == "masked division":
            g["group"] = (outputs * problem.member[rows]).sum(0, keepdim=True) / problem.member[rows].sum() - 0.7
        elif absent != "nan" and not len(group):
            g.pop("group") if absent == "left out" else g.update(group=group)
        return loss, None, g

    result = problem.train(closure, batch=8, steps=600)
    assert sum(missed) > 50
    assert math.isfinite(result.violation)
    problem.compare(closure, 0.08)


@pytest.mark.parametrize("declared", [False, True])
def test_per_sample_constraints_whose_number_changes(declared):
    problem = Regression()

    def closure(rows):
        _, loss, group = problem.parts(rows)
        members = problem.inputs[rows][problem.member[rows]]
        return loss, None, per_sample(lambda row: problem.model(row)[0] - 1.5, members) if declared else group - 1.5

    before = (problem.targets[problem.member] - 1.5).relu().mean()
    problem.train(closure, batch=200)
    loss, _, g = closure(slice(None))
    assert g.relu().mean() < before / 50
    assert loss < 1.1 * TrustRegionNLP(problem.model.parameters()).solve(lambda: closure(slice(None))).objective


def test_many_equalities_that_do_not_depend_on_the_batch():
    weight, target = nn.Parameter(torch.eye(7) + 0.1 * torch.randn(7, 7)), torch.eye(7) + 0.2 * torch.randn(7, 7)
    optimizer = TrustRegionNLP([weight], stochastic=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for inputs in torch.randn(300, 32, 7):
        optimizer.step(
            lambda x=inputs: ((x @ (weight - target)).square().mean(), weight.T @ weight - torch.eye(7), None)
        )
        scheduler.step()
    left, _, right = torch.linalg.svd(target)
    assert (weight.T @ weight - torch.eye(7)).abs().max() < 1e-4
    assert (weight - left @ right).abs().max() < 0.05


def test_bounds_hold_and_one_batch_never_converges():
    x = torch.zeros(2, requires_grad=True)
    result = TrustRegionNLP([x], stochastic=True, lower=0.0).solve(lambda: x.sum(), max_iter=20)
    assert (result.status, x.tolist()) == (Status.MAX_ITER, [0, 0])
