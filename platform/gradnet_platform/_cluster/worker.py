"""The Ray actor: it keeps a task, and runs or helps with one restart after another."""

import os
import pickle
import queue
import threading
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace

import ray
import torch
import torch.distributed as dist

from gradnet_core._internal import Observer, warm_up
from gradnet_platform._cluster.connection import USER_HOME
from gradnet_platform._cluster.shards import Group, open_store
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.events import Emit, Event, Outcome
from gradnet_platform._runs.restart import run_restart, threads


class Worker:
    """Rank 0 of a team runs a restart, while the driver polls it for events; the others follow."""

    def __init__(self, cpus: float) -> None:
        if (
            USER_HOME in os.environ
        ):  # an embedded Ray has a home of its own, which is not the user's
            os.environ["HOME"] = os.environ[USER_HOME]
        self._cpus = cpus
        self._host = ray.util.get_node_ip_address()
        self._gpus = ray.get_gpu_ids()
        # Ray may grant a GPU that torch cannot use, and torch may see one that Ray did not grant.
        self._device = "cuda" if self._gpus and torch.cuda.is_available() else "cpu"
        self._group: Group | None = None
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._stop = threading.Event()

    def describe(self) -> tuple[str, str]:
        """The device that this worker computes on, and a line that says where it is."""
        granted = "".join(f", Ray GPU {gpu}" for gpu in self._gpus)
        return self._device, f"{self._device} ({self._host}, pid {os.getpid()}{granted})"

    def load(self, pickled: bytes) -> None:
        """Take a task. It comes as bytes, since Ray would hand over read-only arrays."""
        task: Task = pickle.loads(pickled)
        device = self._device if task.train.device == "auto" else task.train.device
        self._task = replace(task, train=task.train.model_copy(update={"device": device}))
        warm_up(task.objective, task.train)

    def host_group(self) -> tuple[str, int]:
        """On rank 0: open the group's meeting place, and say where it is."""
        self._store = open_store(self._host)
        return self._host, self._store.port

    def join_group(self, place: tuple[str, int], rank: int, size: int, nccl: bool) -> None:
        """Returns when every rank has joined."""
        store = self._store if rank == 0 else dist.TCPStore(*place)
        self._group = Group(store, rank, size, self._host, nccl)

    def lead(
        self, restart: int, checkpoint: bytes | None, emit: Emit, observers: Sequence[Observer] = ()
    ) -> Outcome:
        """On rank 0: run a restart."""
        with self._group.leading(self._task) if self._group else nullcontext() as shard:
            return run_restart(
                self._task,
                restart,
                emit,
                self._stop.is_set,
                checkpoint,
                cpus=self._cpus,
                observers=observers,
                shard=shard,
            )

    def run(self, restart: int, checkpoint: bytes | None) -> None:
        """`lead`, with the events and the outcome kept for `poll`."""
        self._events.put(self.lead(restart, checkpoint, self._events.put))

    def follow(self) -> None:
        """On the other ranks: help until the restart ends."""
        assert self._group
        with threads(self._cpus):
            self._group.follow(self._task)

    def poll(self, stop: bool, seconds: float) -> list[Event]:
        """The events so far, waiting this long for the first. `stop` asks the restart to end."""
        if stop:
            self._stop.set()
        events = []
        with suppress(queue.Empty):
            events.append(self._events.get(timeout=seconds))
            while True:
                events.append(self._events.get_nowait())
        return events
