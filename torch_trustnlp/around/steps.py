"""The gradient for another optimizer's step: the Lagrangian's, and now and then a probe of a row's unit.

A probe needs two gradients: the loss's and the row's. Given a closure, a step calls it once more. In a loop that owns
the backward pass, two steps are spent on them, in which the parameters do not move.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import ASGD, LBFGS, SGD, Optimizer

from ..closure.outputs import Outputs
from ..linalg.arrays import Array, to_host
from ..regions.loops import Listener
from ..solvers.stochastic.multipliers import LEAST_PULL, PATIENCE
from ..solvers.stochastic.samples import follows_samples
from ..solvers.stochastic.tracking import SUMS, Tracking
from . import gradients
from .passes import PER_SAMPLE, Pass, joined
from .state import AroundState
from .weighting import weighted, with_gradient


class Steps:
    """The state, and what the backward passes of the current step have left."""

    def __init__(self, inner: Optimizer, group: dist.ProcessGroup | None) -> None:
        self.inner, self.chosen_group, self.state = inner, group, AroundState()
        self.regions = Listener()
        self.calls = 0  # of `lagrangian` with a graph, since the last step
        self.replaying = False  # the inner optimizer is calling the closure, and must find the same function each time
        self.passes: list[Pass] = []
        self._scale: Tensor | float = 0.0  # what the loop has multiplied those passes by, in sum
        self._unread: dict[str, Tensor] = {}  # figures that wait on the device for the step's one transfer

    @property
    def parameters(self) -> list[Tensor]:
        return [p for group in self.inner.param_groups for p in group["params"]]

    @property
    def group(self) -> dist.ProcessGroup | None:
        """All ranks by default, as in DistributedDataParallel. They may have been started after the optimizer."""
        group = self.chosen_group or (dist.group.WORLD if dist.is_available() and dist.is_initialized() else None)
        return group if group is not None and dist.get_world_size(group) > 1 else None

    def lr(self, key: str = "lr") -> float:
        """The largest. One that is kept on an accelerator is not worth a wait, and counts as constant."""
        rates = [group.get(key, group.get("lr")) for group in self.inner.param_groups]
        return max(1.0 if lr is None or (isinstance(lr, Tensor) and not lr.is_cpu) else float(lr) for lr in rates)

    def settled(self) -> AroundState:
        """The state with the last probe's figures, at the price of a wait."""
        return self.state if self.state.sums is None else self._measured(self.state, to_host(self.state.sums))

    def lagrangian(self, outputs: Outputs) -> Tensor:
        """For the loop to differentiate. Its value is the Lagrangian's, even where its gradient is a probe's."""
        state = self.state = self.settled()
        weights = state.tracking.weights
        total = self._weighted(outputs, weights)
        if self.replaying or not total.requires_grad:
            return total
        self.regions.hear(outputs)
        self._examine(outputs)
        if state.slot is not None:
            chosen = np.arange(len(weights)) == state.slot
            row, has_row = self._weighted(outputs, chosen, with_loss=False), self._has_row(outputs, state.slot)
            total = with_gradient(total, torch.where(has_row, row, total))
        elif state.wants_loss and weights.any():
            total = with_gradient(total, self._weighted(outputs, 0 * weights))
        self.calls += 1
        total.register_hook(partial(self._on_backward, Pass.of(outputs)))
        return total

    def finish(self) -> bool:
        """Take in the loop's passes. Returns whether the parameters' gradients are the Lagrangian's."""
        before, figures = self._observe(self.passes)
        state = self.state
        if state.slot is not None:
            if has_row := bool(figures["has row"]):
                self.state = self._measured(state, figures.get("sums", np.zeros(SUMS)))
            return not has_row
        slot = state.tracking.to_probe(at_once=state.wants_loss)
        if slot is not None and state.loss_gradient is not None:
            self.state = replace(state, wants_loss=False, slot=slot)
            return False
        self.state = replace(state, wants_loss=slot is not None, loss_gradient=None)
        return not (state.wants_loss and before.weights.any())

    def differentiate(self, outputs: Outputs, evaluate: Callable[[], Outputs]) -> None:
        """Take in a closure's batch, and leave its Lagrangian's gradient in the parameters."""
        self.regions.hear(outputs)
        self._examine(outputs)
        own = Pass.of(outputs)
        before, _ = self._observe([own])
        tracking = self.state.tracking
        weights = before.weights * tracking.present
        self.inner.zero_grad()
        if (slot := tracking.to_probe()) is None:
            self._backward(outputs, weights)
            return
        chosen, parameters, like = np.arange(len(weights)) == slot, self.parameters, own.values
        self._backward(outputs, chosen, with_loss=False)
        row = gradients.scaled(parameters, like.new_ones(()))
        self.inner.zero_grad()
        self._backward(evaluate(), 0 * weights)
        sums = gradients.sums([p.grad for p in parameters], row, like)
        if (weights * ~chosen).any():
            self._backward(evaluate(), weights * ~chosen, with_loss=False)
        factor = like.new_full((), weights[slot])
        if not before.ready:  # the first batch counts, without a second wait for its unit
            error = tracking.multipliers.errors(tracking.averages, tracking.tracked)[slot]
            factor = (error * torch.where(sums[1] > 0, sums[1], LEAST_PULL * sums[0]) / sums[2]).nan_to_num(0, 0, 0)
        gradients.add_scaled(parameters, row, factor)
        self.state = replace(self.state, wants_loss=False, loss_gradient=None, slot=slot, sums=sums)

    def forget_passes(self) -> None:
        self.passes, self._scale = [], 0.0

    def _observe(self, passes: list[Pass]) -> tuple[Tracking, dict[str, Array]]:
        """The step's one wait. Returns the tracking as it was before this batch, and the figures that were unread."""
        state, unread = self.state, self._unread
        self.forget_passes()
        self.calls, self._unread = 0, {}
        batch, figures = joined(passes, unread if state.sums is None else {**unread, "sums": state.sums}, self.group)
        if state.sums is not None:
            state = self._measured(state, figures["sums"])
        before = state.tracking.with_tracked(batch.enrolled(state.tracking.tracked))
        largest_lr = max(state.largest_lr, self.lr(), self.lr("initial_lr"))
        tracking = before.observed(*batch.by_slot(before.tracked), self.lr() / (largest_lr or 1.0))
        suspects = (*state.suspects, *(name for name in figures if name in tracking.tracked.blocks and figures[name]))
        state = replace(state, tracking=tracking, suspects=suspects, largest_lr=largest_lr)
        self.state = replace(state, layout=batch.layouts[-1], objective=batch.objective)
        for name in filter(tracking.has_alike_rows, suspects):
            state.ledger.notices.warn_once(name, f"constraint {name} seems to have a row for each sample. {PER_SAMPLE}")
        if complaint := tracking.complaint:
            state.ledger.notices.warn_once("stuck", complaint)
        return before, figures

    def _measured(self, state: AroundState, sums: Array) -> AroundState:
        """The steps of SGD's kind are as small as the gradient. From a minimum of the loss, their first pull is at
        least one that would meet the row before the patience ran out."""
        assert state.slot is not None
        tracking, least = state.tracking, 0.0
        if isinstance(self.inner, SGD | ASGD | LBFGS) and not tracking.ready and sums[0] * state.largest_lr > 0:
            least = abs(tracking.averages.last[state.slot]) / (PATIENCE * state.largest_lr * sums[0])
        tracking = tracking.measured(state.slot, sums, least)
        return replace(state, tracking=tracking, loss_gradient=None, slot=None, sums=None)

    def _weighted(self, outputs: Outputs, weights: Array, *, with_loss: bool = True) -> Tensor:
        by_row = self.state.tracking.tracked.by_row(outputs.layout, weights)
        return weighted(outputs, by_row, with_loss=with_loss, distributed=self.group is not None)

    def _backward(self, outputs: Outputs, weights: Array, *, with_loss: bool = True) -> None:
        if (total := self._weighted(outputs, weights, with_loss=with_loss)).requires_grad:
            self.state.ledger.counts.gradients += 1
            total.backward()

    def _examine(self, outputs: Outputs) -> None:
        """Look for rows of single samples in new blocks. That takes a partial backward pass, which would disturb
        the ranks' hooks, and which a compiled or checkpointed graph may refuse."""
        for block, tensor in zip(outputs.layout.blocks, outputs.tensors, strict=True):
            if self.group is None and block.name not in self.state.tracking.tracked.blocks | self._unread:
                with suppress(RuntimeError):
                    values = outputs.constraints.detach()[block.rows]
                    self._unread[block.name] = follows_samples(tensor, values, of_data=True).to(values)

    def _has_row(self, outputs: Outputs, slot: int) -> Tensor:
        """Whether this step measures the row. Its first pass decides for all, on the device, and for every rank."""
        if "has row" not in self._unread:
            row = int(self.state.tracking.tracked.positions(outputs.layout)[slot])
            values = Pass.of(outputs).values
            self._unread["has row"] = flag = values[row].isfinite().to(values) * (row >= 0)
            if self.group is not None:
                dist.all_reduce(flag, group=self.group)
        return self._unread["has row"] > 0

    def _on_backward(self, own: Pass, scale: Tensor) -> None:
        """Only what is differentiated counts, so a validation loop may call `lagrangian` too."""
        if self.passes and gradients.are_cleared(self.parameters):  # the loop has skipped a step
            self.forget_passes()
        self.passes.append(own)
        self.state.ledger.counts.evaluations += 1
        self.state.ledger.counts.gradients += 1
        if self.state.wants_loss or self.state.slot is not None:
            self._scale = self._scale + scale.detach().to(own.values)
            gradients.after_backward(partial(self._read_probe, 1 / self._scale))

    def _read_probe(self, factor: Tensor) -> None:
        state, parameters = self.state, self.parameters
        if state.slot is None:
            self.state = state = replace(state, loss_gradient=None)  # so that two are never held
            self.state = replace(state, loss_gradient=gradients.scaled(parameters, factor))
        elif state.loss_gradient is not None:
            self._unread["sums"] = gradients.sums(state.loss_gradient, [p.grad for p in parameters], factor, factor)
