"""The training loop."""

import copy
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._errors import DivergenceError
from gradnet_core._network import Network
from gradnet_core._training.gap import relative_gap, tightest
from gradnet_core._training.optimizers import make_optimizer
from gradnet_core._training.sources import Batch, Source


@dataclass(frozen=True)
class Progress:
    """What an observer sees at the start (step 0) and after each step. A step may be shown again.

    `value` and `best_value` are the objective without noise. The three functions are valid until
    the observer returns; `state()` is a checkpoint for `optimize(..., resume=state)`.
    """

    step: int
    steps: int
    seconds: float
    loss: float
    value: float
    best_value: float
    bound: float | None
    metrics: Mapping[str, float]
    network: Callable[[], Network]
    best_network: Callable[[], Network]
    state: Callable[[], dict[str, Any]]


Observer = Callable[[Progress], bool | None]
"""Called with each `Progress`. Returning True stops the run."""


def tell(observers: Sequence[Observer], progress: Progress) -> bool:
    """Call every observer, and say whether one asks to stop."""
    answers = [observer(progress) for observer in observers]
    return any(isinstance(answer, bool | np.bool_) and answer for answer in answers)


@dataclass
class _Point:
    """Parameters, with all that is known about them at one step and stage."""

    params: Tensor
    loss: float
    gradient: Tensor
    value: float = math.nan
    settled: bool = False
    metrics: dict[str, float] = field(default_factory=dict)


@dataclass
class Record:
    """The loop's memory, in tensors and numbers."""

    step: int = 0
    stage: int = 0
    seconds: float = 0.0
    scale: float = 1.0
    best_weights: Tensor = field(default_factory=lambda: torch.empty(0))
    best_value: float = math.nan
    best_rank: float = math.inf
    bound: float | None = None
    marked_loss: float = math.inf  # from which progress is measured
    idle_steps: int = 0


