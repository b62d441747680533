"""The closure with its kinks rounded, for the length of one call.

A quasi-Newton method reads each kink that it crosses as curvature, the more so the shorter its step. On a ReLU network
its steps therefore shrink until it stalls, far above a minimum. A smoothing method steps on a nearby function
that has no kinks, and lets it approach the true one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.graph import disable_saved_tensors_hooks
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from ..torch_internals import in_transform

Rule = Callable[..., Tensor | None]

TEMPERATURE = 0.2  # of a width, for a maximum of many: a soft one exceeds it by this times the logarithm of the ties
KEPT_SLOPES = 2**21  # in one call. To recover a slope takes four times as long as to use it


class Smoothing(TorchFunctionMode):
    """Rounds each kink over `width` times the root mean square of its argument.

    Those sizes are measured in the first call and then kept, by the order of the kinks, so that all calls see one
    function. Only what is being differentiated is rounded.
    """

    def __init__(self, width: float) -> None:
        super().__init__()
        self.width = width
        self.offsets: Tensor | None = None  # to add to the constraints, so that they are true where a step begins
        self._widths: list[Tensor] = []
        self._position = self._entries = 0

    @property
    def kinks(self) -> int:
        """How many operations it has rounded in one call."""
        return len(self._widths)

    def __enter__(self) -> Smoothing:
        self._position = self._entries = 0
        super().__enter__()  # type: ignore[no-untyped-call]
        return self

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if (rule := _RULES.get(func)) is not None and kwargs.keys() <= _KEYWORDS and _is_differentiated(args):
            rounded = rule(self, func, *args, **kwargs)
            if rounded is not None:
                return rounded
        return func(*args, **kwargs)

    def ramp(self, values: Tensor, *, inplace: bool = False) -> Tensor:
        """In place of max(values, 0)."""
        self._entries += values.numel()
        arguments = self._width_at(values), inplace, self._entries <= KEPT_SLOPES
        rounded: Tensor = _Ramp.apply(values, *arguments)  # type: ignore[no-untyped-call]
        return rounded

    def largest(self, values: Tensor, dim: Any, keepdim: bool) -> Tensor:
        """In place of amax. No `dim` stands for all."""
        temperature = TEMPERATURE * self._width_at(values)
        dim = tuple(range(values.dim())) if dim in (None, (), []) else dim
        return (values / temperature).logsumexp(dim, keepdim).to(values.dtype) * temperature

    def _width_at(self, values: Tensor) -> Tensor:
        """It stays on the device, where reading it would cost a wait."""
        if self._position == len(self._widths):
            wide = torch.promote_types(values.dtype, torch.float32)
            size = torch.linalg.vector_norm(values.detach(), dtype=wide) * (self.width / math.sqrt(values.numel()))
            self._widths.append(size.clamp_(min=torch.finfo(values.dtype).tiny ** 0.5))
        self._position += 1
        return self._widths[self._position - 1].to(values)


class _Ramp(torch.autograd.Function):
    """The mean of max(x + u, 0) over |u| <= width: a parabola that joins the two lines.

    A slope that is not kept is recovered from the result, which the next layer keeps anyway. So a large network takes
    no more memory than with its ReLU.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, width: Tensor, inplace: bool, keep: bool) -> Tensor:
        slope = F.hardsigmoid(values * (3 / width), inplace=True)
        parabola = (slope * slope if keep else slope.mul_(slope)).mul_(width)
        result = torch.maximum(parabola, values, out=values if inplace else parabola)
        if inplace:
            ctx.mark_dirty(values)
        ctx.save_for_backward(result, width, slope if keep else None)
        return result

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None]:
        result, width, slope = ctx.saved_tensors
        if slope is not None and not torch.is_grad_enabled():  # a second derivative must go through the result
            return cotangent * slope, None, None, None
        floor = max(torch.finfo(result.dtype).eps ** 2, torch.finfo(result.dtype).tiny)  # roots of 0 are slow
        return cotangent / (result / width).clamp_(floor, 1).rsqrt_(), None, None, None


