"""Handing restarts to teams of actors, and handing them out again when a team is lost."""

import pickle
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import replace

import ray

from gradnet_core import GradNetError
from gradnet_platform._cluster.connection import cluster_nodes
from gradnet_platform._cluster.plan import Plan
from gradnet_platform._cluster.team import Team
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.events import Emit, Outcome

MAX_LOSSES = 4  # of its team, before a restart is taken to be the cause
_RECHECK_SECONDS = 3.0


class Pool:
    """Runs restarts on a connected cluster. The driver keeps the checkpoints."""

    def __init__(
        self,
        task: Task,
        plan: Plan,
        checkpoint: Callable[[int], bytes | None],
        emit: Emit,
        note: Callable[[str], None],
    ) -> None:
        self._task, self._plan = task, plan
        self._checkpoint, self._emit, self._note = checkpoint, emit, note
        self._sent = ray.put(pickle.dumps(task))
        self._teams: list[Team] = []
        self._waiting: deque[int] = deque()
        self._losses: Counter[int | None] = Counter()
        self._rechecked = time.monotonic()

    def run(self, restarts: Iterable[int], stopping: Callable[[], bool]) -> None:
        """Return when every restart has an outcome or, after a stop, when those under way have."""
        self._waiting.extend(restarts)
        count = min(self._plan.teams, len(self._waiting))
        self._teams = [
            Team(self._plan, self._plan.shards, self._sent, lane) for lane in range(count)
        ]
        try:
            while (self._waiting and not stopping()) or any(
                team.restart is not None for team in self._teams
            ):
                if awaited := [call for team in self._teams for call in team.awaited()]:
                    ray.wait(awaited, timeout=0.1)
                for team in list(self._teams):
                    self._tend(team, stopping())
                self._recheck()
        finally:
            for team in self._teams:
                team.close()

    def _tend(self, team: Team, stop: bool) -> None:
        try:
            events = team.advance(stop)
        except ray.exceptions.RayError as error:
            self._lose(team, error)
            return
        for event in events:
            self._emit(
                replace(event, lane=team.lane, devices=team.devices)
                if isinstance(event, Outcome)
                else event
            )
        if team.idle() and self._waiting and not stop:
            restart = self._waiting.popleft()
            team.start(restart, self._checkpoint(restart))

    def _lose(self, team: Team, error: Exception) -> None:
        restart, reason = team.restart, last_line(error)
        self._losses[restart] += 1
        if restart is None and self._losses[None] >= MAX_LOSSES * self._plan.teams:
            raise GradNetError(cannot_start(reason))
        if restart is not None and self._losses[restart] >= MAX_LOSSES:
            reason = died_too_often(reason)
            self._emit(
                Outcome(restart, self._task.for_restart(restart).train.seed, "failed", reason)
            )
        elif restart is not None:
            self._note(f"A worker was lost. Restart {restart} goes on from its checkpoint.")
            self._waiting.appendleft(restart)
        self._replace(team)

    def _replace(self, team: Team) -> None:
        team.close()
        self._teams.remove(team)
        self._teams.append(Team(self._plan, self._size_that_fits(), self._sent, team.lane))

    def _size_that_fits(self) -> int:
        """Fewer shards give the same answer, so a cluster that has shrunk is used as it is."""
        slots = cluster_nodes().slots(self._plan.cpus, self._plan.gpus)
        return min(self._plan.shards, slots) or self._plan.shards

    def _recheck(self) -> None:
        """When no team has room: make do with what is left after a loss, or give up in the end."""
        now = time.monotonic()
        if now < self._rechecked + _RECHECK_SECONDS:
            return
        self._rechecked = now
        if any(team.has_room() for team in self._teams):
            return
        if self._losses and self._size_that_fits() < self._teams[0].size:
            self._replace(self._teams[0])
        elif all(now > team.born + self._plan.wait for team in self._teams):
            raise GradNetError(no_room(self._plan))


def cannot_start(reason: str) -> str:
    """The message for workers that die before they have any work."""
    return (
        f"Ray's workers cannot start: {reason} Every node needs gradnet-platform; see "
        "`gradnet doctor`."
    )


def died_too_often(reason: str) -> str:
    """The message for work that takes down every worker that it is given to."""
    return f"Its worker died {MAX_LOSSES} times (out of memory?): {reason}"


def no_room(plan: Plan) -> str:
    """The message for workers that have waited in vain."""
    return (
        f"no room was found within {plan.wait:g} s for {plan.asked()}. The cluster has "
        f"{cluster_nodes()}, which may be in use. Raise resources.wait or ask for less, then "
        "--resume."
    )


def last_line(error: Exception) -> str:
    """What went wrong, without the traceback that Ray puts in its errors."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return lines[-1][:300] if lines else type(error).__name__
