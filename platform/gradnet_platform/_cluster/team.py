"""A group of actors that runs one restart at a time, seen from the driver."""

import time
from collections.abc import Generator
from contextlib import suppress
from typing import Any

import ray
from ray.util.placement_group import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from gradnet_platform._cluster.plan import Plan
from gradnet_platform._cluster.worker import Worker
from gradnet_platform._runs.events import Event, Outcome

_POLL_SECONDS = 0.25
_Actor: Any = ray.remote(Worker)


class Team:
    """Nothing here blocks: the driver waits on `awaited()` of all its teams, then calls `advance`.

    Attributes:
        ready: Whether the actors have the task and have formed their group.
        restart: The restart under way, if any.
    """

    def __init__(self, plan: Plan, size: int, task: Any, lane: int) -> None:
        self.size, self.lane, self.born = size, lane, time.monotonic()
        self.ready = False
        self.restart: int | None = None
        self.devices: list[str] = []
        # All or nothing, so that two runs cannot each hold half of what both need.
        self._room = placement_group([{"CPU": plan.cpus, "GPU": plan.gpus}] * size, "PACK")
        self._actors = [
            _Actor.options(
                max_concurrency=2,  # one thread runs the restart, and one answers polls
                num_cpus=plan.cpus,
                num_gpus=plan.gpus,
                scheduling_strategy=PlacementGroupSchedulingStrategy(self._room, rank),
            ).remote(plan.cpus)
            for rank in range(size)
        ]
        self._setup = self._set_up(plan, task)
        self._calls: list[Any] = next(self._setup)
        self._poll: Any = None

    def awaited(self) -> list[Any]:
        """The calls whose end would give `advance` something to do."""
        return [*self._unfinished(), *([self._poll] if self._poll else [])]

    def has_room(self) -> bool:
        """Whether Ray has set aside the CPUs and GPUs for the actors."""
        return bool(placement_group_table(self._room).get("state") == "CREATED")

    def idle(self) -> bool:
        """Whether it can take a restart."""
        return self.ready and self.restart is None and not self._calls

    def start(self, restart: int, checkpoint: bytes | None) -> None:
        """Begin a restart."""
        leader, *followers = self._actors
        self.restart = restart
        self._calls = [
            leader.run.remote(restart, checkpoint),
            *(f.follow.remote() for f in followers),
        ]
        self._poll = leader.poll.remote(False, _POLL_SECONDS)

    def advance(self, stop: bool) -> list[Event]:
        """Collect what has arrived. Raises Ray's error if an actor has died or failed."""
        if self._poll and ray.wait([self._poll], timeout=0)[0]:
            events: list[Event] = ray.get(self._poll)
            over = any(isinstance(event, Outcome) for event in events)
            self._poll = None if over else self._actors[0].poll.remote(stop, _POLL_SECONDS)
            if events:
                self.restart = None if over else self.restart
                return events
        unfinished = self._unfinished()
        answers = ray.get([call for call in self._calls if call not in unfinished])
        if self._calls and not unfinished:
            self._calls = [] if self.ready else self._setup.send(answers)
        return []

    def close(self) -> None:
        """End the actors and give their room back."""
        with suppress(ray.exceptions.RayError):
            for actor in self._actors:
                ray.kill(actor)
            remove_placement_group(self._room)

    def _unfinished(self) -> list[Any]:
        return (
            ray.wait(self._calls, num_returns=len(self._calls), timeout=0)[1] if self._calls else []
        )

    def _set_up(self, plan: Plan, task: Any) -> Generator[list[Any], list[Any], None]:
        """Yields calls, and is sent their answers."""
        described = yield [actor.describe.remote() for actor in self._actors]
        self.devices = [line for _, line in described]
        yield [actor.load.remote(task) for actor in self._actors]
        if self.size > 1:
            (place,) = yield [self._actors[0].host_group.remote()]
            nccl = uses_nccl(plan.gpus, described)
            yield [
                actor.join_group.remote(place, rank, self.size, nccl)
                for rank, actor in enumerate(self._actors)
            ]
        self.ready = True
        yield []


def uses_nccl(gpus: float, described: list[tuple[str, str]]) -> bool:
    """Whether each of these workers has a GPU of its own. NCCL refuses two ranks on one."""
    return gpus == 1 and all(device == "cuda" for device, _ in described)
