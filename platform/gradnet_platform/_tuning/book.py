"""The driver's record of a campaign: each report goes to the folder, journal and display."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from gradnet_platform._atomic import atomic
from gradnet_platform._problem.document import flattened
from gradnet_platform._problem.task import Task, filled
from gradnet_platform._runs.checkpoints import pack_outcome, unpack, unpack_outcome
from gradnet_platform._runs.display import Display
from gradnet_platform._runs.events import Outcome, Point
from gradnet_platform._runs.results import NETWORK_FILES, ranked, write_result
from gradnet_platform._tracking.journal import PARENT, Journal
from gradnet_platform._tracking.provenance import final_metrics, outcome_tags, provenance
from gradnet_platform._tuning.campaign import Campaign, value_at
from gradnet_platform._tuning.report import write_trials
from gradnet_platform._tuning.tasks import Tasks
from gradnet_platform._tuning.trials import ENDED, Trial, read_trials

_RUN_KEYS = ("value", "status", "steps", "seconds")


class Book:
    """A trial is saved before it is journalled, so a kill at any moment repeats or loses none."""

    def __init__(
        self, out: Path, campaign: Campaign, tasks: Tasks, journal: Journal, display: Display
    ) -> None:
        self.campaign, self.tasks, self.display = campaign, tasks, display
        self.maximize = tasks.default.objective.maximize
        self._out, self._journal, self._folder = out, journal, out / "checkpoints"
        self.trials = read_trials(self._folder)
        self._earlier = max((trial.clock for trial in self.trials.values()), default=0.0)
        self._since: float | None = None
        self._tags = provenance(campaign.problem)

    def seconds(self) -> float:
        """How long trials have been running, over all resumes."""
        return self._earlier + (time.monotonic() - self._since if self._since else 0.0)

    def open(self) -> None:
        """Open the parent run, and file any trial that a kill caught as it ended."""
        campaign = self.campaign
        own = {
            "method": campaign.method,
            "early_stopping": campaign.stops_early,
            "seeds": campaign.keys.seeds,
            "seed": campaign.keys.seed,
        }
        params = {
            **flattened(filled(campaign.problem, self.tasks.default)),
            **dict.fromkeys(campaign.search),
            **flattened({"campaign": own}),
            **{f"search.{k}": f"{r.kind} {list(r.values)}" for k, r in campaign.search.items()},
        }
        self._journal.start(PARENT, campaign.keys.name, params, self._tags)
        self._journal.view(PARENT, campaign.keys.name, list(campaign.search), self.maximize)
        for trial in self.ordered():
            if trial.status in ENDED and not trial.filed:
                self._start_run(trial, None if trial.best_value is None else self.task(trial))
                self._file(trial)

    def ordered(self) -> list[Trial]:
        """The trials, by number."""
        return [self.trials[number] for number in sorted(self.trials)]

    def task(self, trial: Trial) -> Task:
        return self.tasks.at(trial.params)

    def begin(self, trial: Trial, task: Task | None) -> None:
        """Record that a trial is under way. It has no task if its settings do not go together."""
        self._since = self._since or time.monotonic()
        self.trials[trial.number], trial.status = trial, "running"
        trial.shown = trial.params
        if task:
            values = filled(self.campaign.at(trial.params), task)
            trial.shown = {key: value_at(values, key) for key in self.campaign.search}
        self.save(trial)
        self._start_run(trial, task)

    def steps(self, trial: Trial, points: list[Point], steps: int) -> None:
        """Add to the trial's curve. Each run's steps follow on from those of the run before."""
        offset = trial.steps + len(trial.runs)
        self._journal.curve(trial.key, [{**p, "step": p["step"] + offset} for p in points])
        self.display.progress(trial.name, points[-1], steps)

    def checkpoint(self, trial: Trial) -> bytes | None:
        """The checkpoint of the trial's unfinished run, if it has one."""
        file = self._checkpoint_file(trial)
        return file.read_bytes() if file.is_file() else None

    def keep_checkpoint(self, trial: Trial, data: bytes) -> None:
        _write(self._checkpoint_file(trial), data)

    def add_run(self, trial: Trial, task: Task, outcome: Outcome) -> None:
        """Note a run that has ended, and keep its network if it is the trial's best."""
        rivals = [rival for rival in (outcome, self.best_outcome(trial)) if rival]
        if any(best is outcome for best in ranked(task, rivals)[:1]):
            trial.best_seed, trial.best_value = task.train.seed, outcome.value
            _write(self._best_file(trial), pack_outcome(outcome))
        self._checkpoint_file(trial).unlink(missing_ok=True)
        trial.runs.append({"seed": task.train.seed, **{k: vars(outcome)[k] for k in _RUN_KEYS}})

    def best_outcome(self, trial: Trial) -> Outcome | None:
        """The run with the trial's best network."""
        if trial.best_seed is None:
            return None
        file = self._best_file(trial)
        return unpack_outcome(unpack(file.read_bytes(), str(file)))

    def save(self, trial: Trial) -> None:
        trial.clock = self.seconds()
        trial.save(self._folder)

    def end(self, trial: Trial, status: str, reason: str = "") -> None:
        """Close a trial for good."""
        trial.status, trial.reason = status, reason
        self.save(trial)
        self._file(trial)

    def suspend(self) -> None:
        """Mark the trials that have not ended as interrupted. A resume takes them up again."""
        for trial in self.ordered():
            if trial.status not in ENDED:
                trial.status = "interrupted"
                self.save(trial)
                self._start_run(trial, None)
                self._journal.end(trial.key, "interrupted", {"status": "interrupted"})
        write_trials(self._out, self.campaign, self.ordered(), self.maximize)

    def _start_run(self, trial: Trial, task: Task | None) -> None:
        params: dict[str, Any] = trial.shown
        tags = self._tags
        if task:
            problem = self.campaign.at(trial.params)
            params = flattened(filled(problem, task))
            if problem.files() != self.campaign.problem.files():
                tags = provenance(problem)
        tags = {**tags, "campaign": self.campaign.keys.name, "trial": str(trial.number)}
        self._journal.start(trial.key, trial.name, params, tags, parent=PARENT)

    def _file(self, trial: Trial) -> None:
        best, value = self.best_outcome(trial), trial.value(self.maximize)
        outcome = replace(
            best or Outcome(0, 0, "failed"),
            status="failed" if trial.status == "failed" else "finished",
            reason=trial.reason,
            value=value,
            steps=trial.steps,
            seconds=sum(run["seconds"] for run in trial.runs),
        )
        if best:
            folder = self._out / "trials" / str(trial.number)
            if trouble := write_result(folder, self.task(trial), [best], best.bound, basic=True):
                self.display.note(trouble)
            self._journal.upload(trial.key, [folder / name for name in NETWORK_FILES])
        if trial.status == "stopped":
            outcome = replace(outcome, stop="stopped early")
        metrics = {"value": math.nan, **final_metrics(vars(outcome))}  # NaN sorts last both ways
        self._journal.metrics(trial.key, metrics, trial.steps + max(len(trial.runs) - 1, 0))
        tags = {**outcome_tags(outcome), "status": trial.status}
        self._journal.end(trial.key, outcome.status, tags)
        trial.filed = True
        self.save(trial)
        write_trials(self._out, self.campaign, self.ordered(), self.maximize)
        self.display.ended(trial.name, outcome)

    def _checkpoint_file(self, trial: Trial) -> Path:
        return self._folder / f"trial-{trial.number}-run-{len(trial.runs)}.pt"

    def _best_file(self, trial: Trial) -> Path:
        return self._folder / f"trial-{trial.number}-seed-{trial.best_seed}.pt"


def _write(path: Path, data: bytes) -> None:
    with atomic(path) as partial:
        partial.write_bytes(data)
