"""Which trial runs next, what becomes of one whose workers die, and when a campaign is over."""

import itertools
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from gradnet_core import GradNetError
from gradnet_platform._cluster.plan import Plan
from gradnet_platform._cluster.pool import MAX_LOSSES, cannot_start, died_too_often, no_room
from gradnet_platform._problem.task import filled
from gradnet_platform._tuning.book import Book
from gradnet_platform._tuning.campaign import value_at
from gradnet_platform._tuning.course import Course
from gradnet_platform._tuning.proposals import Proposals
from gradnet_platform._tuning.stopping import Referee
from gradnet_platform._tuning.trials import ENDED, Trial

_START_SECONDS = 30.0  # for an actor that has room to come up


class Director:
    """Tune knows each attempt at a trial by a `ticket`, its own id for it."""

    def __init__(self, book: Book, plan: Plan) -> None:
        campaign = book.campaign
        self._book, self._plan, self._campaign = book, plan, campaign
        values = filled(campaign.problem, book.tasks.default)
        defaults = {key: value_at(values, key) for key in campaign.search}
        self._proposals = Proposals(campaign, defaults, book.maximize)
        self._referee = Referee(book.maximize) if campaign.stops_early else None
        self._waiting = deque(trial for trial in book.ordered() if trial.status not in ENDED)
        self._issued: dict[str, Trial] = {}
        self._courses: dict[str, Course] = {}
        self._losses: Counter[int | None] = Counter()
        self._exhausted = False
        self._heard = time.monotonic()
        for trial in book.ordered():
            for rung, score in trial.scores.items():
                if self._referee:
                    self._referee.stops(trial.number, int(rung), score)

    def done(self) -> bool:
        """Whether no trial is under way, and none is to come."""
        if not self._waiting and not self._issued:
            self._propose()
        needed = [*self._waiting, *self._issued.values()]
        return not any(self._wanted(trial) for trial in needed)

    def issue(self, ticket: str) -> Trial | None:
        """The next trial, if a team is free for it."""
        if len(self._issued) >= self._plan.teams:
            return None
        if not self._waiting:
            self._propose()
        if not self._waiting:
            return None
        self._issued[ticket] = self._waiting.popleft()
        self._issued[ticket].shards = self._plan.shards
        return self._issued[ticket]

    def hear(self, ticket: str, mail: list[Any]) -> None:
        """Take what a trial's actor has sent: first its own handle, then its reports."""
        self._heard = time.monotonic()
        if ticket not in self._courses:
            send = mail.pop(0).tell.remote
            self._courses[ticket] = Course(self._issued[ticket], self._book, self._referee, send)
            self._courses[ticket].begin()
        course = self._courses[ticket]
        for report in mail:
            course.hear(report)
        if self._out_of_time() and course.trial.number > 0:
            course.halt("The campaign's time was up.")

    def release(self, ticket: str, explain: Callable[[], str]) -> None:
        """Tune is done with an attempt. If the trial is not, its workers have died."""
        trial, course = self._issued.pop(ticket), self._courses.pop(ticket, None)
        if trial.status in ENDED:
            return
        self._losses[trial.number if course else None] += 1
        if self._losses[None] >= MAX_LOSSES * self._plan.teams:
            raise GradNetError(cannot_start(explain()))
        if self._losses[trial.number] >= MAX_LOSSES:
            self._book.end(trial, "failed", died_too_often(explain()))
            return
        self._book.display.note(f"A worker was lost. Trial {trial.number} goes on elsewhere.")
        self._waiting.appendleft(trial)

    def watch(self) -> None:
        """Give up if no trial has had room for too long."""
        if not self._courses and time.monotonic() > self._heard + self._plan.wait + _START_SECONDS:
            raise GradNetError(no_room(self._plan))

    def _out_of_time(self) -> bool:
        limit = self._campaign.keys.max_seconds
        return limit is not None and self._book.seconds() >= limit

    def _wanted(self, trial: Trial) -> bool:
        """After the time limit, only the defaults and the trials that have begun are."""
        return trial.number == 0 or trial.number in self._book.trials or not self._out_of_time()

    def _propose(self) -> None:
        known = {**self._book.trials, **{trial.number: trial for trial in self._issued.values()}}
        number = next(n for n in itertools.count() if n not in known)
        if number == 0:
            self._waiting.append(Trial(0, {}))
        elif len(known) < self._campaign.trials and not (self._exhausted or self._out_of_time()):
            params = self._proposals.next(number, [known[n] for n in sorted(known)])
            self._exhausted = params is None
            self._waiting.extend([] if params is None else [Trial(number, params)])
