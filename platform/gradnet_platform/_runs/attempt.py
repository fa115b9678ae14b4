"""One attempt, wherever it runs: the core's `solve`, with the observer that reports on it."""

import json
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from gradnet_core import Progress, Result
from gradnet_core._internal import Shard, find_device, solve, warm_up
from gradnet_platform._cluster.faults import PeerLost
from gradnet_platform._notes import noting
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.checkpoints import pack, unpack
from gradnet_platform._runs.events import Emit, Outcome, Paused, Point, Saved, Steps

_REPORT_SECONDS = 0.25
_SAVING_SHARE = 0.02  # of a run's time, at most, however large its checkpoints are
_SNAPSHOT_EDGES = 50_000
_STATUSES = {"stopped": "interrupted", "diverged": "failed", "infeasible": "infeasible"}
_COPIED = (
    *("stop", "value", "initial_value", "bound", "stderr", "steps", "seconds", "spent", "unspent"),
    *("stages", "constraints", "worst_cases"),
)


class Reporter:
    """The observer that keeps an attempt's curve, snapshots and notes, and emits its events."""

    def __init__(
        self,
        task: Task,
        emit: Emit,
        stopping: Callable[[], bool],
        saved: dict[str, Any],
        pauses: Sequence[int],
        batch: int,
    ) -> None:
        self.curve: list[Point] = saved.get("curve", [])
        self.snapshots: list[tuple[int, torch.Tensor]] = saved.get("snapshots", [])
        self.notes: list[str] = saved.get("notes", [])
        self.progress: Progress | None = None
        self._task, self._emit, self._stopping, self._pauses = task, emit, stopping, list(pauses)
        drawn = task.output.pictures and len(task.space.graph.weights) <= _SNAPSHOT_EDGES
        self._most_snapshots = 64 if task.output.animation else 16 if drawn else 0
        self._reported, self._batch = 0, batch
        self._latest: Point | None = None
        self._next_report = 0.0
        self._next_save = time.monotonic() + task.output.checkpoint_seconds

    def __call__(self, progress: Progress) -> bool:
        task, self.progress = self._task, progress
        self._add_point(progress)
        stop, now = self._stopping(), time.monotonic()
        by_time = progress.seconds / (task.train.max_seconds or math.inf)
        done = 100 * max(progress.step / max(progress.steps, 1), by_time)
        due = [percent for percent in self._pauses if percent <= done < 100]
        if due or now >= self._next_report:
            self._report()
            self._next_report = now + _REPORT_SECONDS * math.sqrt(self._batch)
        if due or stop or now >= self._next_save:
            kept = {"curve": self.curve, "snapshots": self.snapshots, "notes": self.notes}
            variables = dict(progress.best_network().variables) if task.space._variables else {}
            self._emit(Saved(pack(state=progress.state(), variables=variables, **kept)))
            every, cost = task.output.checkpoint_seconds, time.monotonic() - now
            self._next_save = now + (every and max(every, self._batch * cost / _SAVING_SHARE))
        while due and not stop:
            self._pauses.remove(percent := due.pop(0))
            then = progress.step * max(percent - 20, 0) / percent
            before = [point["best_value"] for point in self.curve if point["step"] <= then][-1]
            self._emit(Paused(percent, progress.step, progress.best_value, before))
            stop = self._stopping()
        return stop

    def note(self, text: str) -> None:
        """Pass a note on, once."""
        if text not in self.notes:
            self.notes.append(text)
            self._emit(text)

    def close(self) -> None:
        """Report the rest of the curve, which always ends at the last step."""
        if self._latest and self.curve[-1:] != [self._latest]:
            self.curve.append(self._latest)
        self._report()

    def _add_point(self, progress: Progress) -> None:
        step = progress.step
        if self._latest and self._latest["step"] == step:
            return  # a finishing search shows the last step again
        own = {
            "step": step,
            "time": time.time(),
            "loss": progress.loss,
            "value": progress.value,
            "best_value": progress.best_value,
        }
        bound = {} if progress.bound is None else {"bound": progress.bound}
        # A user's metric keeps out of the way of ours.
        others = {
            f"user/{k}" if k in (*own, "bound") else k: float(v)
            for k, v in progress.metrics.items()
        }
        self._latest = {**others, **own, **bound}
        if step % _stride(step, 256) == 0:
            self.curve.append(self._latest)
        if self._most_snapshots and step % (stride := _stride(step, self._most_snapshots)) == 0:
            self.snapshots = [kept for kept in self.snapshots if kept[0] % stride == 0]
            self.snapshots.append(
                (step, progress.network().weights.detach().to("cpu", torch.float32))
            )

    def _report(self) -> None:
        if points := self.curve[self._reported :]:
            self._emit(Steps(points))
            self._reported = len(self.curve)


