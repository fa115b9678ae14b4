"""Ray Tune, set up to place and reuse the trials' actors as a `Director` asks.

Tune's own state is pickles on storage that every node must see. It is thrown away here: a
campaign resumes from the driver's JSON, and no trial writes a file.
"""

import logging
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ray import tune
from ray.tune.search import Searcher

from gradnet_platform._cluster.connection import environment
from gradnet_platform._cluster.plan import Plan
from gradnet_platform._cluster.pool import last_line
from gradnet_platform._tuning.director import Director
from gradnet_platform._tuning.trainable import TrialActor

_SETTINGS = {
    "RAY_AIR_NEW_OUTPUT": "0",  # which prints a banner, however quiet it is told to be
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_FORCE_TRIAL_CLEANUP_S": "2",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
    "TUNE_RESULT_BUFFER_LENGTH": "1",
}


def run_trials(director: Director, plan: Plan, stopping: Callable[[], bool]) -> None:
    """Return when the director is done, or a stop has been asked for."""
    link = _Link(director, stopping)
    team = {"shards": plan.shards, "cpus": plan.cpus, "gpus": plan.gpus}
    # One reservation for a whole team, so that two trials cannot each hold half of what both need.
    room = tune.PlacementGroupFactory([{"CPU": plan.cpus, "GPU": plan.gpus}] * plan.shards)
    settings = {**_SETTINGS, "TUNE_MAX_PENDING_TRIALS_PG": str(plan.teams)}
    with (
        tempfile.TemporaryDirectory(prefix="gradnet-tune-") as scratch,
        environment(settings),
        _quiet(),
    ):
        tune.Tuner(
            tune.with_resources(TrialActor, room),
            tune_config=tune.TuneConfig(
                search_alg=_Search(link, team),
                num_samples=-1,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                storage_path=scratch,
                callbacks=[_Listener(link)],
                stop=_Stopper(link),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                verbose=0,
            ),
        ).fit()
    if link.fault:
        raise link.fault


class _Link:
    """The director, as Tune's hooks reach it. Tune would take a fault of ours for a trial's."""

    def __init__(self, director: Director, stopping: Callable[[], bool]) -> None:
        self.director, self._stopping = director, stopping
        self.fault: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return object, ()  # Tune pickles its hooks, for a restore that never comes

    def halted(self) -> bool:
        return self.fault is not None or self._stopping()

    def call(self, method: Callable[..., Any], *args: Any) -> Any:
        try:
            return None if self.halted() else method(*args)
        except Exception as error:
            self.fault = error
            return None


class _Search(Searcher):
    def __init__(self, link: _Link, team: dict[str, float]) -> None:
        super().__init__()
        self._link, self._team = link, team

    def suggest(self, trial_id: str) -> Any:
        director = self._link.director
        if trial := self._link.call(director.issue, trial_id):
            return {"trial": trial.number, "team": self._team}
        return Searcher.FINISHED if self._link.call(director.done) is not False else None

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The listener hears of it, with the error."""

    def save(self, checkpoint_path: str) -> None:
        """The book has all there is."""


class _Listener(tune.Callback):
    def __init__(self, link: _Link) -> None:
        self._link = link

    def on_trial_result(
        self, iteration: int, trials: Any, trial: Any, result: Any, **info: Any
    ) -> None:
        # Taken out, since Tune keeps every trial's last result.
        self._link.call(self._link.director.hear, trial.trial_id, result.pop("mail"))

    def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self._link.call(
            self._link.director.release, trial.trial_id, lambda: last_line(trial.get_error())
        )

    on_trial_error = on_trial_complete


class _Stopper(tune.Stopper):
    def __init__(self, link: _Link) -> None:
        self._link = link

    def __call__(self, trial_id: str, result: Any) -> bool:
        return False

    def stop_all(self) -> bool:
        self._link.call(self._link.director.watch)
        return self._link.call(self._link.director.done) is not False


@contextmanager
def _quiet() -> Iterator[None]:
    """Tune's log would repeat, with tracebacks, what the director says in a line."""
    loggers = [logging.getLogger(name) for name in ("ray", "ray.tune", "ray.air", "ray.train")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