def _is_differentiated(arguments: tuple[Any, ...]) -> bool:
    """By plain backward passes. A width cannot leave torch.func, and a checkpoint would run again unrounded."""
    tensors = [argument for argument in arguments[:2] if isinstance(argument, Tensor)]
    if not (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)) or in_transform():
        return False
    if not all(t.is_floating_point() and t.layout == torch.strided and not t.is_nested and t.numel() for t in tensors):
        return False
    try:
        with disable_saved_tensors_hooks(""):
            return all(unpack_dual(t).tangent is None for t in tensors)
    except RuntimeError:
        return False


# Each rule takes the operation and its arguments, and gives None for a form of it that is to stay as it is.


def _relu(mode: Smoothing, func: Any, values: Tensor, inplace: bool = False) -> Tensor:
    return mode.ramp(values, inplace=inplace or func.__name__.endswith("_"))


def _leaky_relu(mode: Smoothing, _: Any, values: Tensor, negative_slope: float = 0.01, inplace: bool = False) -> Tensor:
    rounded = (negative_slope * values).add_(mode.ramp(values), alpha=1 - negative_slope)
    return values.copy_(rounded) if inplace else rounded


def _clamp(mode: Smoothing, _: Any, values: Tensor, min: Any = None, max: Any = None) -> Tensor | None:
    """A limit of 0 makes a hinge. Others mostly guard a logarithm or a quotient, which rounding would distort."""
    is_hinge = max is None and isinstance(min, int | float) and min == 0
    return mode.ramp(values).clone() if is_hinge else None  # the caller may go on in place


def _abs(mode: Smoothing, _: Any, values: Tensor) -> Tensor:
    return 2 * mode.ramp(values) - values


def _l1_loss(mode: Smoothing, func: Any, values: Tensor, target: Tensor, reduction: str, **rare: Any) -> Tensor | None:
    if any(option is not None for option in rare.values()):
        return None
    errors = _abs(mode, func, values - target)
    return errors if reduction == "none" else errors.sum() if reduction == "sum" else errors.mean()


def _extreme(mode: Smoothing, func: Any, values: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    """Of two tensors, or along dimensions. Where the places are returned too, they are the true ones."""
    is_max = "max" in func.__name__
    if isinstance(other := dim, Tensor):
        return other + mode.ramp(values - other) if is_max else other - mode.ramp(other - values)
    if values.numel() == 1:
        return None
    rounded = mode.largest(values, dim, keepdim) if is_max else -mode.largest(-values, dim, keepdim)
    if dim is None or func.__name__ in ("amax", "amin"):
        return rounded
    true = func(values.detach(), dim, keepdim)
    return type(true)((rounded, true.indices))


def _norm(mode: Smoothing, func: Any, values: Tensor, ord: Any = None, *rest: Any, **more: Any) -> Tensor | None:
    """Only the spectral norm has kinks that a minimiser is drawn to, where singular values meet."""
    is_matrix = values.dim() == 2 or (func is torch.linalg.matrix_norm and values.dim() > 2)
    if ord != 2 or not is_matrix or rest or more:
        return None
    return mode.largest(torch.linalg.svdvals(values), -1, False)


def _forms(*names: str) -> list[Any]:
    return [getattr(owner, name) for name in names for owner in (torch, Tensor)]


_FORMS: dict[Rule, list[Any]] = {
    _relu: [F.relu, *_forms("relu", "relu_")],
    _leaky_relu: [F.leaky_relu],
    _clamp: _forms("clamp", "clip", "clamp_min"),
    _abs: _forms("abs"),
    _l1_loss: [F.l1_loss],
    _extreme: _forms("max", "min", "amax", "amin", "maximum", "minimum"),
    _norm: [torch.linalg.matrix_norm, torch.linalg.norm],
}
_RULES = {form: rule for rule, forms in _FORMS.items() for form in forms}
# A call with any other, such as `out` or `axis`, stays as it is.
_KEYWORDS = {"inplace", "negative_slope", "min", "max", "dim", "keepdim", "ord"}
_KEYWORDS |= {"reduction", "size_average", "reduce", "weight"}