def _stride(step: int, most: int) -> int:
    """The power of two that leaves at most `most` of the steps so far."""
    return 1 << (step // most).bit_length()


@contextmanager
def threads(cpus: float) -> Iterator[None]:
    """Fix the threads of torch and BLAS: their number changes the rounding, and so the answer."""
    before, count = torch.get_num_threads(), max(1, math.floor(cpus))
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def prepared(task: Task, cpus: float, note: Callable[[str], object]) -> Iterator[None]:
    """This process, ready to solve the task, with the core's notes going to `note`."""
    with noting(note):
        warm_up(task.objective, task.train)  # first, so that the limit covers what it loads
        with threads(cpus):
            yield


def run_attempt(
    task: Task,
    restart: int,
    emit: Emit = lambda event: None,
    stopping: Callable[[], bool] = lambda: False,
    checkpoint: bytes | None = None,
    pauses: Sequence[int] = (),
    *,
    cpus: float = 1,
    batch: int = 1,
    shard: Shard | None = None,
) -> Outcome:
    """Run one restart of a task to its end. A failure of its own is an outcome, not an exception.

    It emits `Paused` at each of `pauses`, in per cent of its steps or of its time limit. A
    `batch` of attempts in lockstep share the process, which their caller has `prepared`.
    """
    task = task.for_restart(restart)
    saved = unpack(checkpoint) if checkpoint else {}
    reporter = Reporter(task, emit, stopping, saved, pauses, batch)
    failure = Outcome(
        restart, task.train.seed, "failed", notes=reporter.notes, curve=reporter.curve
    )
    try:
        with prepared(task, cpus, reporter.note) if batch == 1 else nullcontext():
            result = solve(
                task.space,
                task.objective,
                task.train,
                task.smoothing,
                start=task.start,
                observers=[reporter],
                resume=saved.get("state"),
                shard=shard,
            )
    except PeerLost:
        raise
    except Exception as error:
        return _salvaged(replace(failure, reason=task.explain(error)), reporter.progress)
    finally:
        reporter.close()
    return replace(
        failure,
        **_found(result),
        devices=[str(find_device(task.train.device))],
        snapshots=[(step, weights.numpy()) for step, weights in reporter.snapshots],
    )


def _found(result: Result) -> dict[str, Any]:
    """A result as an outcome's fields, in the plain types that a checkpoint can hold."""
    copied = {name: getattr(result, name) for name in _COPIED}
    return {
        **json.loads(json.dumps(copied, default=lambda number: number.tolist())),
        "status": _STATUSES.get(result.stop, "finished"),
        "reason": result.message,
        "metrics": {name: float(value) for name, value in result.metrics.items()},
        "weights": result.network.weights.detach().cpu().numpy(),
        "edge_data": {name: np.asarray(column) for name, column in result.edge_data.items()},
        "node_data": {name: np.asarray(column) for name, column in result.node_data.items()},
    }


def _salvaged(failure: Outcome, progress: Progress | None) -> Outcome:
    """A failure with the best network that the attempt had reached before it."""
    if progress is None or not math.isfinite(progress.best_value):
        return failure
    best = progress.best_network()
    return replace(
        failure,
        value=progress.best_value,
        initial_value=failure.curve[0]["value"],
        bound=progress.bound,
        steps=progress.step,
        seconds=progress.seconds,
        weights=best.weights.cpu().numpy(),
        node_data={name: values.cpu().numpy() for name, values in best.variables.items()},
    )
