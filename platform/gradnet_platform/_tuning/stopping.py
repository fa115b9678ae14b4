"""Early stopping by Tune's ASHA, on the true objective and on each trial's own share of its work."""

from collections import Counter
from types import SimpleNamespace
from typing import Any

from ray.tune.schedulers import ASHAScheduler, TrialScheduler

from gradnet_platform._problem.task import Task

RUNGS = (20, 40, 80)
"""The per cent of its work after which a trial is set beside the others."""

_QUORUM = 3  # earlier scores at a rung, below which their median says little
_COOLED = 0.1  # of the first noise radius


class Referee:
    """Stops a trial whose score at a rung is in the worse half of the scores there so far."""

    def __init__(self, maximize: bool) -> None:
        self._seen: Counter[int] = Counter()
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
        self._seen[rung] += 1
        return verdict == TrialScheduler.STOP and number > 0 and self._seen[rung] > _QUORUM


def rungs_within(task: Task) -> list[int]:
    """The rungs at which a run's best value so far is a fair guide to its last."""
    train, noise = task.train, task.smoothing
    if task.space.rules.max_edges or train.prune_below or train.prune_to or train.sparsity:
        return []  # the networks on the way are not of the kind that it ends with
    if noise.radius and noise.anneal != "constant":
        return [r for r in RUNGS[-1:] if noise.radius_at(r, 100) <= _COOLED * noise.radius]
    timetabled = task.objective.stages > 1 and (noise.radius or not train.line_search)
    decaying = train.schedule != "constant" and not train.line_search
    return list(RUNGS[-1:] if timetabled or decaying else RUNGS)


def rung_between(done: int, runs: int) -> int | None:
    """The last rung that a trial of several runs has passed with `done` of them."""
    return max((rung for rung in RUNGS if rung * runs <= 100 * done < 100 * runs), default=None)
