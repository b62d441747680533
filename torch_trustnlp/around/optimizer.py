"""`TrustRegionNLP.around`: torch's interface around another optimizer and the mini-batch multipliers."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim import Optimizer

from ..closure.outputs import Outputs, parse
from ..closure.ranks import Ranks
from ..kkt.conditions import Verdict
from ..reporting.progress import Progress, display
from ..result import Result, Status
from ..run.limits import DEFAULT_MAX_ITER, Callback, Limits
from ..torch_internals import never_compiled, optimizer_hooks
from . import saving
from .bounds import Bounds
from .steps import Steps

HOW = (
    "Call optimizer.lagrangian(f, h, g).backward() and then optimizer.step(), or pass step a closure that "
    "returns (f, h, g) and does not call backward()"
)


@dataclass
class _Live:
    """All that changes, in one object: Lightning works on a shallow copy of an optimizer."""

    steps: Steps
    bounds: Bounds = field(default_factory=Bounds)
    stop: Verdict | None = None
    seconds: float = 0.0
    extras: tuple[Any, ...] = ()


def _shared(name: str) -> Any:
    """The inner optimizer's attribute, which its `load_state_dict` replaces."""
    return property(
        lambda self: getattr(self._live.steps.inner, name),
        lambda self, value: setattr(self._live.steps.inner, name, value),
    )


