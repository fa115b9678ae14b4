"""Proposals and early stopping, on objectives whose answer is known."""

import itertools
import math
import statistics
from pathlib import Path
from types import SimpleNamespace

import pytest

from gradnet_platform._tuning.campaign import load_campaign
from gradnet_platform._tuning.rungs import ASHA_RUNGS
from gradnet_platform._tuning.search import EarlyStopping, Search, param_space
from gradnet_platform._tuning.tasks import Tasks
from gradnet_platform._tuning.trial_store import TrialStore
from gradnet_platform._tuning.trials import Trial

LR = {"train.lr": {"loguniform": [1e-4, 1]}}


def unopened(search, fixed=None, **keys):
    """The store of a campaign that has no folder."""
    campaign = load_campaign({"problem": "xor-gate", "search": search, "set": fixed, **keys})
    return TrialStore(campaign, Tasks(campaign), SimpleNamespace(out=Path("none")), ASHA_RUNGS)


def searched(search, defaults, score=lambda params: 0.0, afresh=False, **keys):
    """The points of a search that minimises `score`. `afresh` resumes before every trial."""
    store, searcher = unopened(search, defaults, **keys), None
    for name in map(str, itertools.count()):
        if afresh or not searcher:
            searcher = Search(store)
            searcher.set_search_properties("value", "min", param_space(store.campaign))
        if (config := searcher.suggest(name)) == Search.FINISHED:
            return [trial.params for trial in store.ordered()[1:]]
        trial = store.trials[int(name)] = store.known[name]
        assert config == (trial.params or defaults)
        trial.status = "finished"
        trial.runs.append({"seed": 0, "status": "finished", "value": score(config)})
        searcher.on_trial_complete(name)


def distance(params):
    return abs(math.log10(params["train.lr"]) + 3)


def test_optuna_closes_in_on_the_minimum_and_random_search_does_not():
    def late(method):
        points = searched(LR, {"train.lr": 5.0}, distance, trials=40, method=method)
        assert all(1e-4 <= point["train.lr"] <= 1 for point in points)
        return statistics.fmean(map(distance, points[-20:]))

    assert late("optuna") < 0.7 * late("random")


def test_a_resumed_search_proposes_the_same_points():
    points = searched(LR, {"train.lr": 0.2}, distance, trials=12)
    assert searched(LR, {"train.lr": 0.2}, distance, afresh=True, trials=12) == points
    assert searched(LR, {"train.lr": 0.2}, distance, trials=12, seed=1) != points


@pytest.mark.parametrize("method", ["optuna", "random", "grid"])
def test_a_finite_search_tries_each_point_once_and_not_the_defaults_again(method):
    search = {"train.lr": [0.1, 0.2], "train.steps": {"randint": [1, 3]}}
    points = searched(search, {"train.lr": 0.2, "train.steps": 3}, afresh=True, method=method)
    everything = [(0.1, 1), (0.1, 2), (0.1, 3), (0.2, 1), (0.2, 2)]
    assert sorted(tuple(point.values()) for point in points) == everything


@pytest.mark.parametrize("sign", [1, -1])
def test_the_worse_half_is_stopped_but_never_the_defaults_or_the_first_few(sign):
    store = unopened(LR)
    store.maximize = sign > 0

    def stops(number, value, **more):
        """With a new scheduler each time, as after a resume."""
        scheduler, theirs = EarlyStopping(store), SimpleNamespace(trial_id=f"id {number}")
        scheduler.set_search_properties("value", "max" if sign > 0 else "min")
        scheduler.on_trial_add(None, theirs)
        trial = Trial(number, {}, scores={"80": sign * value})
        store.trials[number] = store.known[theirs.trial_id] = trial
        result = {"percent": 80, "value": sign * value, **more}
        return scheduler.on_trial_result(None, theirs, result) == "STOP"

    scores = {1: 5, 2: 4, 3: 3, 4: 3.5, 5: 6, 0: 1}
    assert [number for number, score in scores.items() if stops(number, score)] == [4]
    assert not stops(6, 3, before=sign * 2)  # it may catch up
    assert stops(6, 3, before=sign * 2.9)


@pytest.mark.parametrize(
    ("changes", "rungs"),
    [
        ({}, [20, 40, 80]),
        ({"smoothing.radius": 1}, [20, 40, 80]),
        ({"train.schedule": "cosine"}, [80]),
        ({"smoothing.radius": 1, "smoothing.anneal": "exponential"}, [80]),
        ({"smoothing.radius": 1, "smoothing.anneal": "linear"}, []),
        ({"train.prune_to": 3}, []),
    ],
)
def test_a_run_is_judged_only_where_its_value_says_something(changes, rungs):
    fixed = {"train.schedule": "constant", **changes}
    campaign = load_campaign({"problem": "karate-club", "search": LR, "set": fixed})
    assert ASHA_RUNGS.within(campaign.problem, Tasks(campaign).default) == rungs


def test_several_runs_are_judged_between_them_and_not_after_the_last():
    assert [ASHA_RUNGS.between(done, 3) for done in (1, 2, 3)] == [20, 40, None]
    assert ASHA_RUNGS.between(1, 10) is None