class Loop:
    """Descends a batch's loss, or `source`'s mean of it under noise, and keeps the best point."""

    def __init__(self, batch: Batch, source: Source, params: Tensor) -> None:
        self.record = Record()
        self.message = ""
        self._batch, self._source, self._train = batch, source, batch.train
        self._objective, self._encoding = batch.objective, batch.encoding
        self._noisy = batch.smoothing.radius > 0
        self._optimizer = make_optimizer(params, batch.train)
        self._point = self._trial = _Point(params, math.nan, params)
        self._failure: DivergenceError | None = None  # of the last trial
        self._resumed = False

    def run(self, observers: Sequence[Observer]) -> str:
        """Go on to a stop, and name it: converged, gap, steps, time, stopped or diverged."""
        self._clock = time.perf_counter() - self.record.seconds
        if not self._resumed:
            self._begin()
        stopped = not self._resumed and self._notify(observers)
        try:
            while not (reason := self._reason(stopped)):
                self._advance()
                stopped = self._notify(observers)
        except DivergenceError as error:
            self.message = f"At step {self.record.step}, {error}"
            return "diverged"
        return reason

    def offer(self, weights: Tensor, value: float, rank: float | None = None) -> None:
        """Keep this network if it is the best so far. The rank is the value unless given."""
        rank = (-value if self._objective.maximize else value) if rank is None else rank
        if rank < self.record.best_rank and math.isfinite(value):
            self.record.best_weights, self.record.best_value = weights.detach(), value
            self.record.best_rank = rank

    def tighten(self, bound: float | None) -> None:
        """Keep this bound if it is the tightest so far."""
        self.record.bound = tightest([self.record.bound, bound], self._objective.maximize)

    def state_dict(self) -> dict[str, Any]:
        """All that a resumed run needs to take the same steps."""
        parts = {
            "optimizer": self._optimizer.state_dict(),
            "objective": self._objective.state_dict(),
        }
        return copy.deepcopy({"record": vars(self.record), "point": vars(self._point), **parts})

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from a checkpoint."""
        device = self._point.params.device

        def placed(values: Mapping[str, Any]) -> dict[str, Any]:
            return {k: v.to(device) if isinstance(v, Tensor) else v for k, v in values.items()}

        self.record, self._point = (
            Record(**placed(state["record"])),
            _Point(**placed(state["point"])),
        )
        self._optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))
        self._objective.load_state_dict(state["objective"])
        self._resumed = True

    def _begin(self) -> None:
        try:
            point = self._visit(self._point.params)
        except DivergenceError as error:
            raise DivergenceError(f"At the starting network, {error}") from None
        if not self._objective.scale_free:
            reach = float(point.gradient.norm() * point.params.norm())
            self.record.scale = max(abs(point.loss), reach) or 1.0
        self._point = point

    def _reason(self, stopped: bool) -> str | None:
        record, train = self.record, self._train
        gap = relative_gap(record.best_value, record.bound)
        if gap is not None and gap < train.gap and not train.sparsity:
            return "gap"
        if self._stalled() and record.stage + 1 >= self._objective.stages:
            return "converged"
        if record.step >= train.steps:
            return "steps"
        if train.max_seconds and record.seconds >= train.max_seconds:
            return "time"
        return "stopped" if stopped else None

    def _stalled(self) -> bool:
        return not self._noisy and self.record.idle_steps >= (self._train.patience or 1)

    def _advance(self) -> None:
        self._choose_stage()
        self._recentre()
        record, point = self.record, self._point
        params = self._optimizer.step(point.params, *self._scaled(point), self._measure)
        record.step += 1
        if params is None and self._failure:
            raise self._failure  # even the shortest step fails
        if params is None and not self._noisy:
            record.idle_steps = self._train.patience or 1
            return
        if params is self._trial.params and not self._noisy:
            self._point = self._trial  # a line search has been here, and is blind to the scale of P
        else:
            params = point.params if params is None else params
            self._point = self._visit(
                self._encoding.renormalized(params) if self._train.renormalize else params
            )
        loss = self._point.loss / record.scale
        gain = record.marked_loss - loss
        # A loss that jitters has not converged if the learning rate is still to fall.
        decaying = not self._train.line_search and self._train.schedule != "constant"
        if (abs(gain) if decaying else gain) > self._train.tolerance or not self._train.tolerance:
            record.marked_loss, record.idle_steps = loss, 0
        else:
            record.idle_steps += 1

    def _choose_stage(self) -> None:
        """Go on when a stage is solved. Fixed steps never solve one, so they keep a timetable."""
        record, stages = self.record, self._objective.stages
        stage = record.stage + (self._stalled() or (self._point.settled and not self._noisy))
        if self._noisy or not self._train.line_search:
            stage = max(stage, record.step * stages // self._train.steps)
        if record.stage < stage < stages:
            record.stage, record.marked_loss, record.idle_steps = stage, math.inf, 0
            if self._train.sparsity:
                record.best_rank = math.inf
            self._point = self._visit(self._point.params)

    def _recentre(self) -> None:
        if not (self._train.line_search and self._train.renormalize):
            return
        if (params := self._encoding.recentred(self._point.params)) is not None:
            self._optimizer = make_optimizer(params, self._train)  # its history is of the old ones
            self._point = self._visit(params)

    def _scaled(self, point: _Point) -> tuple[float, Tensor]:
        scale = self.record.scale
        return (
            (point.loss, point.gradient)
            if scale == 1
            else (point.loss / scale, point.gradient / scale)
        )

    def _measure(self, params: Tensor) -> tuple[float, Tensor]:
        """A line search's trial. A failure there means only that the step was too long."""
        try:
            self._trial = self._smoothed(params) if self._noisy else self._visit(params)
        except DivergenceError as error:
            self._failure = error
            return math.inf, torch.zeros_like(params)
        self._failure = None
        return self._scaled(self._trial)

    def _smoothed(self, params: Tensor) -> _Point:
        return _finite(_Point(params, *self._source(params, self.record.step, self.record.stage)))

    def _visit(self, params: Tensor) -> _Point:
        network, found, loss, gradient = self._batch.exact(
            params, self.record.step, self.record.stage, not self._noisy
        )
        value = float(found.value.detach())
        # A penalty is there to trade some of the objective away, so it takes part in the ranking.
        self.offer(network.weights, value, loss if self._train.sparsity else None)
        self.tighten(found.bound)
        point = (
            self._smoothed(params) if gradient is None else _finite(_Point(params, loss, gradient))
        )
        return replace(point, value=value, settled=bool(found.settled), metrics=dict(found.metrics))

    def _notify(self, observers: Sequence[Observer]) -> bool:
        record, point = self.record, self._point
        record.seconds = time.perf_counter() - self._clock
        if not observers:
            return False
        metrics = dict(point.metrics)
        if self._optimizer.lr is not None:
            metrics["lr"] = self._optimizer.lr
        if self._noisy:
            metrics["radius"] = self._batch.smoothing.radius_at(record.step, self._train.steps)
        progress = Progress(
            step=record.step,
            steps=self._train.steps,
            seconds=record.seconds,
            loss=point.loss,
            value=point.value,
            best_value=record.best_value,
            bound=record.bound,
            metrics=metrics,
            network=lambda: self._encoding.network(point.params),
            best_network=partial(self._encoding.exact, record.best_weights),
            state=self.state_dict,
        )
        return tell(observers, progress)


def _finite(point: _Point) -> _Point:
    if not math.isfinite(point.loss + float(point.gradient.sum())):
        what = "its gradient is not finite" if math.isfinite(point.loss) else f"is {point.loss}"
        raise DivergenceError(
            f"the loss {'is finite but ' * math.isfinite(point.loss)}{what}. Lower train.lr or "
            "smoothing.radius, or guard the loss's logarithms, roots and divisions."
        )
    return point
