"""The `tune.Trainable` of a campaign and of a user's own Tuner: a worker, tied to the driver."""

from typing import Any, ClassVar

from ray import tune

from gradnet_platform._cluster.plan import Plan
from gradnet_platform._runs.worker import Worker
from gradnet_platform._tuning.relay import Client


class TrialActor(tune.Trainable):
    """One `step` is the work up to the next rung, where the attempt waits for the scheduler."""

    server: ClassVar[str]
    plan: ClassVar[Plan]

    @classmethod
    def bound_to(cls, server: str, plan: Plan) -> type[tune.Trainable]:
        """The class whose trials report to this server, and ask for a shard group of this plan."""
        return type("gradnet", (cls,), {"server": server, "plan": plan})

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        return tune.PlacementGroupFactory(cls.plan.bundles())

    def setup(self, config: dict[str, Any]) -> None:
        self._worker, self._driver = Worker(), Client(self.server)
        self._ticket: int | None = None
        self._stop = self._broken = False

    def step(self) -> dict[str, Any]:
        if self._ticket is None:
            self._ticket = self._driver("begin", self.trial_id, self.config)
        self._broken = True  # unless this returns
        while not (result := self._exchange()):
            pass
        self._broken = False
        return dict(result)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """Leave the trial. One that the scheduler has stopped hands over its best network."""
        if self._ticket is not None and not self._broken:
            while self._worker.busy:
                self._stop = True
                self._exchange()
            self._driver("release", self._ticket)
        self._ticket = None
        return True

    def cleanup(self) -> None:
        self.reset_config({})

    def _exchange(self) -> Any:
        worker, events = self._worker, []
        if worker.busy:
            events = worker.poll(self._stop)
        elif attempt := self._driver("next_attempt", self._ticket):
            events = worker.start(*attempt)
        self._stop, result = self._driver("record", self._ticket, events, worker.busy)
        return result
