"""Campaigns from Python, on one shared Ray cluster and one MLflow store."""

import csv
import os
import signal
import statistics
import time

import pytest
import yaml
from ray import tune
from ray.tune.schedulers import ASHAScheduler, PopulationBasedTraining

import gradnet_platform
from campaigns import rows_of, runs_of, values_of
from gradnet_core import InputError
from gradnet_platform._cluster.connection import connected, environment
from gradnet_platform._runs.events import Display
from gradnet_platform._tracking.store import open_client
from gradnet_platform._tuning.campaign import load_campaign
from gradnet_platform._tuning.tune import run_campaign

LOSS = """
import os
from pathlib import Path

def loss(network):
    size = float(network.weights.detach().mean())
    if size > 500:
        raise RuntimeError("too large")
    if 5 < size < 50 and not Path({marker!r}).exists():
        Path({marker!r}).touch()
        os._exit(1)
    return ((network.weights - 2) ** 2).mean() * (float("nan") if size > 50 else 1)
"""


@pytest.fixture(scope="module")
def uri(tmp_path_factory):
    uri = f"sqlite:///{tmp_path_factory.mktemp('store')}/mlflow.db"
    with connected(None), environment({"MLFLOW_TRACKING_URI": uri}):
        yield uri


@pytest.fixture
def bowl(tmp_path):
    """A problem whose least loss, 0, has every weight at 2."""
    (tmp_path / "loss.py").write_text(LOSS.format(marker=str(tmp_path / "died")))
    return {
        "network": {"nodes": 4},
        "objective": {"python": f"{tmp_path}/loss.py:loss"},
        "train": {"optimizer": "adam", "lr": 0.05, "steps": 50, "init_scale": 1},
        "resources": {"workers": 1},
        "output": {"pictures": False},
    }


def test_a_nan_an_exception_and_a_dead_worker_harm_no_other_trial(uri, bowl, tmp_path):
    out, scales = tmp_path / "out", [1000, 100, 10, 2]
    campaign = {"problem": bowl, "search": {"train.init_scale": {"grid": scales}}}
    result = gradnet_platform.tune(campaign, out)

    rows, (_, _, children) = rows_of(out), runs_of(out, uri)
    statuses = ["finished", "failed", "failed", "finished", "finished"]
    assert [row["status"] for row in rows] == statuses
    assert [run.info.status.lower() for run in children] == statuses
    assert [float(row["train.init_scale"]) for row in rows] == [1, *scales]
    assert "too large" in rows[1]["reason"]
    assert rows[1]["value"] == rows[2]["value"] == ""
    assert (tmp_path / "died").exists()
    assert [float(rows[3]["value"])] == values_of(bowl, {"train.init_scale": 10})
    assert result["status"] == "finished"
    assert result["value"] == min(float(row["value"]) for row in rows if row["value"])


def test_sharded_trials_are_stopped_at_a_share_of_their_own_steps(uri, bowl, tmp_path):
    out = tmp_path / "out"
    campaign = {
        "problem": {**bowl, "smoothing": {"radius": 0.05, "batch_size": 4}},
        "set": {"resources": {"workers": 2, "shards": 2}, "train.schedule": "constant"},
        "search": {"train.lr": {"grid": [0.04, 1e-4, 0.03]}, "train.steps": {"grid": [50, 100]}},
        "early_stopping": True,
    }
    result = gradnet_platform.tune(campaign, out)

    rows, (client, _, children) = rows_of(out), runs_of(out, uri)
    assert [(row["status"], row["steps"]) for row in rows[3:5]] == [
        ("stopped", "10"),
        ("stopped", "20"),
    ]
    assert rows[6]["status"] == "finished"
    (group,) = {run.data.tags["devices"] for run in children}
    assert group.count("pid") == 2
    stopped = children[4]
    assert (stopped.info.status, stopped.data.tags["status"]) == ("FINISHED", "stopped")
    curve = client.get_metric_history(stopped.info.run_id, "best_value")
    assert sorted(point.step for point in curve) == list(range(21))
    weights = [
        w for *_, w in gradnet_platform.load_network(stopped.info.run_id).edges.data("weight")
    ]
    assert statistics.fmean((w - 2) ** 2 for w in weights) == pytest.approx(float(rows[4]["value"]))
    assert yaml.safe_load((out / "best.yaml").read_text())["resources"]["shards"] == 2
    assert values_of(out / "best.yaml") == pytest.approx([result["value"]], rel=1e-6)


