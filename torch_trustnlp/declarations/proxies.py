"""Constraints on decisions: a count gives the value, and a smooth stand-in gives the derivatives."""

from __future__ import annotations

import torch
from torch import Tensor

from ..closure.trace import enclosing_trace


def with_proxy(value: Tensor, proxy: Tensor) -> Tensor:
    """Constraint rows with the values of `value` and the derivatives of `proxy`.

    `value` needs no gradient: it may be a count or a rate of decisions, of any real dtype. `proxy` is a smooth
    function of the parameters that has the same shape and rises and falls with it, such as the same rate with
    `logits.sigmoid()` in place of `logits > 0`. The violation and the verdict are about `value`.

    The result is an ordinary tensor in the proxy's dtype, or in float32 if that is narrower, so it may be summed,
    divided or returned from the function of a `data_sum`. It is NaN where the proxy is not finite.
    """
    _check(value, proxy)
    wide = proxy.to(torch.promote_types(proxy.dtype, torch.float32))  # bfloat16 cannot count beyond 256
    output = value.detach().to(wide.dtype) + (wide - wide.detach())
    if (trace := enclosing_trace()) is not None:
        trace.proxied = True
    return output


def _check(value: Tensor, proxy: Tensor) -> None:
    for name, argument in (("value", value), ("proxy", proxy)):
        if not isinstance(argument, Tensor):
            raise TypeError(f"with_proxy takes tensors, and its {name} is of type {type(argument).__name__}")
    if value.is_complex():
        raise TypeError(f"with_proxy needs a real value, not one of dtype {value.dtype}")
    if not proxy.is_floating_point():
        raise TypeError(
            f"with_proxy needs a floating-point proxy, not one of dtype {proxy.dtype}: the count comes first, "
            "and its smooth stand-in second"
        )
    if value.shape != proxy.shape:
        raise ValueError(
            f"with_proxy needs one proxy for each value, and got shapes {tuple(value.shape)} and {tuple(proxy.shape)}"
        )
    if value.device != proxy.device:
        raise ValueError(f"with_proxy got a value on {value.device} and a proxy on {proxy.device}: move them to one")
    if value.requires_grad and not proxy.requires_grad:
        raise ValueError(
            "with_proxy got a value that has a gradient and a proxy that has none: the count comes first, "
            "and its smooth stand-in second"
        )
