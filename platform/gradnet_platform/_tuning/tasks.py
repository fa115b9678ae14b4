"""The task of each trial, and the checks of a search that need the problem's data."""

import json
from dataclasses import replace
from functools import lru_cache

from gradnet_core import InputError
from gradnet_core._internal import DECAYS
from gradnet_platform._problem.task import Task, build_task, settings
from gradnet_platform._runs.folder import FREE_TO_CHANGE
from gradnet_platform._tuning.campaign import SETTINGS, Campaign, Params, within

_KEPT = 4  # design spaces in memory, besides that of the defaults
_STARTS = ("train.init", "train.init_mix", "train.init_scale")


class Tasks:
    """Trials that differ only in their settings share one reading of the data."""

    def __init__(self, campaign: Campaign) -> None:
        self._campaign = campaign
        self.default = build_task(campaign.problem)
        self._read = lru_cache(_KEPT)(lambda text: build_task(campaign.at(json.loads(text))))

    def at(self, params: Params) -> Task:
        """The task with these values of the searched keys."""
        problem = self._campaign.at(params)
        data = {
            key: value
            for key, value in params.items()
            if not within(key, SETTINGS) or within(key, ("train.start", "train.dtype"))
        }
        task = self._read(json.dumps(data)) if data else self.default
        with problem.document.blamed():
            train, smoothing = settings(problem, task.objective, task.space)
        return replace(task, train=train, smoothing=smoothing)

    def check(self) -> Task:
        """Refuse a value that makes no task, or a key that no trial heeds.

        Returns the task with the most samples, which is the one to plan workers for.
        """
        campaign, largest = self._campaign, self.default
        reasons: dict[str, list[str | None]] = {key: [] for key in campaign.search}
        for params in campaign.probes():
            task, restarts = self.at(params), campaign.at(params).keys.restarts
            largest = max(largest, task, key=lambda task: task.samples)
            for key, found in reasons.items():
                found.append(why_ignored(key, task, restarts))
        with campaign.document.blamed():
            for key, found in reasons.items():
                if all(found):
                    raise InputError(f"{found[0]}, or take it out of the search.", f"search.{key}")
        return largest


def why_ignored(key: str, task: Task, restarts: int) -> str | None:
    """Why this key has no effect on this task, and the fix, if it has none."""
    train, noisy = task.train, task.smoothing.radius > 0
    drawn = ("smoothing.batch_size",) if task.objective._random else ()
    if within(key, FREE_TO_CHANGE):
        return "this does not change the result. Put it under `set`"
    if within(key, [f"train.{name}" for name in train.ignored()]):
        return (
            "L-BFGS, this problem's optimiser, chooses its own steps and ignores this key. Add "
            "`set: {train.optimizer: adam}`"
        )
    if (
        within(key, ("smoothing",))
        and key not in ("smoothing", "smoothing.radius", *drawn)
        and not noisy
    ):
        return "this has no effect without noise. Set or search smoothing.radius"
    if key in ("train.patience", "train.tolerance") and noisy:
        return "a run with noise takes all its steps, and ignores this. Set smoothing.radius to 0"
    if within(key, ("train.schedule_options",)) and train.schedule in DECAYS:
        return f"the {train.schedule} schedule has no options. Set train.schedule to one of torch's"
    if key in _STARTS and task.start is not None and restarts == 1:
        return "this has no effect beside train.start. Remove that"
    if key == "train.init_mix" and train.init != "mixed" and restarts == 1:
        return f"this has no effect with train.init: {train.init}. Set that to mixed"
    return None
