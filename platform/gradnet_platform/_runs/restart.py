"""One restart, wherever it runs: the training loop with the observers that report on it."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from gradnet_core import Progress
from gradnet_core._internal import Observer, Shard, find_device, solve, warm_up
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.checkpoints import pack, unpack
from gradnet_platform._runs.events import Emit, Outcome, Point, Saved, Steps

_REPORT_SECONDS = 0.25
_SAVING_SHARE = 0.02  # of a run's time, at most, however large its checkpoints are
_SNAPSHOT_EDGES = 50_000


class PeerLost(Exception):
    """Another shard stopped answering. That is no fault of the restart, which can be run again."""


class Reporter:
    """The observer that keeps a restart's curve and snapshots, and emits them with checkpoints."""

    def __init__(
        self,
        task: Task,
        restart: int,
        emit: Emit,
        stopping: Callable[[], bool],
        saved: dict[str, Any],
    ) -> None:
        self.curve: list[Point] = saved.get("curve", [])
        self.snapshots: list[tuple[int, torch.Tensor]] = saved.get("snapshots", [])
        self._restart, self._emit, self._stopping, self._output = (
            restart,
            emit,
            stopping,
            task.output,
        )
        drawn = task.output.pictures and len(task.space.graph.weights) <= _SNAPSHOT_EDGES
        self._most_snapshots = 64 if task.output.animation else 16 if drawn else 0
        self.progress: Progress | None = None
        self._reported = 0
        self._latest: Point | None = None
        self._next_report = 0.0
        self._next_save = time.monotonic() + task.output.checkpoint_seconds

    def __call__(self, progress: Progress) -> bool:
        self.progress = progress
        self._note(progress)
        stop, now = self._stopping(), time.monotonic()
        if now >= self._next_report:
            self._report()
            self._next_report = now + _REPORT_SECONDS
        if stop or now >= self._next_save:
            self._emit(
                Saved(
                    self._restart,
                    pack(state=progress.state(), curve=self.curve, snapshots=self.snapshots),
                )
            )
            cost = time.monotonic() - now
            self._next_save = now + (
                self._output.checkpoint_seconds
                and max(self._output.checkpoint_seconds, cost / _SAVING_SHARE)
            )
        return stop

    def close(self) -> None:
        """Report the rest of the curve, which always ends at the last step."""
        if self._latest and self.curve[-1:] != [self._latest]:
            self.curve.append(self._latest)
        self._report()

    def _note(self, progress: Progress) -> None:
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
            self._emit(Steps(self._restart, points))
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


def run_restart(
    task: Task,
    restart: int,
    emit: Emit,
    stopping: Callable[[], bool],
    checkpoint: bytes | None = None,
    *,
    cpus: float = 1,
    observers: Sequence[Observer] = (),
    shard: Shard | None = None,
) -> Outcome:
    """Run one restart to its end. A failure of its own is an outcome, not an exception."""
    task = task.for_restart(restart)
    saved = unpack(checkpoint) if checkpoint else {}
    reporter = Reporter(task, restart, emit, stopping, saved)
    try:
        warm_up(task.objective, task.train)  # first, so that the limit covers what it loads
        with threads(cpus):
            result = solve(
                task.space,
                task.objective,
                task.train,
                task.smoothing,
                start=task.start,
                observers=[reporter, *observers],
                resume=saved.get("state"),
                shard=shard,
            )
    except PeerLost:
        raise
    except Exception as error:
        return _salvaged(Outcome(restart, task.train.seed, "failed", task.explain(error)), reporter)
    finally:
        reporter.close()
    copied = ("stop", "value", "initial_value", "bound", "steps", "seconds", "spent", "unspent")
    return Outcome(
        restart,
        task.train.seed,
        {"stopped": "interrupted", "diverged": "failed"}.get(result.stop, "finished"),
        result.message,
        **{name: getattr(result, name) for name in copied},
        metrics={name: float(value) for name, value in result.metrics.items()},
        devices=[str(find_device(task.train.device))],
        weights=result.network.weights.detach().cpu().numpy(),
        curve=reporter.curve,
        snapshots=[(step, weights.numpy()) for step, weights in reporter.snapshots],
    )


def _salvaged(failure: Outcome, reporter: Reporter) -> Outcome:
    """A failure with the best network that the restart had reached before it."""
    if (progress := reporter.progress) is None or not math.isfinite(progress.best_value):
        return failure
    return replace(
        failure,
        value=progress.best_value,
        initial_value=reporter.curve[0]["value"],
        bound=progress.bound,
        steps=progress.step,
        seconds=progress.seconds,
        weights=progress.best_network().weights.cpu().numpy(),
        curve=reporter.curve,
    )
