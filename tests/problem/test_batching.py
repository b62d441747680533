"""A batching rule that is wrong without an error is caught in each kind of product, whatever was batched before."""

import pytest
import torch

from tests.support.evaluator import evaluator


class Misbatched(torch.autograd.Function):
    """The identity, and so are its derivatives. Under vmap, the one of this `order` doubles its input."""

    @staticmethod
    def forward(x, order):
        return x.clone()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.order = inputs[1]

    @staticmethod
    def backward(ctx, cotangent):
        return Misbatched.apply(cotangent, ctx.order - 1), None

    @staticmethod
    def vmap(info, dims, x, order):
        return x * (2 if order == 0 else 1), dims[0]


X = torch.linspace(1, 2, 4, dtype=torch.float64)
UNITS = torch.eye(4, dtype=torch.float64)
# A sound closure's matrix, and the way to it.
PRODUCTS = {
    "pulls": ((3 * X**2).diag(), lambda point: point.rows(point.outputs.constraints)),
    "pushes": ((3 * X**2).diag(), lambda point: point.derivatives.each(point.push, UNITS, batch=True)),
    "Hessian": ((12 * X**2).diag(), lambda point: point.hessian_matrix(0 * X)),
}
# The orders in the loss and in the rows that spoil each kind. A derivative of order 9 is never taken.
FAULTS = {"pushes": (9, 2), "Hessian": (2, 9)}


@pytest.mark.parametrize(("sound", "faulty"), [("pulls", "pushes"), ("pulls", "Hessian"), ("pushes", "Hessian")])
def test_sound_batches_of_one_kind_do_not_vouch_for_another(sound, faulty):
    in_loss, in_rows = FAULTS[faulty]
    problem = evaluator(
        lambda x: (Misbatched.apply(x, in_loss).pow(4).sum(), Misbatched.apply(x, in_rows) ** 3, None), X
    )
    with problem.effects.step():
        point = problem.evaluate(problem.loaded)
        for name in (sound, sound, faulty):
            assert problem.ledger.batching.works
            expected, product = PRODUCTS[name]
            torch.testing.assert_close(product(point), expected)
    assert not problem.ledger.batching.works
