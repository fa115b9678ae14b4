"""What a campaign may say, all of it checked before Ray starts."""

from pathlib import Path

import pytest

from gradnet_core import InputError
from gradnet_platform._tuning.campaign import load_campaign
from gradnet_platform._tuning.tasks import Tasks
from harness import gradnet

CONFIGS = sorted((Path(__file__).parents[2] / "tune_configs").glob("*.yaml"))
NOISE = "set: {smoothing.radius: 0.1}"


def checked(folder, search, rest="", problem="les-miserables"):
    file = folder / "c.yaml"
    file.write_text(f"problem: {problem}\nsearch:\n  {search}\n{rest}\n")
    campaign = load_campaign(file)
    Tasks(campaign).check()
    return campaign


@pytest.mark.parametrize(
    ("search", "rest", "message"),
    [
        ("train.lr: {loguniform: [0.01, 1]}", "", "line 3: search.train.lr: L-BFGS"),
        ("train.schedule: [linear, cosine]", "", "ignores this key"),
        ("smoothing.batch_size: [8, 16]", "", "no effect without noise"),
        ("train.patience: [5, 50]", NOISE, "takes all its steps"),
        ("train.init_mix: [0.1, 0.9]", "set: {restarts: 1}", "train.init: uniform"),
        ("resources.cpus: [1, 2]", "", "does not change the result"),
        ("train.lrr: [0.1]", "", "line 3: train.lrr: unknown key. Did you mean 'lr'"),
        ("objective.horizon: [1, 2]", "", "line 3: objective.horizon"),
        ("train.optimizer: [adam, adan]", "", "'adan' is unknown"),
        ("train.lr: {uniform: [0, 1]}", NOISE, "greater than 0"),
        ("train.lr: {loguniform: [0, 1]}", NOISE, "above 0"),
        ("train.lr: {uniform: [2, 1]}", NOISE, "the lower first"),
        ("train.lr: {uniform: [1, .inf]}", NOISE, "two numbers"),
        ("train.lr: {logunifrom: [1, 2]}", NOISE, "Did you mean 'loguniform'"),
        ("train.lr: {choice: []}", NOISE, "needs a list"),
        ("train.lr: [1, 1]", NOISE, "listed twice"),
        ("train.lr: 0.1", NOISE, "belongs under `set`"),
        ("train.steps: {uniform: [10, 20]}", "", "use randint"),
        ("train.lr: {uniform: [1, 2]}", "method: grid", "a grid needs a list"),
        ("budget.per_node: [1, 2]", "early_stopping: true", "changes the problem itself"),
        ("train.seed: [1, 2]", "seeds: 2", "line 4: seeds"),
        ("train.steps: [1, 2]", "trails: 3", "line 4: trails: unknown key. Did you mean 'trials'"),
        ("train.steps: [1, 2]", "restarts: 3", "Put it under `set`"),
        ("train.steps: [1, 2]", "set: {train.step: 3}", "line 4: train.step: unknown key"),
    ],
)
def test_a_bad_campaign_is_refused_with_its_line(tmp_path, search, rest, message):
    with pytest.raises(InputError) as refusal:
        checked(tmp_path, search, rest)
    assert "c.yaml, line" in str(refusal.value)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    "other", ["train.optimizer: [lbfgs, adam]", "smoothing.radius: {uniform: [0, 1]}"]
)
def test_a_key_that_some_trials_heed_may_be_searched(tmp_path, other):
    campaign = checked(tmp_path, f"train.lr: {{loguniform: [1e-3, 1]}}\n  {other}")
    assert (campaign.method, campaign.stops_early, campaign.trials) == ("optuna", True, 24)


def test_a_key_that_changes_the_problem_makes_a_sweep(tmp_path):
    campaign = checked(tmp_path, "budget.total: [1, 2, 3]")
    assert (campaign.method, campaign.stops_early, campaign.trials) == ("grid", False, 4)
    assert Tasks(campaign).at({"budget.total": 3}).space.total == 3


@pytest.mark.parametrize(
    ("front", "rest", "message"),
    [
        ("{of: budget.totl, from: 1, to: 2}", "", "Did you mean 'total'"),
        ("{of: budget.total, from: 1}", "", "front.to: this key is required"),
        ("{of: budget.total, from: 1, to: 1}", "", "differs"),
        ("{of: budget.total, from: 1, to: -1, points: 2}", "", "greater than 0"),
        ("budget.total", "", "needs the form"),
        ("{of: budget.total, from: 1, to: 2}", "search: {train.steps: [1]}", "Remove this"),
    ],
)
def test_a_bad_front_is_refused_with_its_line(tmp_path, front, rest, message):
    (tmp_path / "c.yaml").write_text(f"problem: les-miserables\nfront: {front}\n{rest}\n")
    with pytest.raises(InputError, match=rf"c\.yaml, line [23].*{message}"):
        load_campaign(tmp_path / "c.yaml")


def test_a_front_of_a_list_item_begins_with_its_first_point_and_survives_restating():
    limit = {"name": "algebraic_connectivity", "at_least": 9}
    problem = {"network": {"nodes": 4}, "objective": "cost", "subject_to": [limit]}
    front = {"of": "subject_to.0.at_least", "from": 0.1, "to": 0.4, "points": 4}
    campaign = load_campaign(load_campaign({"problem": problem, "front": front}).stated())
    assert (campaign.trials, campaign.search[front["of"]].values) == (4, (0.1, 0.2, 0.3, 0.4))
    tasks = Tasks(campaign)
    assert [tasks.at(p).objective.limits[0].number for p in ({}, {front["of"]: 0.3})] == [0.1, 0.3]


def test_paths_are_relative_to_the_campaign_and_survive_restating(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(f"source,target\n1,2\n2,{name}\n")
    campaign = checked(tmp_path, "network.candidates: [a.csv, b.csv]", "set: {train: {steps: 7}}")
    again = load_campaign(campaign.stated(), {"trials": 2, "train.seed": 5})
    assert set(again.files()) == {tmp_path / "a.csv", tmp_path / "b.csv"}
    assert (again.trials, again.problem.keys.train.steps, again.problem.keys.train.seed) == (
        2,
        7,
        5,
    )


@pytest.mark.parametrize("file", CONFIGS, ids=lambda file: file.stem)
def test_the_ready_made_campaigns_pass_every_check(file):
    campaign = load_campaign(file)
    assert Tasks(campaign).check().space.size > 0
    assert campaign.trials > 1


def test_a_refusal_exits_with_2_and_leaves_nothing(tmp_path):
    (tmp_path / "c.yaml").write_text("problem: les-miserable\nsearch: {train.steps: [1]}\n")
    done = gradnet("tune", "c.yaml", "--out", "out", cwd=tmp_path, code=2)
    assert "c.yaml, line 1" in done.stderr
    assert "Did you mean 'les-miserables'" in done.stderr
    assert "no MLflow store" in gradnet("ui", cwd=tmp_path, code=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["c.yaml"]