def test_an_interrupted_sweep_of_several_seeds_resumes(uri, tmp_path):
    class CtrlC(Display):
        def progress(self, label, point, steps):
            if label.startswith("trial 01") and not hasattr(self, "pressed"):
                self.pressed = os.kill(os.getpid(), signal.SIGINT)
                time.sleep(0.5)  # for the main thread to handle it

    out = tmp_path / "out"
    problem = {
        "network": {"candidates": {"generator": "path_graph", "args": [6]}},
        "budget": {"total": 1},
        "objective": "algebraic_connectivity",
        "train": {"steps": 3, "init": "random"},
        "restarts": 2,
        "resources": {"workers": 1},
    }
    campaign = {"problem": problem, "search": {"budget.total": [1, 2, 4]}, "seeds": 2}
    options = {"resume": False, "overwrite": False, "address": None}
    assert run_campaign(load_campaign(campaign), out, CtrlC(), **options)["status"] == "interrupted"
    _, parent, children = runs_of(out, uri)
    assert [run.info.status for run in (parent, *children)] == ["KILLED", "FINISHED", "KILLED"]
    with pytest.raises(InputError, match="--resume"):
        gradnet_platform.tune(campaign, out)
    with pytest.raises(InputError, match=r"has changed.*seeds"):
        gradnet_platform.tune(campaign, out, {"seeds": 3}, resume=True)

    result = gradnet_platform.tune(campaign, out, resume=True)
    _, parent, children = runs_of(out, uri)
    assert [run.info.status for run in (parent, *children)] == ["FINISHED"] * 4
    for row, total in zip(rows_of(out), [1, 2, 4], strict=True):
        seeds = [max(values_of(problem, {"budget.total": total, "train.seed": s})) for s in (0, 1)]
        assert float(row["value"]) == statistics.fmean(seeds)
    assert max(values_of(out / "best.yaml")) == result["best_seed_value"] == max(seeds)
    assert (out / "search.png").exists()


def test_a_time_limit_stops_the_trials_but_lets_the_defaults_finish(uri, bowl, tmp_path):
    campaign = {
        "problem": bowl,
        "set": {"train.tolerance": 0, "resources.workers": 2},
        "search": {"train.steps": {"randint": [10**8, 10**9]}},
        "max_seconds": 0.01,
    }
    result = gradnet_platform.tune(campaign, tmp_path / "out")
    default, *others = rows_of(tmp_path / "out")
    assert (result["status"], default["status"], default["steps"]) == ("finished", "finished", "50")
    assert all(row["status"] == "stopped" and row["value"] for row in others)
    assert len(others) <= 1


