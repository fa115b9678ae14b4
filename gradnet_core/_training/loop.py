"""The training loop."""

import copy
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gradnet_core._composite.lagrangian import Composite
from gradnet_core._deadline import out_of_time
from gradnet_core._errors import DivergenceError
from gradnet_core._network import Network
from gradnet_core._training.averaging import average
from gradnet_core._training.escape import shaken
from gradnet_core._training.gap import WIDE_GAP, relative_gap, tightest
from gradnet_core._training.optimizers import make_optimizer
from gradnet_core._training.progress import Observer, Progress, tell
from gradnet_core._training.randomness import escape_draws
from gradnet_core._training.record import Record, joined
from gradnet_core._training.repair import repaired
from gradnet_core._training.sources import Batch

_SHAKES = (0.02, 0.1, 0.4)  # the sizes of the attempts to leave. Only a wide gap gets them all
_NARROW_GAP = 1e-3  # within which no attempt is made
_FEWEST_STEPS = 30  # that an attempt is given
_NOISE, _WORTHWHILE = 1e-9, 1e-5  # gains that keep an attempt going, and that earn another
_METRICS_EVERY = 10  # steps of a random loss, whose metrics take a draw of their own


@dataclass
class _Point:
    """Parameters, with all that is known about them at one step and stage."""

    params: Tensor
    loss: float
    gradient: Tensor
    value: float = math.nan
    settled: bool = False
    metrics: dict[str, float] = field(default_factory=dict)


