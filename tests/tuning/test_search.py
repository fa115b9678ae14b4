"""Proposals and early stopping, on objectives whose answer is known."""

import math
import statistics

import pytest

from gradnet_platform._tuning.campaign import load_campaign
from gradnet_platform._tuning.messages import Reached
from gradnet_platform._tuning.proposals import Proposals
from gradnet_platform._tuning.stopping import Referee, rung_between, rungs_within
from gradnet_platform._tuning.tasks import Tasks
from gradnet_platform._tuning.trials import Trial

LR = {"train.lr": {"loguniform": [1e-4, 1]}}


def searched(search, defaults, score=lambda params: 0.0, afresh=False, **keys):
    """The points of a search that minimises `score`. `afresh` resumes before every trial."""
    campaign = load_campaign({"problem": "xor-gate", "search": search, **keys})
    proposals, trials = Proposals(campaign, defaults, maximize=False), []
    params = {}
    while params is not None and len(trials) < campaign.trials:
        run = {"seed": 0, "status": "finished", "value": score(params or defaults)}
        trials.append(Trial(len(trials), params, status="finished", runs=[run]))
        proposals = Proposals(campaign, defaults, maximize=False) if afresh else proposals
        params = proposals.next(len(trials), trials)
    return [trial.params for trial in trials[1:]]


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
    referee = Referee(maximize=sign > 0)
    scores = {1: 5, 2: 4, 3: 3, 4: 3.5, 5: 6, 0: 1}
    stopped = [n for n, score in scores.items() if referee.stops(n, 80, sign * score)]
    assert stopped == [4]
    assert referee.may_catch_up(Reached(80, sign * 3, before=sign * 2))
    assert not referee.may_catch_up(Reached(80, sign * 3, before=sign * 2.9))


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
    assert rungs_within(Tasks(campaign).default) == rungs


def test_several_runs_are_judged_between_them_and_not_after_the_last():
    assert [rung_between(done, 3) for done in (1, 2, 3)] == [20, 40, None]
    assert rung_between(1, 10) is None
