"""Choosing the next point. It follows from the seed and the trials so far, so nothing is saved."""

import itertools
import json
import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState, create_trial

from gradnet_core import InputError
from gradnet_platform._tuning.campaign import Campaign, Params, value_at
from gradnet_platform._tuning.ranges import Range
from gradnet_platform._tuning.trials import ENDED, Trial

_REDRAWS = 20  # before a finite search takes the first point that is left


class Proposals:
    """No point is proposed twice, nor one that is the defaults over again."""

    def __init__(self, campaign: Campaign, defaults: dict[str, Any], maximize: bool) -> None:
        self._campaign, self._defaults, self._maximize = campaign, defaults, maximize
        self._search = campaign.search
        self._space = {key: _distribution(values) for key, values in self._search.items()}
        self._grid = self._points() if campaign.size < math.inf else iter(())

    def next(self, number: int, trials: Collection[Trial]) -> Params | None:
        """The point of this trial, or None if every point has been tried."""
        used = {_text(trial.params) for trial in trials}
        drawn = () if self._campaign.method == "grid" else self._draws(number, trials)
        for params in itertools.chain(drawn, self._grid):
            if _text(params) not in used and not self._is_default(params):
                return params
        return None

    def _points(self) -> Iterator[Params]:
        sizes = [int(values.size) for values in self._search.values()]
        for indices in np.ndindex(*sizes):
            pairs = zip(self._search.items(), indices, strict=True)
            yield {key: values[index] for (key, values), index in pairs}

    def _draws(self, number: int, trials: Collection[Trial]) -> Iterator[Params]:
        address = np.random.SeedSequence(self._campaign.keys.seed, spawn_key=(number,))
        for attempt, seed in enumerate(address.generate_state(_REDRAWS).tolist()):
            learn = self._campaign.method == "optuna" and attempt == 0
            drawn = self._draw(seed, trials if learn else ())
            yield {
                key: values[drawn[key]] if values.listed else values.tidy(drawn[key])
                for key, values in self._search.items()
            }

    def _draw(self, seed: int, trials: Collection[Trial]) -> dict[str, Any]:
        """Optuna's TPE, which draws at random while it knows few trials."""
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            sampler = optuna.samplers.TPESampler(
                seed=seed,
                n_startup_trials=min(max(self._campaign.trials // 3, 4), 10),
                multivariate=True,
                constant_liar=True,  # keeps trials that run side by side apart
            )
            direction: Any = "maximize" if self._maximize else "minimize"
            study = optuna.create_study(sampler=sampler, direction=direction)
            study.add_trials(known for trial in trials if (known := self._known(trial)))
            return dict(study.ask(self._space).params)

    def _known(self, trial: Trial) -> FrozenTrial | None:
        """The trial as Optuna sees it. A failed one counts as the worst, so that it is avoided."""
        point = trial.params or self._defaults
        if not all(values.holds(point[key]) for key, values in self._search.items()):
            return None
        params = {
            key: values.values.index(point[key]) if values.listed else point[key]
            for key, values in self._search.items()
        }
        result: dict[str, Any] = {"state": TrialState.RUNNING}
        if trial.status == "finished":
            result = {"value": trial.value(self._maximize)}
        elif trial.status in ENDED:
            scores = trial.scores if trial.status == "stopped" else {}
            reached = {int(rung): score for rung, score in scores.items()}
            result = {"state": TrialState.PRUNED, "intermediate_values": reached}
        return create_trial(params=params, distributions=self._space, **result)

    def _is_default(self, params: Params) -> bool:
        with suppress(InputError):  # such a point is a trial, which fails with the reason
            stated = self._campaign.at(params).stated()
            return all(value_at(stated, key) == value for key, value in self._defaults.items())
        return False


def _distribution(values: Range) -> BaseDistribution:
    if values.listed:  # by position, since Optuna takes no lists or mappings as choices
        return CategoricalDistribution(range(len(values.values)))
    low, high = values.values
    return (IntDistribution if values.whole else FloatDistribution)(low, high, log=values.log)


def _text(params: Params) -> str:
    return json.dumps(params, sort_keys=True)