class Loop:
    """Descends a batch's loss and keeps the best point. If `thorough`, it leaves stalls."""

    def __init__(self, batch: Batch, params: Tensor, thorough: bool = True) -> None:
        self.record = Record()
        self.message = ""
        self._batch, self._loss, self._train = batch, batch.loss, batch.train
        self._objective, self._encoding = batch.objective, batch.encoding
        self._sampled, self._thorough = batch.loss.sampled, thorough
        self._optimizer = make_optimizer(params, batch.train)
        self._point = self._trial = _Point(params, math.nan, params)
        self._failure: DivergenceError | None = None  # of the last trial
        self._resumed = False

    def run(self, observers: Sequence[Observer]) -> str:
        """Go on to a stop, and name it, as `Result.stop` does."""
        self._clock = time.perf_counter() - self.record.seconds
        if not self._resumed:
            self._begin()
        stopped = not self._resumed and self._notify(observers)
        try:
            while not (reason := self._reason(stopped)):
                self._escape() if self._finished() else self._advance()
                stopped = self._notify(observers)
            if self._objective._random and reason == "time":
                average(self._batch, self.record, self._point.params, self._feasible, last=True)
        except DivergenceError as error:
            self.message = f"At step {self.record.step}, {error}"
            return "diverged"
        return reason

    def offer(self, network: Network, value: float, violation: float) -> None:
        """Keep this network if it is the best so far."""
        self.record.offer(network, value, -value if self._objective.maximize else value, violation)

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
            Record(**{"best_violation": 0.0, **placed(state["record"])}),
            _Point(**placed(state["point"])),
        )
        self._optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))
        self._objective.load_state_dict(state["objective"])
        self._resumed = True
        if "best_violation" in state["record"]:
            return
        # The first release mapped parameters onto a budget in the max norm in another way.
        if (params := self._encoding.edges.migrated(self._point.params)) is not None:
            self._optimizer = make_optimizer(params, self._train)
            self._enter(self.record.stage, params)

    def _begin(self) -> None:
        try:
            params = self._feasible(self._point.params)[0]
            self._loss.prepare(params, 0, 0)
            self._point = self._visit(params)
        except DivergenceError as error:
            raise DivergenceError(f"At the starting network, {error}") from None
        self._rescale()

    def _rescale(self) -> None:
        if not self._objective.scale_free:
            reach = float(self._point.gradient.norm() * self._point.params.norm())
            self.record.scale = max(abs(self._point.loss), reach) or 1.0

    def _reason(self, stopped: bool) -> str | None:
        record, train = self.record, self._train
        if (gap := self._gap()) is not None and abs(gap) < train.gap and not train.sparsity:
            return "gap"
        if record.verdict:
            return record.verdict
        if record.step >= train.steps:
            return self._verdict() if record.escapes and not self._gained(_NOISE) else "steps"
        if out_of_time() or (train.max_seconds and record.seconds >= train.max_seconds):
            return "time"
        return "stopped" if stopped else None

    def _gap(self) -> float | None:
        record, maximize = self.record, self._objective.maximize
        if record.best_violation:
            return None
        size = None if self._objective.scale_free else record.scale
        return relative_gap(record.best_value, record.bound, size, maximize=maximize)

    def _stalled(self) -> bool:
        return not self._sampled and self.record.idle_steps >= (self._train.patience or 1)

    def _finished(self) -> bool:
        """Whether the last stage has stalled, or an attempt to leave has had its time in vain."""
        record = self.record
        in_vain = record.step >= record.give_up_at and not self._gained(_NOISE)
        return in_vain or (self._stalled() and record.stage + 1 >= self._objective.stages)

    def _gained(self, share: float) -> bool:
        record = self.record
        size = max(abs(record.best_rank), 0 if self._objective.scale_free else record.scale)
        return record.left_rank - record.best_rank > share * size

    def _verdict(self) -> str:
        wide = abs(self._gap() or 0) > WIDE_GAP and not self._train.sparsity
        return "stalled" if wide else "converged"

    def _escape(self) -> None:
        """Shake the best point and go on from there, unless that has been tried enough."""
        record, objective, train = self.record, self._objective, self._train
        best = self._encoding.design(record.best)
        if self._thorough and not record.escapes:
            network = best.network(self._encoding.space, record.best.device)
            record.bound = tightest([record.bound, objective.bound(network)], objective.maximize)
        record.escapes = 0 if self._gained(_WORTHWHILE) else record.escapes
        gap, wide = self._gap(), self._verdict() == "stalled" or record.best_violation > 0
        tries = len(_SHAKES) if wide else 0 if gap is not None and abs(gap) < _NARROW_GAP else 1
        if not self._thorough or record.escapes >= tries:
            record.verdict = self._verdict()
            return
        random = escape_draws(train.seed, record.step)
        size = _SHAKES[record.escapes]
        params = shaken(objective, self._encoding, best, record.stage, size, random)
        record.escapes, record.left_rank = record.escapes + 1, record.best_rank
        record.give_up_at = math.inf if wide else record.step + self._allowance()
        record.step += 1
        softer = train.line_search and record.bound is not None and not train.sparsity
        try:
            self._enter(objective.stages // 5 if softer else record.stage, params)
        except DivergenceError:
            record.verdict = self._verdict()
        if train.line_search:  # a steep loss may have fallen far below its size at the start
            self._optimizer = make_optimizer(params, train)
            self._rescale()

    def _allowance(self) -> int:
        return max(_FEWEST_STEPS, self._train.patience or 0, self.record.step // 2)

    def _advance(self) -> None:
        self._choose_stage()
        self._recentre()
        record, point = self.record, self._point
        params = self._optimizer.step(point.params, *self._scaled(point), self._measure)
        record.step += 1
        if params is None and self._failure:
            raise self._failure  # even the shortest step fails
        if params is None and not self._sampled:
            record.idle_steps = self._train.patience or 1
            return
        if params is self._trial.params and not self._sampled:
            self._point = self._trial  # a line search has been here, and is blind to the scale of P
        else:
            params = point.params if params is None else params
            self._point = self._visit(
                self._encoding.renormalized(params) if self._train.renormalize else params
            )
        if self._objective._random:
            average(self._batch, record, self._point.params, self._feasible)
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
        stage = record.stage + (self._stalled() or (self._point.settled and not self._sampled))
        if self._sampled or not self._train.line_search:
            stage = max(stage, record.step * stages // self._train.steps)
        if record.stage < stage < stages:
            if self._train.sparsity:
                record.best_rank = math.inf
            params = self._point.params
            if (nearby := self._feasible(params))[0] is not params and not self._objective._random:
                network = self._encoding.network(nearby[0])
                self.offer(network, float(self._objective.value(network).detach()), nearby[1])
            self._enter(stage, params)

    def _enter(self, stage: int, params: Tensor) -> None:
        record = self.record
        record.stage, record.marked_loss, record.idle_steps = stage, math.inf, 0
        self._loss.prepare(params, record.step, stage)
        self._point = self._visit(params)

    def _feasible(self, params: Tensor) -> tuple[Tensor, float]:
        """Parameters nearby that meet the limits, if they can be found, and their violation."""
        if isinstance(self._objective, Composite) and self._objective.limits:
            return repaired(self._objective, self._encoding, params, self.record.stage)
        return params, 0.0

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
            self._trial = self._smoothed(params) if self._sampled else self._visit(params)
        except DivergenceError as error:
            self._failure = error
            return math.inf, torch.zeros_like(params)
        self._failure = None
        return self._scaled(self._trial)

    def _smoothed(self, params: Tensor) -> _Point:
        return _finite(
            _Point(params, *self._batch.mean(params, self.record.step, self.record.stage))
        )

    def _visit(self, params: Tensor) -> _Point:
        record, objective = self.record, self._objective
        if objective._random and record.step % _METRICS_EVERY:
            return replace(self._smoothed(params), metrics=self._point.metrics)
        network, found, loss, gradient = self._loss.exact(
            params, record.step, record.stage, not self._sampled
        )
        value = float(found.value.detach())
        if objective._random:
            pass  # one draw says little: `average` chooses
        elif self._train.sparsity:  # a penalty is there to trade some of the objective away
            record.offer(network, value, loss, found.violation)
        else:
            self.offer(network, value, found.violation)
        record.bound = tightest([record.bound, found.bound], objective.maximize)
        point = (
            self._smoothed(params) if gradient is None else _finite(_Point(params, loss, gradient))
        )
        value = point.value if objective._random else value
        return replace(point, value=value, settled=bool(found.settled), metrics=dict(found.metrics))

    def _notify(self, observers: Sequence[Observer]) -> bool:
        record, point = self.record, self._point
        record.seconds = time.perf_counter() - self._clock
        if not observers:
            return False
        metrics = dict(point.metrics)
        if self._optimizer.lr is not None:
            metrics["lr"] = self._optimizer.lr
        if self._batch.smoothing.radius:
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
            best_network=partial(self._exact, record.best_weights, record.best_variables),
            state=self.state_dict,
        )
        return tell(observers, progress)

    def _exact(self, weights: Tensor, variables: Tensor) -> Network:
        flat = joined(weights, variables)
        return self._encoding.design(flat).network(self._encoding.space, flat.device)


def _finite(point: _Point) -> _Point:
    if not math.isfinite(point.loss + float(point.gradient.sum())):
        what = "its gradient is not finite" if math.isfinite(point.loss) else f"is {point.loss}"
        raise DivergenceError(
            f"the loss {'is finite but ' * math.isfinite(point.loss)}{what}. Lower train.lr or "
            "smoothing.radius, or guard the loss's logarithms, roots and divisions."
        )
    return point
