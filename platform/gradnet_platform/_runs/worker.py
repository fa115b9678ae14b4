"""The worker that runs attempts on Ray, for a run's pool or inside a trial of Tune's.

It holds nothing that matters: tasks and checkpoints come by value, and events go back. Torch is
imported late, so that the actors of a group all load it at the same time.
"""

import os
import pickle
import queue
import threading
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from gradnet_platform._cluster.connection import USER_HOME
from gradnet_platform._cluster.plan import on_device
from gradnet_platform._notes import noting
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.events import Event, Outcome, Paused

_POLL_SECONDS = 0.25
_EXIT_SECONDS = 10.0


def actor_in(room: Any, rank: int, kind: type, *arguments: Any) -> Any:
    """A new actor that takes this bundle of a placement group."""
    actor: Any = ray.remote(kind)
    bundle = room.bundle_specs[rank]
    return actor.options(
        num_cpus=bundle.get("CPU", 0),
        num_gpus=bundle.get("GPU", 0),
        scheduling_strategy=PlacementGroupSchedulingStrategy(room, rank, True),
    ).remote(*arguments)


class Shard:
    """One rank of a shard group. The group is the placement group, with a rank for each bundle."""

    def __init__(self, rank: int) -> None:
        if USER_HOME in os.environ:  # an embedded Ray has a home of its own, not the user's
            os.environ["HOME"] = os.environ[USER_HOME]
        room: Any = ray.util.get_current_placement_group()
        assert room
        self._room, self._rank, self._bundles = room, rank, room.bundle_specs
        self._cpus = self._bundles[rank].get("CPU", 1)
        self._host, self._gpus = ray.util.get_node_ip_address(), ray.get_gpu_ids()
        self._pickled = b""
        self._group: Any = None

    def load(self, pickled: bytes) -> str:
        """Take a task, and say where it will run. As bytes, its arrays do not arrive read-only."""
        from gradnet_core._internal import warm_up

        where = ", ".join([self._host, f"pid {os.getpid()}", *(f"Ray GPU {g}" for g in self._gpus)])
        if pickled != self._pickled:
            self._task: Task = on_device(
                pickle.loads(pickled), bool(self._gpus), f"the worker ({where})"
            )
            self._pickled = pickled
            with suppress(Exception):  # the attempt will meet it again, and report it
                warm_up(self._task.objective, self._task.train)
        return f"{self._task.train.device} ({where})"

    def follow(self, host: str, port: int) -> set[str]:
        """Help rank 0 until its attempt ends, and return the notes that arose here."""
        from gradnet_platform._cluster.shards import join_store
        from gradnet_platform._runs.attempt import threads

        notes: set[str] = set()
        with threads(self._cpus), noting(notes.add):
            (self._group or self._join(join_store(host, port))).follow(self._task)
        return notes

    def _join(self, store: Any) -> Any:
        from gradnet_platform._cluster.shards import ShardGroup

        whole = all(bundle.get("GPU") == 1 for bundle in self._bundles)  # NCCL shares no card
        nccl = whole and self._task.train.device.startswith("cuda")
        self._group = ShardGroup(store, self._rank, len(self._bundles), self._host, nccl)
        return self._group


class Worker(Shard):
    """Rank 0, which starts the others. An attempt runs in a thread, while its owner polls."""

    def __init__(self) -> None:
        super().__init__(0)
        self.busy = self._paused = self._stop = False
        self._followers = [actor_in(self._room, r, Shard, r) for r in range(1, len(self._bundles))]
        self._following: list[Any] = []
        self._store: Any = None
        self._events: queue.SimpleQueue[Event | Exception] = queue.SimpleQueue()
        self._go = threading.Semaphore(0)

    def start(
        self, task: bytes, restart: int, checkpoint: bytes | None, pauses: Sequence[int] = ()
    ) -> list[Event]:
        """Begin an attempt, and poll it."""
        self.busy, self._stop = True, False
        arguments = (task, restart, checkpoint, pauses)
        threading.Thread(target=self._run, args=arguments, daemon=True).start()
        return self.poll(False)

    def poll(self, stop: bool) -> list[Event]:
        """The events so far, after a short wait for the first. A paused attempt goes on, or stops.

        It raises if the group is broken, and the worker is then of no more use.
        """
        self._stop |= stop
        if self._paused:
            self._go.release()
        events: list[Event] = []
        try:
            with suppress(queue.Empty):
                while self.busy:
                    event = self._events.get(timeout=0 if events else _POLL_SECONDS)
                    if isinstance(event, Exception):
                        raise event
                    events.append(event)
                    self.busy = not isinstance(event, Outcome)
            # Under NCCL the thread would wait for ever for a rank that has died.
            if (calls := self._following) and self.busy:
                ray.get(ray.wait(calls, num_returns=len(calls), timeout=0)[0])
        except Exception:
            # Nor could Python exit around that thread, and the card would stay taken.
            timer = threading.Timer(_EXIT_SECONDS, os._exit, [1])
            timer.daemon = True
            timer.start()
            raise
        self._paused = bool(events) and isinstance(events[-1], Paused)
        return events

    def _emit(self, event: Event) -> None:
        self._events.put(event)
        if isinstance(event, Paused):
            self._go.acquire()

    def _run(self, task: bytes, restart: int, *rest: Any) -> None:
        try:
            loading = [follower.load.remote(task) for follower in self._followers]
            devices = [self.load(task), *ray.get(loading)]

            from gradnet_platform._runs.attempt import run_attempt

            with self._leading() if self._followers else nullcontext() as shard:
                options = {"cpus": self._cpus, "shard": shard}
                outcome = run_attempt(
                    self._task, restart, self._emit, lambda: self._stop, *rest, **options
                )
            theirs = set().union(*ray.get(self._following)) - set(outcome.notes)
            self._emit(replace(outcome, devices=devices, notes=[*outcome.notes, *sorted(theirs)]))
        except Exception as error:
            self._events.put(error)

    def _leading(self) -> Any:
        from gradnet_platform._cluster.shards import open_store

        self._store = store = self._store or open_store(self._host)
        self._following = [f.follow.remote(self._host, store.port) for f in self._followers]
        return (self._group or self._join(store)).leading(self._task)
