"""Early stopping by Tune's ASHA, on the true objective and at shares of each trial's own work."""

import statistics
from collections import defaultdict
from types import SimpleNamespace
from typing import Any

from ray.tune.schedulers import ASHAScheduler, TrialScheduler

from gradnet_platform._problem.task import Task
from gradnet_platform._tuning.messages import Reached

RUNGS = (20, 40, 80)
"""The per cent of its work after which a trial is set beside the others."""

_QUORUM = 3  # earlier scores at a rung, below which their median says little
_COOLED = 0.1  # of the first noise radius


class Referee:
    """Stops a trial whose score at a rung is in the worse half of the scores there so far."""

    def __init__(self, maximize: bool) -> None:
        self._sign = 1 if maximize else -1
        self._scores: dict[int, list[float]] = defaultdict(list)
        self._asha: Any = ASHAScheduler(
            time_attr="rung",
            metric="score",
            mode="max" if maximize else "min",
            max_t=100,
            grace_period=RUNGS[0],
            reduction_factor=2,
        )

    def stops(self, number: int, rung: int, score: float) -> bool:
        """Record a score, and judge it. The defaults, trial 0, always run to their end."""
        # ASHA knows a trial by its number, which outlives Tune's own ids when a campaign resumes.
        trial = SimpleNamespace(trial_id=number)
        self._asha.on_trial_add(None, trial)
        verdict = self._asha.on_trial_result(None, trial, {"rung": rung, "score": score})
        self._scores[rung].append(score)
        return verdict == TrialScheduler.STOP and number > 0 and len(self._scores[rung]) > _QUORUM

    def may_catch_up(self, reached: Reached) -> bool:
        """Whether a run would pass the median by its end, at twice its recent pace."""
        if reached.before is None:
            return True
        hope = reached.score + 2 * (reached.score - reached.before) * (100 - reached.rung) / 20
        return self._sign * (hope - statistics.median(self._scores[reached.rung])) > 0


def rungs_within(task: Task) -> list[int]:
    """The rungs at which a run's best value so far is a fair guide to its last."""
    train, noise = task.train, task.smoothing
    if task.space.rules.max_edges or train.prune_below or train.prune_to or train.sparsity:
        return []  # the networks on the way are not of the kind that it ends with
    if noise.anneal != "constant" and noise.radius_at(RUNGS[-1], 100) > _COOLED * noise.radius:
        return []
    return list(RUNGS[-1:] if is_annealed(task) else RUNGS)


def is_annealed(task: Task) -> bool:
    """Whether a run's noise, step length or loss keeps a timetable, so that it gains late."""
    train, noise = task.train, task.smoothing
    cooling = noise.radius > 0 and noise.anneal != "constant"
    decaying = train.schedule != "constant" and not train.line_search
    staged = task.objective.stages > 1 and (noise.radius > 0 or not train.line_search)
    return cooling or decaying or staged


def rung_between(done: int, runs: int) -> int | None:
    """The last rung that a trial of several runs has passed with `done` of them."""
    return max((rung for rung in RUNGS if rung * runs <= 100 * done < 100 * runs), default=None)