class Around(Optimizer):
    """Another optimizer, stepping on the Lagrangian. `TrustRegionNLP.around` makes one."""

    param_groups = _shared("param_groups")
    state = _shared("state")
    defaults = _shared("defaults")

    def __init__(self, inner: Optimizer, group: ProcessGroup | None, **bounds: float | Tensor | None) -> None:
        self._live = _Live(Steps(inner, group))
        given = {key: bound for key, bound in bounds.items() if bound is not None}
        self._live.bounds.read([given | group for group in self.param_groups])
        self.defaults.update(given)
        self._fill_bounds()
        super().__setstate__({})  # torch's hooks, without the new groups and state that __init__ would make

    @property
    def result(self) -> Result:
        """The state of the run after the last step. Constraint values are running means over the last batches."""
        live = self._live
        result = live.steps.settled().result(live.steps.parameters, live.stop, live.seconds, live.extras)
        return replace(result, worst_points=tuple(kept.worst for kept in live.steps.regions.kept))

    @never_compiled
    def lagrangian(self, f: Tensor, h: Any = None, g: Any = None) -> Tensor:
        """The scalar to call `backward()` on in place of the loss f, under h = 0 and g <= 0.

        It may be scaled, and several may be accumulated before a step. Only those that are differentiated count
        toward the multipliers. h and g are each None, a tensor, or a list, tuple or dict of tensors.
        """
        return self._live.steps.lagrangian(_parsed((f, h, g)))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the multipliers, and let the inner optimizer step. Returns the closure's loss, if there is one.

        With no closure, or with torch's ordinary one, the gradients must come from `lagrangian`. A closure that
        returns `(f, h, g, *extras)` is differentiated here, and now and then called twice or three times.
        """
        live, steps, start = self._live, self._live.steps, time.perf_counter()
        live.bounds.read(self.param_groups)
        closure = closure and steps.regions.serving(closure, steps.parameters[0])
        with torch.enable_grad():
            returned = None if closure is None else closure()
            if steps.calls or steps.passes or closure is None or returned is None:
                if not steps.passes:
                    return self._without_passes(closure)
                moves, replay = steps.finish(), closure
            else:
                moves, replay, returned = True, lambda: self._descend(closure), self._differentiate(returned, closure)
        if moves:
            self._inner_step(replay)
        live.bounds.project()
        live.stop, live.seconds = None, live.seconds + time.perf_counter() - start
        steps.state = steps.state.recorded(steps.lr(), live.seconds)
        steps.state.ledger.notices.give_warnings()
        return returned

    def solve(
        self,
        closure: Callable[[], Any],
        *,
        max_iter: int | None = DEFAULT_MAX_ITER,
        max_time: float | None = None,
        callback: Callback | None = None,
        progress: Progress = False,
    ) -> Result:
        """Step until a limit is reached or the callback returns True. The closure may draw a new batch at each call.

        The arguments are those of `TrustRegionNLP.solve`. There is no test of convergence, so the result is never
        a success.
        """
        limits, steps = Limits.checked(max_iter, max_time, callback), self._live.steps
        ranks, taken = Ranks(steps.group, steps.parameters[0].device), 0
        status = None if limits.steps else Status.MAX_ITER
        with display(progress, max_iter, quiet=ranks.rank > 0) as show:
            while status is None:
                self.step(closure)
                taken, record = taken + 1, steps.state.history[-1]
                show(record)
                status = limits.reached(taken, callback is not None and bool(callback(record)), ranks)
        self._live.stop = Verdict(status, f"{limits.reason(status)} with violation {steps.state.violation:.1e}.")
        return self.result

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._live.steps.forget_passes()
        self._live.steps.inner.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self._live.steps.inner.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's, with the multipliers and the history added."""
        for hook in optimizer_hooks(self, "state_dict_pre"):
            hook(self)
        return self._through(optimizer_hooks(self, "state_dict_post"), saving.saved(self._live.steps))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. A state_dict of the inner optimizer alone is taken too, and the multipliers start afresh."""
        state_dict = self._through(optimizer_hooks(self, "load_state_dict_pre"), dict(state_dict))
        live = self._live
        live.steps, live.stop, live.seconds, live.extras = saving.loaded(live.steps, state_dict), None, 0.0, ()
        self._fill_bounds()
        for hook in optimizer_hooks(self, "load_state_dict_post"):
            hook(self)

    def __getattr__(self, name: str) -> Any:
        """The inner optimizer's own methods, such as `train` and `eval` of a schedule-free one."""
        if name.startswith("_") or hasattr(type(self), name):
            return object.__getattribute__(self, name)
        return getattr(self._live.steps.inner, name)

    def __getstate__(self) -> dict[str, Any]:
        steps = self._live.steps
        if steps.chosen_group is not None:
            raise TypeError("an optimizer with a process_group cannot be pickled or copied: save its state_dict()")
        return {"inner": steps.inner, "saved": saving.packed(steps)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._live = _Live(saving.unpacked(Steps(state["inner"], None), state["saved"]))
        super().__setstate__({})

    def __repr__(self) -> str:
        return f"TrustRegionNLP.around({self._live.steps.inner!r})"

    def _fill_bounds(self) -> None:
        for key in self.defaults.keys() & {"lower", "upper"}:
            for group in self.param_groups:
                group.setdefault(key, self.defaults[key])

    def _through(self, hooks: Iterable[Callable[..., Any]], state_dict: dict[str, Any]) -> dict[str, Any]:
        for hook in hooks:
            state_dict = hook(self, state_dict) or state_dict
        return state_dict

    def _without_passes(self, closure: Callable[[], Any] | None) -> None:
        steps = self._live.steps
        if steps.lr() == 0 and not steps.calls:  # how torch.distributed.checkpoint has an optimizer make its state
            steps.inner.step()
        elif closure is None or steps.calls or any(p.grad is not None for p in steps.parameters):
            missing = "was not differentiated, or zero_grad() came after that" if steps.calls else "was not called"
            steps.calls = 0
            raise RuntimeError(f"lagrangian {missing} since the last step, so the constraints would be ignored. {HOW}")

    def _differentiate(self, returned: Any, closure: Callable[[], Any]) -> Tensor:
        steps = self._live.steps

        def evaluate(returned: Any) -> Outputs:
            steps.state.ledger.counts.evaluations += 1
            return _parsed(returned)

        outputs = evaluate(returned)
        if not (outputs.loss.requires_grad or outputs.constraints.requires_grad):
            raise RuntimeError(f"the closure did not call lagrangian, and what it returned has no gradient. {HOW}")
        try:
            steps.differentiate(outputs, lambda: evaluate(closure()))
        except RuntimeError as error:
            if "a second time" not in str(error):
                raise
            raise RuntimeError(f"the closure's graph was already used: it must build it in each call. {HOW}") from error
        self._live.extras = outputs.extras
        return outputs.loss.detach()

    def _descend(self, closure: Callable[[], Any]) -> Tensor:
        """Torch's ordinary closure, made of one that returns (f, h, g)."""
        self.zero_grad()
        total = self._live.steps.lagrangian(_parsed(closure()))
        total.backward()
        return total

    def _inner_step(self, closure: Callable[[], Any] | None) -> None:
        """Only an optimizer that insists on a closure gets one, such as L-BFGS."""
        steps = self._live.steps
        if not _needs_closure(type(steps.inner).step):
            steps.inner.step()
            return
        if closure is None:
            raise TypeError(f"{type(steps.inner).__name__} needs a closure: pass one to step")
        steps.replaying = True
        try:
            steps.inner.step(closure)
        finally:
            steps.replaying = False


@cache
def _needs_closure(step: Callable[..., Any]) -> bool:
    parameter = inspect.signature(step).parameters.get("closure")
    return parameter is not None and parameter.default is inspect.Parameter.empty


def _parsed(returned: Any) -> Outputs:
    loss = returned[0] if isinstance(returned, tuple | list) and returned else returned
    device = loss.device if isinstance(loss, Tensor) else torch.device("cpu")
    return parse(returned, Ranks(None, device), device)
