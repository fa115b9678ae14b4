"""One trial from its first run to its end, as the driver steers it."""

import pickle
from collections.abc import Callable
from dataclasses import replace

from gradnet_core import InputError
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.events import Outcome, Saved, Steps
from gradnet_platform._tuning.book import Book
from gradnet_platform._tuning.messages import Message, Order, Reached, Report, Word
from gradnet_platform._tuning.stopping import Referee, is_annealed, rung_between, rungs_within
from gradnet_platform._tuning.trials import Trial


class Course:
    """Answers the reports of the actor that `send` reaches.

    A trial of one run is judged on the way. One of several is judged only between them, on
    values that are final, and for the same seeds as its rivals.
    """

    def __init__(
        self, trial: Trial, book: Book, referee: Referee | None, send: Callable[[Message], object]
    ) -> None:
        self.trial, self.over = trial, False
        self._book, self._referee, self._send = book, referee, send
        self._halted = ""

    def begin(self) -> None:
        """Start the trial, or go on from where it was saved."""
        book, trial = self._book, self.trial
        try:
            self._first = book.task(trial)
        except InputError as error:
            book.begin(trial, None)
            self._end("failed", str(error))
            return
        self._restarts = book.campaign.at(trial.params).keys.restarts
        self._runs = self._restarts * book.campaign.keys.seeds
        book.begin(trial, self._first)
        self._order()

    def halt(self, reason: str) -> None:
        """Have the trial end at its next step, with its best network so far."""
        if not self._halted and not self.over:
            self._halted = reason
            self._send(Word.HALT)

    def hear(self, report: Report) -> None:
        if isinstance(report, Steps):
            self._book.steps(self.trial, report.points, self._first.train.steps)
        elif isinstance(report, Saved):
            self._book.keep_checkpoint(self.trial, report.data)
        elif isinstance(report, Reached):
            self._judge(report.rung, report.score, report if is_annealed(self._first) else None)
            self._send(Word.GO)
        else:
            self._run_ended(report)

    def _task(self) -> Task:
        """The task of the run that is due. Seeds count up from the problem's own."""
        seed = self._first.train.seed + len(self.trial.runs) // self._restarts
        return replace(self._first, train=self._first.train.model_copy(update={"seed": seed}))

    def _rungs(self) -> list[int]:
        rungs = rungs_within(self._first) if self._referee and self._runs == 1 else []
        return [rung for rung in rungs if str(rung) not in self.trial.scores]

    def _order(self) -> None:
        task, restart = self._task(), len(self.trial.runs) % self._restarts
        checkpoint = self._book.checkpoint(self.trial)
        self._send(
            Order(pickle.dumps(task), restart, checkpoint, self._rungs(), task.train.max_seconds)
        )

    def _score(self, rung: int, score: float) -> bool:
        assert self._referee
        self.trial.scores[str(rung)] = score
        return self._referee.stops(self.trial.number, rung, score)

    def _judge(self, rung: int, score: float, annealed: Reached | None = None) -> None:
        assert self._referee
        if self._score(rung, score) and not (annealed and self._referee.may_catch_up(annealed)):
            self.halt(f"It was in the worse half after {rung}% of its work.")

    def _run_ended(self, outcome: Outcome) -> None:
        book, trial = self._book, self.trial
        book.add_run(trial, self._task(), outcome)
        done = len(trial.runs)
        last_seed = trial.runs[-self._restarts :] if done % self._restarts == 0 else []
        if {run["status"] for run in last_seed} == {"failed"}:
            self._end("failed", outcome.reason)
        elif done == self._runs and outcome.status != "interrupted":
            # A run that converges early would have had its last value at the rungs to come.
            for rung in self._rungs() if outcome.curve else ():
                self._score(rung, outcome.curve[-1]["best_value"])
            self._end("finished")
        else:
            self._between_runs()

    def _between_runs(self) -> None:
        trial = self.trial
        rung, value = rung_between(len(trial.runs), self._runs), trial.value(self._book.maximize)
        due = self._referee and not self._halted and str(rung) not in trial.scores
        if due and rung and value is not None:
            self._judge(rung, value)
        if self._halted:
            self._end("stopped", self._halted)
        else:
            self._book.save(trial)
            self._order()

    def _end(self, status: str, reason: str = "") -> None:
        self.over = True
        self._send(Word.CLOSE)
        self._book.end(self.trial, status, reason)
