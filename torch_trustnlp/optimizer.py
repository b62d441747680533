"""The optimizer: torch's interface around a run."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.optim.optimizer import Optimizer, ParamsT

from .around.optimizer import Around
from .closure.caller import Closure
from .kkt.conditions import Verdict
from .options import Curvature, MethodName, Options, reject_unknown, require_choice, require_number
from .problem.parameters import ParameterCache, check_group
from .reporting.progress import Progress, display
from .result import Result, Status
from .run import checkpoint
from .run.advance import Advance, examine
from .run.limits import DEFAULT_MAX_ITER, Callback, Limits
from .run.session import Session
from .run.state import Run
from .run.summary import summarise
from .run.survey import needs_survey, survey
from .torch_internals import ReachedByGradScaler


class TrustRegionNLP(Optimizer, ReachedByGradScaler):
    """Minimize f subject to h = 0 and g <= 0 by the trust-region method of El-Alem and El-Sobky.

    The closure returns `loss` or `(loss, h, g, *extras)`, and calls neither `zero_grad` nor `backward`.
    h and g are each None, a tensor, or a list, tuple or dict of tensors. Parameters must be real, in float32
    or float64, and on one device. A step may call the closure several times.

    Args:
        params: parameters or parameter groups. A group may set `lr`, `lower`, `upper` and `weight_decay`.
        lr: scales a group's share of the trust region. It needs no tuning; it is there for schedulers.
        lower, upper: bounds, as numbers or as tensors that broadcast to each parameter.
        method: "safeguarded", or "paper" for Algorithm 2.1 as printed (small problems only).
        hessian: "auto", "exact", "quasi-newton" or "gauss-newton" (which needs `mean_square` in the loss).
        tol: the `optimality` that counts as converged. By default it follows the dtype.
        feasibility_tol: the `violation` that counts as feasible. By default it follows each row's scale.
        stochastic: each step sees another mini-batch, and estimates are carried between them.
        weight_decay: decoupled, as in AdamW, with the length of the step as its learning rate. Needs `stochastic`.
        matrix_free: force (True) or forbid (False) the matrix-free path. By default the sizes decide.
        max_vectors: about how many parameter-sized vectors matrix-free steps may hold; at least 18.
        memory_budget: bytes for stored Jacobians and Hessians. What does not fit is done by products.
        process_group: average f, h and g over these ranks, each of which sees its own shard. Under
            Lightning's DDP strategy it is that of the strategy.
    """

    _solving: Session | None = None  # while `solve` calls `step`, which it does so that hooks and schedulers see it
    _itself: weakref.ref[TrustRegionNLP]
    _run: Run
    _stop: Verdict | None  # why `solve` returned, where the point itself has no verdict
    _seconds: float
    _extras: tuple[Any, ...]
    _result: Result | None  # built on demand

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        lower: float | Tensor | None = None,
        upper: float | Tensor | None = None,
        method: MethodName = "safeguarded",
        hessian: Curvature = "auto",
        tol: float | None = None,
        feasibility_tol: float | None = None,
        stochastic: bool = False,
        weight_decay: float = 0.0,
        matrix_free: bool | None = None,
        max_vectors: int = Options.max_vectors,
        memory_budget: int = Options.memory_budget,
        process_group: ProcessGroup | None = None,
        **unknown: Any,
    ) -> None:
        reject_unknown(unknown)
        self._options = Options(
            method, hessian, tol, feasibility_tol, stochastic, matrix_free, max_vectors, memory_budget
        )
        self._process_group = _checked_group(process_group)
        self._adopt(Run(), None)
        decay = {"weight_decay": weight_decay} if require_number("weight_decay", weight_decay, 0) else {}
        super().__init__(params, {"lr": lr, "lower": lower, "upper": upper, **decay})

    @staticmethod
    def around(
        optimizer: Optimizer,
        *,
        lower: float | Tensor | None = None,
        upper: float | Tensor | None = None,
        process_group: ProcessGroup | None = None,
    ) -> Around:
        """Train under constraints with any optimizer, in any loop. Multipliers are found with nothing to tune.

        The result is a `torch.optim.Optimizer` that shares `optimizer`'s groups; give schedulers the former. Call
        `backward()` on its `lagrangian(f, h, g)` and then `step()`, or pass `step` a closure that returns `(f, h, g)`.
        Each row holds on average over the batches. Until one binds, the run is `optimizer`'s own, to the bit.

        Args:
            optimizer: takes the steps, with its own learning rate, momentum and weight decay.
            lower, upper: bounds on the parameters, kept by projection after each step. A group may set its own.
            process_group: the ranks that train one model. By default all do, once torch.distributed is initialised.
        """
        if not isinstance(optimizer, Optimizer) or isinstance(optimizer, TrustRegionNLP | Around):
            raise TypeError(
                "around takes an unconstrained optimizer, such as torch.optim.AdamW(model.parameters()), "
                f"not {optimizer if isinstance(optimizer, type) else type(optimizer)}"
            )
        return Around(optimizer, _checked_group(process_group), lower=lower, upper=upper)

    @property
    def result(self) -> Result:
        """The state of the run after the last step."""
        own = self._unwrapped()
        if own._result is None:
            tensors = [p for group in own.param_groups for p in group["params"]]
            own._result = summarise(own._run, tensors, own._stop, own._seconds, own._extras)
        return own._result

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Take one accepted step, and return the detached loss where it began.

        Nothing is assumed about the closure or the parameters from earlier calls. If an exception escapes,
        the parameters and the state are those of the last accepted point.
        """
        if self._solving is not None and closure is self._solving.closure:
            return self._commit(*self._solving.step(self._run, self._seconds))
        with closing(self._session(closure)) as session:
            if self._solving is not None:  # a wrapper or a hook has put a closure of its own around that of `solve`
                session.deadline = self._solving.deadline
            return self._commit(*session.step(self._run, self._seconds))

    def solve(
        self,
        closure: Closure,
        *,
        max_iter: int | None = DEFAULT_MAX_ITER,
        max_time: float | None = None,
        callback: Callback | None = None,
        progress: Progress = False,
        restore_best: bool = False,
    ) -> Result:
        """Step until the run ends, taking the closure to be the same function throughout.

        Args:
            max_iter: the most steps in this call, or None.
            max_time: seconds after which no new step begins and a long one is given up, or None.
            callback: gets each step's `Record`, and stops the run by returning True.
            progress: True or "bar" for a progress bar (needs tqdm), "table" for one line a step.
            restore_best: unless the run converges, end at its best feasible point if it met one.
        """
        limits, own = Limits.checked(max_iter, max_time, callback), self._unwrapped()
        require_choice("restore_best", restore_best, (False, True))
        with (
            closing(own._session(closure)) as session,
            display(progress, max_iter, quiet=session.ranks.rank > 0) as show,
        ):
            session.deadline = limits.deadline
            status = own._loop(self.step, session, limits, callback, show if progress else None)
            if status is not None and needs_survey(own._run, own._options):
                own._commit(*session.step(own._run, own._seconds, survey))
        if status is not None and (current := own._run.current) is not None:
            lost = own._run.best is not None and not current.feasible
            advice = f"Call solve again to go on{', or restore_best() for the best feasible point' * lost}."
            own._stop, own._result = Verdict(status, f"{limits.reason(status)} with {current.figures}. {advice}"), None
        if restore_best and not self.result.success:
            self.restore_best()
        return self.result

    def restore_best(self) -> bool:
        """Move the parameters to the feasible point with the least objective so far. False if there was none."""
        run, parameters = self._run, self._cache.of(self.param_groups)
        if run.best is None or run.current is None or parameters.signature != run.signature:
            return False
        parameters.write(run.best.x.to(parameters.device))
        torch.autograd.graph.increment_version(parameters.tensors)
        if not run.best.x.equal(run.current.x):
            status = Status.RUNNING if self.result.success else self.result.status
            message = (
                f"This is the run's best feasible point, with {run.best.figures}. At its last: {self.result.message}"
            )
            own = self._unwrapped()
            own._run, own._stop, own._result = replace(run, current=run.best), Verdict(status, message), None
        return True

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. The next step starts afresh from the current values, with the new parameters included."""
        super().add_param_group(param_group)
        try:
            check_group(self.param_groups[-1], len(self.param_groups) - 1, stochastic=self._options.stochastic)
        except Exception:
            self.param_groups.pop()
            raise
        self._declare_state()

    def state_dict(self) -> dict[str, Any]:
        """A versioned copy of the whole run, made of tensors and plain containers."""

        def add_run(_: Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
            packed = checkpoint.pack(self._options, self._run, self._stop, self.param_groups)
            return checkpoint.embed(state_dict, packed, self.param_groups)

        with self.register_state_dict_post_hook(add_run, prepend=True):  # so that the user's hooks see the run
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run, with its options, lr and bounds. A checkpoint that is refused changes nothing."""
        unpacked, own = [], self._unwrapped()

        def take_run(_: Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
            rest, packed = checkpoint.extract(state_dict)
            unpacked.append(checkpoint.unpack(packed, self.param_groups))
            return rest

        def adopt_run(_: Optimizer) -> None:
            own._options, run, stop = unpacked.pop()
            if dist.is_available() and dist.is_initialized():
                run = run.of_rank(dist.get_rank(own._process_group), dist.get_world_size(own._process_group))
            own._adopt(run, stop)

        # The run is read after the user's pre-hooks, and is in place before their post-hooks.
        with (
            self.register_load_state_dict_pre_hook(take_run),
            self.register_load_state_dict_post_hook(adopt_run, prepend=True),
        ):
            super(TrustRegionNLP, own).load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """A process group cannot be pickled, so a copy of a distributed optimizer is refused rather than local."""
        if self._process_group is not None:
            raise TypeError("an optimizer with a process_group cannot be pickled or copied: save its state_dict()")
        return {
            **super().__getstate__(),
            "saved": checkpoint.pack(self._options, self._run, self._stop, self.param_groups),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "saved"})
        self._declare_state()
        if "saved" in state:  # torch's load_state_dict also comes through here, with its own entries only
            self._options, run, stop = checkpoint.unpack(state["saved"], self.param_groups)
            self._process_group = None
            self._adopt(run, stop)

    def _adopt(self, run: Run, stop: Verdict | None) -> None:
        self._run, self._stop, self._seconds, self._extras, self._result = run, stop, 0.0, (), None
        self._cache, self._itself = ParameterCache(), weakref.ref(self)

    def _unwrapped(self) -> TrustRegionNLP:
        """Lightning's wrappers pose as a subclass. They read this object's attributes, but would write their own."""
        return self._itself() or self

    def _declare_state(self) -> None:
        """torch.distributed.checkpoint wants an entry for each parameter, and steps without a closure to get them."""
        for group in self.param_groups:
            for parameter in group["params"]:
                self.state.setdefault(parameter, {})

    def _session(self, closure: Closure | None) -> Session:
        return Session(_checked(closure), lambda: self._cache.of(self.param_groups), self._options, self._process_group)

    def _commit(self, step: Advance, seconds: float) -> Tensor:
        self._run, self._seconds, self._extras, self._stop, self._result = step.run, seconds, step.extras, None, None
        step.run.ledger.notices.give_warnings()
        return step.loss

    def _loop(
        self,
        step: Callable[[Closure], object],
        session: Session,
        limits: Limits,
        callback: Callback | None,
        show: Callback | None,
    ) -> Status | None:
        """Step until the point has a verdict (None) or a limit is reached."""
        first = self._run.iterations
        if not limits.steps:
            self._commit(*session.step(self._run, self._seconds, examine))
            return Status.MAX_ITER
        while True:
            before, stop, self._solving = self._run.iterations, False, session
            try:
                step(session.closure)
            finally:
                self._solving = None
            if self._run.iterations > before and (callback is not None or show is not None or session.ranks.size > 1):
                self._run = self._run.settled()
                with session.ranks.together():
                    if show is not None:
                        show(self._run.history[-1])
                    stop = callback is not None and bool(callback(self._run.history[-1]))
            if self._run.current is not None and self._run.current.verdict:
                return None
            if status := limits.reached(self._run.iterations - first, stop, session.ranks):
                return status


