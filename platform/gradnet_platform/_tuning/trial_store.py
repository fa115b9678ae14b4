"""The driver's side of Tune's trials: it gives each its attempts, and takes their events."""

import itertools
import math
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gradnet_core import InputError
from gradnet_platform._problem.document import flattened
from gradnet_platform._problem.task import Task, filled
from gradnet_platform._runs.checkpoints import pack_outcome
from gradnet_platform._runs.events import Event, Outcome, Paused
from gradnet_platform._runs.results import ranked
from gradnet_platform._runs.store import Attempt, Store, provenance
from gradnet_platform._tracking.journal import PARENT
from gradnet_platform._tracking.provenance import final_metrics
from gradnet_platform._tuning.campaign import Campaign, Params, value_at
from gradnet_platform._tuning.report import write_tables
from gradnet_platform._tuning.rungs import Rungs, is_annealed
from gradnet_platform._tuning.tasks import Tasks
from gradnet_platform._tuning.trials import ENDED, RUN_KEYS, Trial, read_trials


@dataclass(frozen=True)
class Running:
    """A trial on an actor: its task, its number of attempts, and where in one it is judged."""

    trial: Trial
    task: Task
    restarts: int = 1
    attempts: int = 1
    pauses: Sequence[int] = ()

    def attempt(self) -> Attempt:
        """The one that is due. Seeds count up from the problem's own, and curves follow on."""
        trial, done, train = self.trial, len(self.trial.runs), self.task.train
        seeded = train.model_copy(update={"seed": train.seed + done // self.restarts})
        task, name = replace(self.task, train=seeded), f"trial-{trial.number}-run-{done}"
        return Attempt(task, done % self.restarts, name, trial.key, trial.name, trial.steps + done)


class TrialStore:
    """A trial is saved before it is journalled, so a kill at any moment repeats or loses none.

    An actor calls `begin`, and with the ticket `next_attempt`, `record` and `release`. A trial that
    begins again elsewhere has a new ticket, and the old one is no longer heard.

    Attributes:
        known: The trial behind each of Tune's ids. Its number outlives them.
        since: When this process began its first trial.
        lock: Held for each of an actor's calls, which come in a thread of their own.
    """

    def __init__(self, campaign: Campaign, tasks: Tasks, store: Store, rungs: Rungs) -> None:
        self.campaign, self.tasks, self.store, self._rungs = campaign, tasks, store, rungs
        self.maximize = tasks.default.objective.maximize
        self.stopping: Callable[[], bool] = lambda: False
        self.trials = read_trials(store.out / "checkpoints")
        self.known: dict[str, Trial] = {}
        self.running: dict[int, Running] = {}
        self.lock, self._tickets = threading.RLock(), itertools.count()
        self._earlier = max((trial.clock for trial in self.trials.values()), default=0.0)
        self.since: float | None = None
        self._tags = provenance(campaign.problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return object, ()  # Tune pickles its hooks, for a restore that never comes

    def open(self, params: dict[str, Any]) -> None:
        """Open the parent run, and file any trial that a kill caught as it ended."""
        campaign, journal = self.campaign, self.store.journal
        fixed = flattened(filled(campaign.problem, self.tasks.default))
        journal.start(PARENT, campaign.keys.name, {**fixed, **params}, self._tags)
        journal.view(PARENT, campaign.keys.name, list(campaign.search), self.maximize)
        for trial in self.ordered():
            if trial.status in ENDED and not trial.filed:
                task = None if trial.best_value is None else self.tasks.at(trial.params)
                self._start_run(trial, task)
                self.end(trial, trial.status, trial.reason, task)

    def ordered(self) -> list[Trial]:
        """The trials that have begun, by number."""
        with self.lock:
            return [self.trials[number] for number in sorted(self.trials)]

    def seconds(self) -> float:
        """How long trials have been running, over all resumes."""
        return self._earlier + (time.monotonic() - self.since if self.since else 0.0)

    def out_of_time(self) -> bool:
        return self.seconds() >= (self.campaign.keys.max_seconds or math.inf)

    def begin(self, tune_id: str, config: Params) -> int:
        """Start a trial with the settings that Tune gave it, or go on from where it was saved."""
        trial, ticket = self.known[tune_id], next(self._tickets)
        self.running = {t: old for t, old in self.running.items() if old.trial is not trial}
        self.running[ticket] = Running(trial, self.tasks.default)
        if trial.status in ENDED:  # its actor died before Tune had heard
            return ticket
        self.since = self.since or time.monotonic()
        trial.params = trial.shown = trial.params and config  # the defaults stay unstated
        self.trials[trial.number], trial.status, trial.reason = trial, "running", ""
        try:
            task, problem = self.tasks.at(trial.params), self.campaign.at(trial.params)
        except InputError as error:
            self._start_run(trial, None)
            self.end(trial, "failed", str(error))
            return ticket
        values, restarts = filled(problem, task), problem.keys.restarts
        trial.shown = {key: value_at(values, key) for key in self.campaign.search or config}
        attempts = restarts * self.campaign.keys.seeds
        pauses = self._rungs.within(problem, task) if attempts == 1 else []
        self.running[ticket] = Running(trial, task, restarts, attempts, pauses)
        self._save(trial)
        self._start_run(trial, task)
        self.store.note(*task.notes)
        return ticket

    def next_attempt(self, ticket: int) -> tuple[Any, ...] | None:
        """The arguments of `Worker.start`, if there is an attempt to run."""
        running = self.running[ticket]
        trial, attempt = running.trial, running.attempt()
        if len(trial.runs) >= running.attempts and trial.status not in ENDED:
            self._finish(running)
        if trial.status in ENDED or self.stopping():
            return None
        pauses = [rung for rung in running.pauses if str(rung) not in trial.scores]
        return pickle.dumps(attempt.task), attempt.restart, self.store.load(attempt.name), pauses

    def record(self, ticket: int, events: list[Event], busy: bool) -> tuple[bool, Any]:
        """Take events. Returns whether the attempt is to stop, and any result for Tune."""
        if not (running := self.running.get(ticket)):
            return True, None
        trial, attempt, result = running.trial, running.attempt(), None
        for event in events:
            self.store.record(attempt, event)
            if isinstance(event, Paused):
                result = self._score(trial, event.percent, event.value, event.step)
                result.update({"before": event.before} if is_annealed(attempt.task) else {})
            elif isinstance(event, Outcome):
                result = self._attempt_ended(running, event)
        if trial.status in ENDED or (self.stopping() and not busy):
            return True, self._last_result(trial)
        if self.out_of_time() and trial.number > 0:
            trial.reason = trial.reason or "The campaign's time was up."
        return bool(trial.reason) or self.stopping(), result

    def release(self, ticket: int) -> None:
        """Its actor has left a trial. If the trial was between two attempts, Tune stopped it."""
        running = self.running.pop(ticket, None)
        if running and running.trial.status not in ENDED and not self.stopping():
            self.end(running.trial, "stopped", running.trial.reason, running.task)

    def best_outcome(self, trial: Trial) -> Outcome:
        """The attempt with the trial's best network, or else a failure without one."""
        return self.store.outcome(self._best(trial), Outcome(0, 0, "failed"))

    def end(self, trial: Trial, status: str, reason: str = "", task: Task | None = None) -> None:
        """Close a trial, and write its files and its MLflow run."""
        store, best = self.store, self.best_outcome(trial)
        if trial.number not in self.trials:  # no actor lived to begin it
            self._start_run(trial, None)
        self.trials[trial.number], trial.status, trial.reason = trial, status, reason
        self._save(trial)
        if best.weights is not None:
            folder, task = (
                store.out / "trials" / str(trial.number),
                task or self.tasks.at(trial.params),
            )
            store.journal.upload(trial.key, store.write(folder, task, [best], best.bound))
        outcome = replace(
            best,
            status=status,
            stop="stopped early" if status == "stopped" else best.stop,
            reason=reason,
            value=trial.value(self.maximize),
            steps=trial.steps,
            seconds=trial.seconds,
        )
        metrics = {"value": math.nan, **final_metrics(vars(outcome))}  # NaN sorts last both ways
        last = max(trial.steps + len(trial.runs) - 1, store.journal.last_step(trial.key), 0)
        store.journal.metrics(trial.key, metrics, last)
        store.end(trial.key, status, outcome)
        trial.filed = True
        self._save(trial)
        write_tables(store.out, self.campaign, self.ordered(), self.maximize)
        store.display.ended(trial.name, outcome)

    def suspend(self) -> None:
        """Mark the trials that have not ended as interrupted. A resume takes them up again."""
        for trial in self.ordered():
            if trial.status not in ENDED:
                trial.status, trial.reason = "interrupted", ""
                self._save(trial)
                self._start_run(trial, None)
                self.store.end(trial.key, "interrupted")
        write_tables(self.store.out, self.campaign, self.ordered(), self.maximize)

    def _attempt_ended(self, running: Running, outcome: Outcome) -> dict[str, Any] | None:
        """A trial of several attempts is judged only between them, on values that are final."""
        trial, attempt = running.trial, running.attempt()
        if outcome.status == "interrupted" and self.stopping():
            return None  # a resume goes on from its checkpoint
        seed = attempt.task.train.seed
        if any(
            best is outcome
            for best in ranked(running.task, [outcome, self.best_outcome(trial)])[:1]
        ):
            trial.best_seed, trial.best_value = seed, outcome.value
            self.store.save(self._best(trial), pack_outcome(outcome))
        self.store.file(attempt.name).unlink(missing_ok=True)
        trial.runs.append({"seed": seed, **{key: getattr(outcome, key) for key in RUN_KEYS}})
        trial.shards, done = len(outcome.devices) or 1, len(trial.runs)
        last_seed = trial.runs[-running.restarts :] if done % running.restarts == 0 else []
        if {run["status"] for run in last_seed} == {"failed"}:
            self.end(trial, "failed", outcome.reason, running.task)
        elif done == running.attempts and outcome.status != "interrupted":
            for pause in running.pauses if outcome.curve else ():  # it converged before these
                trial.scores.setdefault(str(pause), outcome.curve[-1]["best_value"])
            self._finish(running)
        elif trial.reason or outcome.status == "interrupted":
            self.end(trial, "stopped", trial.reason, running.task)
        else:
            rung, value = self._rungs.between(done, running.attempts), trial.value(self.maximize)
            due = str(rung) not in trial.scores and not trial.violation(self.maximize)
            result = self._score(trial, rung, value) if rung and value is not None and due else None
            self._save(trial)
            return result
        return None

    def _finish(self, running: Running) -> None:
        seeds = running.trial.per_seed(self.maximize)
        broken = [run["reason"] for run in seeds if run["status"] == "infeasible"]
        status, reason = ("infeasible", broken[0]) if broken else ("finished", "")
        self.end(running.trial, status, reason, running.task)

    def _score(self, trial: Trial, rung: int, value: float, step: int = 0) -> dict[str, Any]:
        trial.scores[str(rung)] = value
        return {"value": value, "percent": rung, "step": trial.steps + step, "status": "running"}

    def _last_result(self, trial: Trial) -> dict[str, Any]:
        """Only a trial that finished has a `value`: no other may be taken for the best."""
        value = trial.value(self.maximize) if trial.status == "finished" else math.nan
        ours = {"value": value, "percent": 100, "step": trial.steps, "done": True}
        told = {"status": trial.status, "reason": trial.reason}
        return {**final_metrics(vars(self.best_outcome(trial))), **ours, **told}

    def _start_run(self, trial: Trial, task: Task | None) -> None:
        params, tags = trial.shown, self._tags
        if task:
            problem = self.campaign.at(trial.params)
            in_lists = {k: v for k, v in trial.shown.items() if not isinstance(v, dict)}
            params = {**in_lists, **flattened(filled(problem, task))}
            if problem.files() != self.campaign.problem.files():
                tags = provenance(problem)
        tags = {**tags, "campaign": self.campaign.keys.name, "trial": str(trial.number)}
        self.store.journal.start(trial.key, trial.name, params, tags, parent=PARENT)

    def _save(self, trial: Trial) -> None:
        trial.clock = self.seconds()
        trial.save(self.store.out / "checkpoints")

    def _best(self, trial: Trial) -> str:
        return f"trial-{trial.number}-seed-{trial.best_seed}"
