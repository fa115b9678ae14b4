"""`trainable`: our problems in a Tuner of the user's own, with any searcher and scheduler."""

import json
import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import ray
from ray import tune

from gradnet_core import GradNetError, InputError
from gradnet_platform._cluster.connection import cluster_nodes, local_nodes
from gradnet_platform._cluster.plan import make_plan
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._runs.events import Display, Outcome
from gradnet_platform._runs.folder import Folder
from gradnet_platform._runs.results import ranked, write_network
from gradnet_platform._runs.store import Store
from gradnet_platform._tracking.delivery import JOURNAL, Delivery
from gradnet_platform._tracking.journal import PARENT
from gradnet_platform._tuning.campaign import (
    MAX_TRIALS,
    Campaign,
    CampaignKeys,
    Params,
    dotted,
    within,
)
from gradnet_platform._tuning.relay import Server
from gradnet_platform._tuning.report import best_trial
from gradnet_platform._tuning.rungs import Rungs
from gradnet_platform._tuning.tasks import Tasks, why_ignored
from gradnet_platform._tuning.trainable import TrialActor
from gradnet_platform._tuning.trial_store import TrialStore
from gradnet_platform._tuning.trials import ENDED, Trial

_TENTHS = Rungs(tuple(range(10, 100, 10)), fair=False)
_DELIVERY_SECONDS = 25.0  # Tune waits 30 for its actors to end
_MUTABLE = ("lr", "clip", "optimizer_options", "steps", "seed", "init", "init_mix", "init_scale")


def trainable(
    problem: str | PathLike[str] | Mapping[str, Any], changes: Mapping[str, Any] | None = None
) -> type[tune.Trainable]:
    """A problem as a trainable for `ray.tune.Tuner`. A trial's `config` holds dotted keys of it.

    A trial reports its best `value` so far after each tenth of its steps, and the final one at its
    end. Its checkpoints hold its best network, and it is a child of one MLflow run.

    Args:
        problem: A problem file, a bundled example's name, or a mapping with a file's keys.
        changes: Fixed values for dotted keys, such as `{"train.optimizer": "adam"}`.
    """
    loaded = load_problem(problem, changes)
    keys = CampaignKeys.model_construct(name=loaded.keys.name, problem=None, search={})
    campaign = Campaign(keys, loaded, loaded.document)
    tasks = Tasks(campaign)
    nodes = cluster_nodes() if ray.is_initialized() else local_nodes()
    plan = make_plan(loaded, MAX_TRIALS, tasks.default, nodes)
    with ExitStack() as stack:
        out = Path(tempfile.mkdtemp(prefix="gradnet-trials-"))
        stack.callback(_discard, out)
        store = stack.enter_context(Store(Folder(out, "campaign", [], False, False), _Notes()))
        store.open({})
        trials = _OwnTrials(campaign, tasks, store, _TENTHS)
        stack.callback(trials.close)
        stack.callback((server := Server(trials)).close)
        made = _OwnActor.bound_to(server.name, plan)
        weakref.finalize(made, stack.pop_all().close)
    return made


def _discard(out: Path) -> None:
    """The folder stays only if `gradnet sync` needs it."""
    if not (out / JOURNAL).exists() or Delivery.read(out).complete(out):
        shutil.rmtree(out, ignore_errors=True)


class _Notes(Display):
    def note(self, text: str) -> None:
        print(text, file=sys.stderr)


