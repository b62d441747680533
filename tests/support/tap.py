"""A way for a test to see or spoil each backward pass."""

import torch


class Tap(torch.autograd.Function):
    """The identity, with a function applied to its gradient at every order."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor, function):
        return tensor.clone()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.function = inputs[1]

    @staticmethod
    def backward(ctx, gradient):
        return Tap.apply(ctx.function(gradient), ctx.function), None
