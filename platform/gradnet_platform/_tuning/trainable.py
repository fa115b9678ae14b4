"""A trial's actor. It is rank 0 of its team, and keeps its followers from trial to trial.

Tasks arrive through `tell`, and curves, checkpoints and networks leave in Tune's results. So it
needs no disk and no MLflow, and a trial that is halted still hands over its best network.
"""

import math
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import ray
from ray import tune
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from gradnet_platform._tuning.messages import Message, Order, Reached, Report, Word

if TYPE_CHECKING:
    from gradnet_core import Progress

_POLL_SECONDS = 0.25
_HALT_SECONDS = 30.0  # longer than Tune waits before it kills an actor


class Gate:
    """The observer that holds a run at each rung until the driver answers, and halts it if told."""

    def __init__(
        self, rungs: list[int], seconds: float | None, emit: Callable[[Reached], None]
    ) -> None:
        self._rungs, self._seconds, self._emit = list(rungs), seconds, emit
        self._words: queue.SimpleQueue[Word] = queue.SimpleQueue()
        self._halted = False
        self._bests: dict[int, float] = {}  # at the end of each fifth of the run

    def tell(self, word: Word) -> None:
        self._halted |= word is not Word.GO
        self._words.put(word)

    def __call__(self, progress: "Progress") -> bool:
        by_time = progress.seconds / self._seconds if self._seconds else 0
        done = 100 * max(progress.step / max(progress.steps, 1), by_time)
        self._bests[20 * math.ceil(done / 20)] = progress.best_value
        while self._rungs and self._rungs[0] <= done < 100 and not self._halted:
            rung = self._rungs.pop(0)
            self._emit(Reached(rung, progress.best_value, self._bests.get(rung - 20)))
            self._words.get()
        return self._halted


class TrialActor(tune.Trainable):
    """Tune calls `step` over and over, and the run goes on in a thread meanwhile."""

    def setup(self, config: dict[str, Any]) -> None:
        self._reports: queue.SimpleQueue[Report | Exception] = queue.SimpleQueue()
        self._gate = Gate([], None, self._reports.put)
        self._shape = config["team"]
        self._thread: threading.Thread | None = None
        self._worker: Any = None
        self._followers: list[Any] = []
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._greeted = self._closed = False
        return True

    def step(self) -> dict[str, Any]:
        """The reports so far. The first result has none, and gives the driver this actor."""
        if not self._greeted:
            self._greeted = True
            return {"mail": [ray.get_runtime_context().current_actor]}
        mail = []
        with suppress(queue.Empty):
            mail.append(self._reports.get(timeout=0 if self._closed else _POLL_SECONDS))
            while True:
                mail.append(self._reports.get_nowait())
        for report in mail:
            if isinstance(report, Exception):  # the team is broken, and Tune will make another
                raise report
        return {"mail": mail, "done": self._closed}

    def tell(self, message: Message) -> None:
        """Take a message from the driver."""
        if isinstance(message, Order):
            self._gate = Gate(message.rungs, message.seconds, self._reports.put)
            self._thread = threading.Thread(
                target=self._run, args=(message, self._gate), daemon=True
            )
            self._thread.start()
        else:
            self._closed |= message is Word.CLOSE
            self._gate.tell(message)

    def cleanup(self) -> None:
        self._gate.tell(Word.HALT)
        if self._thread:  # Python exits badly while a thread is inside torch
            self._thread.join(_HALT_SECONDS)
        for follower in self._followers:
            ray.kill(follower)

    def _run(self, order: Order, gate: Gate) -> None:
        try:
            if self._worker is None:
                self._form_team()
            loaded = [follower.load.remote(order.task) for follower in self._followers]
            self._worker.load(order.task)
            ray.get(loaded)
            following = [follower.follow.remote() for follower in self._followers]
            outcome = self._worker.lead(order.restart, order.checkpoint, self._reports.put, [gate])
            ray.get(following)
            self._reports.put(replace(outcome, devices=self._devices))
        except Exception as error:
            self._reports.put(error)

    def _form_team(self) -> None:
        """Followers take the bundles that the trial has reserved, so they never wait for room."""
        # Imported here, so that the actor answers the driver before it has loaded torch.
        from gradnet_platform._cluster.team import uses_nccl
        from gradnet_platform._cluster.worker import Worker

        size, cpus, gpus = (self._shape[name] for name in ("shards", "cpus", "gpus"))
        actor: Any = ray.remote(num_cpus=cpus, num_gpus=gpus)(Worker)
        self._followers = [
            actor.options(scheduling_strategy=self._bundle(rank)).remote(cpus)
            for rank in range(1, size)
        ]
        self._worker = Worker(cpus)
        others = ray.get([follower.describe.remote() for follower in self._followers])
        described = [self._worker.describe(), *others]
        self._devices = [line for _, line in described]
        if self._followers:
            place, nccl = self._worker.host_group(), uses_nccl(gpus, described)
            joined = [
                follower.join_group.remote(place, rank, size, nccl)
                for rank, follower in enumerate(self._followers, 1)
            ]
            self._worker.join_group(place, 0, size, nccl)
            ray.get(joined)

    def _bundle(self, rank: int) -> Any:
        room: Any = ray.util.get_current_placement_group()
        return PlacementGroupSchedulingStrategy(room, rank)