class _OwnTrials(TrialStore):
    """Trials that we hear of only when they begin. The parent run is open while any is running."""

    _idle = True

    def begin(self, tune_id: str, config: Params, files: dict[str, bytes] | None = None) -> int:
        """`files` are a checkpoint's, which may be from another trial with other settings."""
        config = dotted(json.loads(json.dumps(config, default=_plain)))
        if stated := [key for key in config if within(key, ["resources"])]:
            raise InputError(
                "Tune places a trial before it begins. Put this in `changes`.", stated[0]
            )
        trial = self.known.setdefault(tune_id, Trial(len(self.known), config))
        trial.params, trial.status = config, "running"
        if files:
            self._restore(trial, files)
        if self._idle:
            self._idle = False
            self.open(dict.fromkeys(config))
        ticket = super().begin(tune_id, config)
        running = self.running[ticket]
        for key in config if trial.status == "running" else ():
            if why := why_ignored(key, running.task, running.restarts):
                self.store.note(f"{key}: {why}.")
        return ticket

    def export(self, ticket: int) -> dict[str, bytes]:
        """The files of a checkpoint: the trial's record, its attempts, and its best network."""
        running, store = self.running[ticket], self.store
        trial, attempt = running.trial, running.attempt()
        so_far = store.outcome(attempt.name, Outcome(0, 0, "interrupted"))
        with tempfile.TemporaryDirectory() as folder:
            for best in ranked(running.task, [self.best_outcome(trial), so_far])[:1]:
                write_network(Path(folder), running.task.space, best)
            files = {file.name: file.read_bytes() for file in Path(folder).iterdir()}
        saved = {"attempt.pt": store.load(attempt.name), "best.pt": store.load(self._best(trial))}
        files.update({name: data for name, data in saved.items() if data})
        return {**files, "trial.json": json.dumps(asdict(trial)).encode()}

    def settle(self) -> bool:
        """Close the parent run if no trial is running. Returns False until MLflow has that."""
        if any(running.trial.status not in ENDED for running in self.running.values()):
            return True
        self.close()
        delivery = Delivery.read(self.store.out)
        return bool(delivery.error) or delivery.complete(self.store.out)

    def close(self) -> None:
        """Give the parent run the best trial so far, and close it."""
        if self._idle:
            return
        self._idle, store = True, self.store
        self.suspend()
        if best := best_trial(self.ordered(), self.maximize):
            outcome = self.best_outcome(best)
            store.journal.metrics(PARENT, {"value": outcome.value or 0.0}, len(self.trials))
            write_network(store.out, self.tasks.at(best.params).space, outcome)
            store.journal.upload(PARENT, [store.out / name for name in store.folder.names])
        failed = all(trial.status == "failed" for trial in self.ordered())
        store.end(PARENT, "failed" if failed else "finished")

    def _restore(self, trial: Trial, files: dict[str, bytes]) -> None:
        saved = json.loads(files["trial.json"])
        mutable = ["smoothing", *(f"train.{key}" for key in _MUTABLE)]
        for key in trial.params.keys() | saved["params"].keys():
            if trial.params.get(key) != saved["params"].get(key) and not within(key, mutable):
                raise InputError("a checkpoint cannot go on under another value of this.", key)
        for name in ("runs", "best_seed", "best_value", "scores"):
            setattr(trial, name, saved[name])
        attempt = f"trial-{trial.number}-run-{len(trial.runs)}"
        for name, file in ((attempt, "attempt.pt"), (self._best(trial), "best.pt")):
            self.store.file(name).unlink(missing_ok=True)
            if file in files:
                self.store.save(name, files[file])


class _OwnActor(TrialActor):
    """Its checkpoints go to Tune's storage, and a failure is an error of Tune's."""

    def step(self) -> dict[str, Any]:
        if (result := super().step())["status"] == "failed":
            raise GradNetError(result["reason"])
        return result

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        for name, data in self._driver("export", self._ticket).items():
            Path(checkpoint_dir, name).write_bytes(data)

    def load_checkpoint(self, checkpoint: Any) -> None:
        self.reset_config(self.config)
        files = {file.name: file.read_bytes() for file in Path(checkpoint).glob("*.*")}
        self._ticket = self._driver("begin", self.trial_id, self.config, files)

    def cleanup(self) -> None:
        """The last to end waits for MLflow, so that it has everything when `fit` returns."""
        super().cleanup()
        deadline = time.monotonic() + _DELIVERY_SECONDS
        while not self._driver("settle") and time.monotonic() < deadline:
            time.sleep(0.2)


def _plain(value: Any) -> Any:
    """Searchers hand out NumPy's numbers, and users paths."""
    return value.tolist() if hasattr(value, "tolist") else str(value)
