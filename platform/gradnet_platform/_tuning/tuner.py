"""A campaign's executor: Ray Tune's `Tuner`.

Tune's own state is pickles on storage that every node must see. It is thrown away here: a
campaign resumes from the driver's JSON, and no trial writes a file.
"""

import logging
import pickle
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ray import tune

from gradnet_core import GradNetError
from gradnet_platform._cluster.connection import environment
from gradnet_platform._cluster.faults import MAX_LOSSES, Faults
from gradnet_platform._tuning.relay import Server
from gradnet_platform._tuning.search import EarlyStopping, Search, param_space
from gradnet_platform._tuning.trainable import TrialActor
from gradnet_platform._tuning.trial_store import TrialStore
from gradnet_platform._tuning.trials import ENDED

_START_SECONDS = 30.0  # for an actor that has room to come up
_SETTINGS = {
    "RAY_AIR_NEW_OUTPUT": "0",  # which prints a banner, however quiet it is told to be
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
    "TUNE_RESULT_BUFFER_LENGTH": "1",
}


def run_trials(trials: TrialStore, faults: Faults) -> None:
    """Return when the search is over, or a stop has been asked for."""
    campaign, plan = trials.campaign, None
    while plan is not faults.plan and not trials.stopping():  # again, if the cluster has shrunk
        plan = faults.plan
        with (
            tempfile.TemporaryDirectory(prefix="gradnet-tune-") as scratch,
            closing(Server(trials)) as server,
            environment(_SETTINGS),
            _quiet(),
        ):
            watch = _Watch(trials, faults, server)
            tune.Tuner(
                TrialActor.bound_to(server.name, plan),
                param_space=param_space(campaign),
                tune_config=tune.TuneConfig(
                    metric="value",
                    mode="max" if trials.maximize else "min",
                    search_alg=Search(trials),
                    scheduler=EarlyStopping(trials) if campaign.stops_early else None,
                    num_samples=-1,
                    max_concurrent_trials=plan.groups,
                    reuse_actors=True,
                    trial_dirname_creator=lambda trial: trial.trial_id,
                ),
                run_config=tune.RunConfig(
                    storage_path=scratch,
                    callbacks=[watch],
                    stop=watch,
                    failure_config=tune.FailureConfig(max_failures=MAX_LOSSES - 1),
                    checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                    verbose=0,
                ),
            ).fit()
        if server.fault:
            raise server.fault
    for ticket in list(trials.running):  # Tune does not wait long for a stopped trial's network
        trials.release(ticket)


class _Watch(tune.Callback, tune.Stopper):
    """Counts lost workers, and ends the Tuner on a stop, a fault of the driver, or lack of room."""

    def __init__(self, trials: TrialStore, faults: Faults, server: Server) -> None:
        self._trials, self._faults, self._server, self._plan = trials, faults, server, faults.plan
        self._running, self._since = False, time.monotonic()

    __reduce__ = TrialStore.__reduce__

    def __call__(self, trial_id: str, result: Any) -> bool:
        return False

    def stop_all(self) -> bool:
        stopped = self._trials.stopping() and not self._running  # each saves a checkpoint first
        return stopped or self._server.fault is not None or self._faults.plan is not self._plan

    def on_step_end(self, iteration: int, trials: Any, **info: Any) -> None:
        self._running = any(trial.status == trial.RUNNING for trial in reversed(trials))
        self._since = time.monotonic() if self._running else self._since
        if not self._running:
            with self._faults_kept():
                self._faults.shrink(time.monotonic() - self._since, _START_SECONDS)

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        store, ours = self._trials, self._trials.known[trial.trial_id]
        with store.lock, self._faults_kept():
            work = f"Trial {ours.number}" if store.since else None
            file = trial.pickled_error_file  # `get_error` looks where it is only copied later
            error = pickle.loads(Path(file).read_bytes()) if file else RuntimeError("Ray ended it.")
            reason = self._faults.lost(work, error)
            if reason and ours.status not in ENDED:
                store.end(ours, "failed", reason)

    on_trial_recover = on_trial_error

    @contextmanager
    def _faults_kept(self) -> Iterator[None]:
        """Tune would take a fault of ours for a trial's."""
        try:
            yield
        except (GradNetError, OSError) as error:
            self._server.fault = self._server.fault or error


@contextmanager
def _quiet() -> Iterator[None]:
    """Tune's log would repeat, with tracebacks, what the display says in a line."""
    names = ("ray", "ray.tune", "ray.air", "ray.train", "optuna")
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(ray|optuna|gradnet_platform\._tuning)\b")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
