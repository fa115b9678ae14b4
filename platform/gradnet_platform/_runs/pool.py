"""A run's executor on Ray: it hands restarts to shard groups, and again when a group is lost."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import ray
from ray.util.placement_group import placement_group, placement_group_table, remove_placement_group

from gradnet_platform._cluster.faults import Faults
from gradnet_platform._cluster.plan import Plan
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.events import Event, Outcome
from gradnet_platform._runs.worker import Worker, actor_in


class _Lane:
    """A worker in the room of its group, its restart, and the one call to it that is under way."""

    def __init__(self, plan: Plan) -> None:
        self.room, self.born = placement_group(plan.bundles(), "PACK"), time.monotonic()
        self.worker = actor_in(self.room, 0, Worker)
        self.call = self.worker.poll.remote(False)  # which answers once the worker is up
        self.restart: int | None = None

    def close(self) -> None:
        with suppress(ray.exceptions.RayError):
            ray.kill(self.worker)
            remove_placement_group(self.room)


class Pool:
    """Runs restarts on a connected cluster. The driver keeps the checkpoints."""

    def __init__(
        self,
        task: Task,
        faults: Faults,
        checkpoint: Callable[[int], bytes | None],
        record: Callable[[int, Event], None],
    ) -> None:
        self._task, self._faults, self._checkpoint, self._record = task, faults, checkpoint, record
        self._sent = ray.put(pickle.dumps(task))
        self._lanes: list[_Lane] = []
        self._waiting: deque[int] = deque()

    def run(self, restarts: Iterable[int], stopping: Callable[[], bool]) -> None:
        """Return when every restart has an outcome or, after a stop, when those under way have."""
        self._waiting.extend(restarts)
        lanes, plan = self._lanes, self._faults.plan
        try:
            lanes.extend(_Lane(plan) for _ in range(min(plan.groups, len(self._waiting))))
            while (self._waiting and not stopping()) or any(x.restart is not None for x in lanes):
                calls = [lane.call for lane in lanes if lane.call]
                if calls and not ray.wait(calls, timeout=0.5)[0]:
                    self._check_room()
                for index in range(len(lanes)):
                    self._advance(index, stopping)
        finally:
            for lane in lanes:
                lane.close()

    def _advance(self, index: int, stopping: Callable[[], bool]) -> None:
        lane = self._lanes[index]
        if lane.call and not ray.wait([lane.call], timeout=0)[0]:
            return
        try:
            events = ray.get(lane.call) if lane.call else []
        except ray.exceptions.RayError as error:
            self._lose(index, error)
            return
        lane.call, restart = None, lane.restart
        for event in events:
            assert restart is not None
            if isinstance(event, Outcome):
                event, lane.restart = replace(event, lane=index), None
            self._record(restart, event)
        if lane.restart is not None:
            lane.call = lane.worker.poll.remote(stopping())
        elif self._waiting and not stopping():
            lane.restart = restart = self._waiting.popleft()
            lane.call = lane.worker.start.remote(self._sent, restart, self._checkpoint(restart))

    def _lose(self, index: int, error: Exception) -> None:
        if (restart := self._lanes[index].restart) is None:
            self._faults.lost(None, error)
        elif reason := self._faults.lost(f"Restart {restart}", error):
            seed = self._task.for_restart(restart).train.seed
            self._record(restart, Outcome(restart, seed, "failed", reason))
        else:
            self._waiting.appendleft(restart)
        self._replace(index)

    def _replace(self, index: int) -> None:
        self._lanes[index].close()
        self._lanes[index] = _Lane(self._faults.plan)

    def _check_room(self) -> None:
        if all(placement_group_table(x.room).get("state") != "CREATED" for x in self._lanes):
            waited = time.monotonic() - max(lane.born for lane in self._lanes)
            if self._faults.shrink(waited):
                self._replace(0)