def _checked_group(group: ProcessGroup | None) -> ProcessGroup | None:
    if group is not None and not isinstance(group, ProcessGroup):
        raise TypeError(f"process_group must be a group such as torch.distributed.group.WORLD, not {group!r}")
    return group


def _checked(closure: Closure | None) -> Closure:
    if not callable(closure):
        raise TypeError(
            f"step needs a closure that returns the loss or (loss, h, g), not {closure!r:.60}: call "
            "optimizer.step(closure), with no backward() before it. In a loop that owns the backward pass, as with "
            "GradScaler, accumulation or the Hugging Face Trainer, use TrustRegionNLP.around(optimizer)"
        )
    # Lightning wraps every closure in a partial that holds the module.
    if isinstance(closure, partial) and any(getattr(a, "automatic_optimization", None) is True for a in closure.args):
        raise TypeError(
            "Lightning's automatic optimization calls backward() and cannot carry (loss, h, g). "
            "Use TrustRegionNLP.around(optimizer) and return its lagrangian(f, h, g), or manual optimization:\n"
            "    def __init__(self):\n"
            "        ...\n"
            "        self.automatic_optimization = False\n"
            "    def training_step(self, batch, index):\n"
            "        self.optimizers().step(closure=lambda: self.loss_and_constraints(batch))"
        )
    return closure
