"""`fun`, which states one instance, as a function of flat float64 rows that hold many."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..closure.errors import first_line, is_fault, leaves_domain
from ..closure.outputs import NEVER_BINDING, Layout, parse
from ..closure.ranks import Ranks
from ..problem.nests import Nest
from ..result import TrustNLPWarning
from .batch import Batched


@dataclass(frozen=True)
class Instances(Batched):
    """What tells the programs apart. The bounds are flat, and infinite where there is none."""

    inputs: tuple[Tensor, ...]
    lower: Tensor
    upper: Tensor

    def detached(self) -> Instances:
        return Instances(tuple(value.detach() for value in self.inputs), self.lower.detach(), self.upper.detach())


class Program:
    """`fun` sees x in the form and dtype of `x0`. Everything on this side of it is float64."""

    def __init__(self, fun: Callable[..., object], nest: Nest) -> None:
        self.fun, self.nest = fun, nest
        self.dtype, self.device = nest.tensors[0].dtype, nest.tensors[0].device
        self.eps = torch.finfo(self.dtype).eps
        self._shapes = [tensor.shape[1:] for tensor in nest.tensors]
        self._layout: Layout | None = None
        self._ranks = Ranks(None, self.device)
        self._vectorised = True

    @property
    def layout(self) -> Layout:
        """Known after the first evaluation."""
        assert self._layout is not None
        return self._layout

    def parts(self, x: Tensor) -> Any:
        """Flat rows, or one of them, in the form of `x0`."""
        x = x.to(self.dtype)
        pieces = x.split([shape.numel() for shape in self._shapes], -1) if len(self._shapes) > 1 else [x]
        return self.nest.build([p.reshape(x.shape[:-1] + shape) for p, shape in zip(pieces, self._shapes, strict=True)])

    def representable(self, x: Tensor, instances: Instances) -> Tensor:
        """The nearest point within the bounds that `fun` can be given."""
        return x.clamp(instances.lower, instances.upper).to(self.dtype).double()

    def __call__(self, x: Tensor, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """The objective as a column, and the rows of h and g. An instance outside the domain of `fun` gets NaN."""
        objective, rows = self._together(x, inputs) if self._vectorised else self._in_turn(x, inputs)
        unlimited = rows.detach() == -math.inf
        unlimited[:, : self.layout.equalities] = False
        return objective.double()[:, None], rows.double().masked_fill(unlimited, NEVER_BINDING)

    def _one(self, x: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The objective and the rows of one instance."""
        return self._checked(self.fun(self.parts(x), *inputs))

    def _checked(self, returned: object) -> tuple[Tensor, Tensor]:
        outputs = parse(returned, self._ranks, self.device)
        self._layout = self._layout or outputs.layout
        if not self._layout.matches(outputs.layout):
            raise ValueError(
                f"the constraints changed between calls of fun, from {self._layout.description} to "
                f"{outputs.layout.description}. All instances need the same shapes: pad g with rows of -inf"
            )
        return outputs.loss, outputs.constraints

    def violations(self, rows: Tensor) -> Tensor:
        """h and the positive part of g."""
        cut = self.layout.equalities
        return torch.cat([rows[:, :cut], rows[:, cut:].clamp(min=0)], 1)

    def _together(self, x: Tensor, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        try:
            values: tuple[Tensor, Tensor] = torch.vmap(self._one)(x, *inputs)
        except Exception as error:
            if is_fault(error):
                raise
            if "random operation" in str(error):
                raise ValueError(
                    "fun draws random numbers, so it has no fixed minimum: draw them outside and pass them as an "
                    "input, and put modules with dropout in eval mode"
                ) from error
            cause, about_values = first_line(error), leaves_domain(error) and "vmap" not in str(error)
        else:
            return values
        values = self._in_turn(x, inputs)  # a mistake in fun is raised from here, in its plain form
        if not about_values or not values[0].isnan().any():
            self._vectorised = False
            message = f"torch.vmap cannot take fun, so argmin calls it once for each instance, which is slow: {cause}"
            warnings.warn(message, TrustNLPWarning, stacklevel=2)
        return values

    @torch.enable_grad()
    def _in_turn(self, x: Tensor, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """x always has a graph here, since `fun` may differentiate with respect to it."""
        found: list[tuple[Tensor, Tensor] | None] = []
        points = (x if x.requires_grad else x.detach().requires_grad_()).unbind()
        for point, *own in zip(points, *(value.unbind() for value in inputs), strict=True):
            try:
                returned = self.fun(self.parts(point), *own)
            except Exception as error:
                if not leaves_domain(error) or (self._layout is None and len(found) == len(x) - 1):
                    raise
                found.append(None)
            else:
                found.append(self._checked(returned))
        nan = torch.full((), math.nan, dtype=self.dtype, device=self.device)
        objectives, rows = zip(*(pair or (nan, nan.expand(self.layout.size)) for pair in found), strict=True)
        return torch.stack(objectives), torch.stack(rows)
