"""Tune's `OptunaSearch` and ASHA, with what a campaign promises on top of them."""

import itertools
import json
import math
import statistics
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from optuna.samplers import RandomSampler, TPESampler
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

from gradnet_core import InputError
from gradnet_platform._problem.task import filled
from gradnet_platform._tuning.campaign import Campaign, Params, value_at
from gradnet_platform._tuning.rungs import ASHA_RUNGS
from gradnet_platform._tuning.trial_store import TrialStore
from gradnet_platform._tuning.trials import ENDED, Trial

_REDRAWS = 20  # before a finite search takes the first point that is left
_QUORUM = 3  # earlier scores at a rung, below which their median says little


def param_space(campaign: Campaign) -> dict[str, Any]:
    """The ranges as Tune states them. Its whole numbers stop short of the upper end."""
    return {
        key: tune.choice(list(found.values))
        if found.listed
        else getattr(tune, found.kind)(found.values[0], found.values[1] + found.whole)
        for key, found in campaign.search.items()
    }


class Search(OptunaSearch):
    """The defaults come first, then what a resume found unfinished, and no point comes twice.

    Each draw follows from the seed, its number and the trials so far, so nothing is saved.
    """

    def __init__(self, trials: TrialStore) -> None:
        super().__init__()
        self._trials, self._campaign = trials, trials.campaign
        self._search = search = trials.campaign.search
        values = filled(self._campaign.problem, trials.tasks.default)
        self._defaults = {key: value_at(values, key) for key in search}
        self._waiting = deque(trial for trial in trials.ordered() if trial.status not in ENDED)
        self._numbers = set(trials.trials)
        self._used = {_text(trial.params) for trial in trials.ordered()}
        self._grid = self._points() if self._campaign.size < math.inf else iter(())

    __reduce__ = TrialStore.__reduce__

    def set_search_properties(self, metric: Any, mode: Any, config: Any, **spec: Any) -> bool:
        taken = super().set_search_properties(metric, mode, config, **spec)
        for trial in self._trials.ordered():
            if trial.status in ENDED:
                self._learn(trial)
        return taken

    def suggest(self, trial_id: str) -> Any:
        trial = self._waiting.popleft() if self._waiting else self._new_trial(trial_id)
        if trial is None or self._trials.stopping():
            return self.FINISHED
        self._trials.known[trial_id] = trial
        return trial.params or self._defaults

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        """Optuna hears of a trial once, as it will after a resume."""

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        self._withdraw(trial_id)
        self._learn(self._trials.known[trial_id])

    def save(self, checkpoint_path: str) -> None:
        """The output folder has all there is."""

    def _new_trial(self, trial_id: str) -> Trial | None:
        number = next(n for n in itertools.count() if n not in self._numbers)
        if number and (len(self._numbers) >= self._campaign.trials or self._trials.out_of_time()):
            return None
        drawn = () if self._campaign.method == "grid" else self._draws(number, trial_id)
        for params in itertools.chain(drawn, self._grid) if number else [{}]:
            if not number or not (_text(params) in self._used or self._is_default(params)):
                self._numbers.add(number)
                self._used.add(_text(params))
                return Trial(number, params)
        return None

    def _draws(self, number: int, trial_id: str) -> Iterator[Params]:
        """TPE draws at random while it knows few trials, and keeps away from those under way."""
        address = np.random.SeedSequence(self._campaign.keys.seed, spawn_key=(number,))
        few = min(max(self._campaign.trials // 3, 4), 10)
        for count, seed in enumerate(address.generate_state(_REDRAWS).tolist()):
            self._ot_study.sampler = (  # type: ignore[attr-defined]
                TPESampler(seed=seed, n_startup_trials=few, multivariate=True, constant_liar=True)
                if self._campaign.method == "optuna" and count == 0
                else RandomSampler(seed)
            )
            drawn: Any = super().suggest(trial_id)
            yield {k: drawn[k] if r.listed else r.tidy(drawn[k]) for k, r in self._search.items()}
            self._withdraw(trial_id)

    def _withdraw(self, trial_id: str) -> None:
        """Have Optuna forget a draw. What it learns is the point as it was run, rounded."""
        if trial_id in self._ot_trials:
            super().on_trial_complete(trial_id, error=True)
            del self._ot_trials[trial_id]
            self._completed_trials.discard(trial_id)

    def _learn(self, trial: Trial) -> None:
        """One that failed or broke a limit counts as the worst, so that it is avoided."""
        point = trial.params or self._defaults
        if all(values.holds(point[key]) for key, values in self._search.items()):
            value: Any = trial.value(self._trials.maximize) if trial.status == "finished" else None
            scores = [] if trial.status in ("failed", "infeasible") else list(trial.scores.values())
            self.add_evaluated_point(point, value, pruned=value is None, intermediate_values=scores)

    def _points(self) -> Iterator[Params]:
        for indices in np.ndindex(*(int(values.size) for values in self._search.values())):
            pairs = zip(self._search.items(), indices, strict=True)
            yield {key: values[index] for (key, values), index in pairs}

    def _is_default(self, params: Params) -> bool:
        with suppress(InputError):  # such a point is a trial, which fails with the reason
            stated = self._campaign.at(params).stated()
            return all(value_at(stated, key) == value for key, value in self._defaults.items())
        return False


class EarlyStopping(ASHAScheduler):
    """ASHA, but it spares the defaults, the first few, and a trial that may yet catch up."""

    def __init__(self, trials: TrialStore) -> None:
        first = ASHA_RUNGS.percents[0]
        super().__init__(time_attr="percent", grace_period=first, max_t=100, reduction_factor=2)
        self._trials, self._sign = trials, 1 if trials.maximize else -1

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        rung, ours = result["percent"], self._trials.known[trial.trial_id]
        # The rung also holds the trials from before a resume, and those that converged sooner.
        scores = dict(self._brackets[0]._rungs)[rung]
        scores.clear()
        for other in self._trials.ordered():
            if other is not ours and str(rung) in other.scores:
                scores[other.key] = self._sign * other.scores[str(rung)]
        verdict = super().on_trial_result(tune_controller, trial, result)
        if verdict != self.STOP or ours.number == 0 or len(scores) <= _QUORUM:
            return self.CONTINUE
        if "before" in result:  # would it pass the median by its end, at twice its recent pace?
            hope = result["value"] + 2 * (result["value"] - result["before"]) * (100 - rung) / 20
            if self._sign * hope > statistics.median(scores.values()):
                return self.CONTINUE
        ours.reason = f"It was in the worse half after {rung}% of its work."
        return self.STOP


def _text(params: Params) -> str:
    return json.dumps(params, sort_keys=True)