def test_a_front_lists_each_budget_with_its_bound_and_a_run_replaces_it_whole(uri, tmp_path):
    out = tmp_path / "out"
    problem = {
        "network": {"nodes": 4},
        "budget": {"per_node": 5},
        "objective": "algebraic_connectivity",
        "resources": {"workers": 1},
    }
    front = {"of": "budget.total", "from": 3, "to": 6, "points": 3}
    result = gradnet_platform.tune({"problem": problem, "front": front}, out)
    with (out / "front.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["budget.total"]) for row in rows] == [3, 4.5, 6]
    for row, optimum in zip(rows, [1, 1.5, 2], strict=True):  # equal weights give total / 3
        assert [float(row["value"]), float(row["bound"])] == pytest.approx([optimum] * 2, rel=1e-3)
    client, parent, _ = runs_of(out, uri)
    assert {"front.csv", "front.png"} <= {f.path for f in client.list_artifacts(parent.info.run_id)}
    assert result["best_trial"] == 2

    gradnet_platform.run(problem, out, {"output.pictures": False}, overwrite=True)
    assert {path.name for path in out.glob("[!.]*")} == {
        *("result.json", "problem.yaml", "edges.csv", "adjacency.npz", "network.graphml"),
        *("checkpoints", "tracking"),
    }


def own_tuner(uri, problem, folder, scheduler, rates, **options):
    """A user's Tuner over these learning rates: its results, and its MLflow runs by trial."""
    problem = {**problem, "name": folder.name}
    results = tune.Tuner(
        gradnet_platform.trainable(problem, {"train.schedule": "constant"}),
        param_space={"train.lr": tune.grid_search(rates)},
        tune_config=tune.TuneConfig(
            metric="value", mode="min", scheduler=scheduler, reuse_actors=True, **options
        ),
        run_config=tune.RunConfig(storage_path=str(folder), verbose=0),
    ).fit()
    client = open_client(uri)
    experiment = [client.get_experiment_by_name("gradnet").experiment_id]
    (parent,) = client.search_runs(experiment, f"run_name = '{folder.name}'")
    children = client.search_runs(experiment, f"tags.mlflow.parentRunId = '{parent.info.run_id}'")
    assert parent.info.status == "FINISHED"
    assert parent.data.metrics["value"] == results.get_best_result().metrics["value"]
    return results, {float(run.data.params["train.lr"]): run for run in children}


def loss_in(checkpoint):
    graph = gradnet_platform.read_graph(f"{checkpoint.path}/network.graphml")
    return statistics.fmean((graph.weights - 2) ** 2)


def test_a_users_own_tuner_stops_trials_with_asha(uri, bowl, tmp_path):
    rates, asha = [0.04, 1e-4, -1], ASHAScheduler(grace_period=2, reduction_factor=2)
    results, runs = own_tuner(uri, bowl, tmp_path / "asha", asha, rates, max_concurrent_trials=1)
    good, slow, bad = sorted(results, key=lambda result: rates.index(result.config["train.lr"]))
    assert [good.metrics["value"]] == values_of(bowl, {**good.config, "train.schedule": "constant"})
    assert (good.metrics["step"], slow.metrics["step"]) == (50, 10)
    assert "train.lr: should be greater than 0" in str(bad.error)
    assert [runs[rate].data.tags["status"] for rate in rates] == ["finished", "stopped", "failed"]
    for result in (good, slow):
        value, run = result.metrics["value"], runs[result.config["train.lr"]]
        assert [loss_in(result.checkpoint), run.data.metrics["value"]] == pytest.approx([value] * 2)


def test_population_based_training_goes_on_from_a_better_trial_at_a_new_rate(uri, bowl, tmp_path):
    pbt = PopulationBasedTraining(
        time_attr="step",
        perturbation_interval=25,
        hyperparam_mutations={"train.lr": lambda: 0.02},
        resample_probability=1,
        quantile_fraction=0.5,
        synch=True,
    )
    results, runs = own_tuner(uri, bowl, tmp_path / "pbt", pbt, [0.01, 1e-6])
    assert sorted(result.config["train.lr"] for result in results) == [0.01, 0.02]
    assert [result.metrics["step"] for result in results] == [50, 50]
    assert [run.data.tags["status"] for run in runs.values()] == ["finished"] * 2

    def curve(rate, name):
        points = open_client(uri).get_metric_history(runs[rate].info.run_id, name)
        return {point.step: point.value for point in points}

    assert (curve(1e-6, "lr")[25], curve(1e-6, "lr")[27]) == (1e-6, 0.02)
    assert curve(1e-6, "loss")[26] < curve(0.01, "loss")[25] < curve(1e-6, "loss")[25]
    best = results.get_best_result()
    assert loss_in(best.checkpoint) == pytest.approx(best.metrics["value"])
