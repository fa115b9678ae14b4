"""What release 0.1.0 stored opens, resumes and reaches MLflow. Only add to these."""

import csv
import json
import shutil

import pytest

import gradnet_platform
from gradnet_platform._cluster.connection import connected
from gradnet_platform._tracking.store import open_client
from release.stored import OPTIMUM, PROJECT, STORED, copy_output, curve, family


@pytest.fixture(scope="module")
def cluster():
    """One Ray for the tests that resume, which they reach at the address `auto`."""
    with connected(None):
        yield


@pytest.fixture(autouse=True)
def project(tmp_path):
    shutil.copytree(PROJECT, tmp_path, dirs_exist_ok=True)


def read(file):
    if file.suffix == ".json":
        return json.loads(file.read_text())
    return list(csv.DictReader(file.read_text("utf-8-sig").splitlines()))


def assert_went_on(client, before, curves, after):
    """The same runs have finished, and each has kept its points and has every step once."""
    assert {run.info.run_id for run in before} <= {run.info.run_id for run in after}
    assert {run.info.status for run in after} == {"FINISHED"}
    for run, old in zip(before[1:], curves, strict=True):
        new = curve(client, run)
        assert new[: len(old)] == old
        assert [step for step, _ in new] == list(range(len(new)))


def test_records_that_were_not_delivered_reach_the_same_runs(uri, tmp_path, command):
    out, client = copy_output("undelivered-run", tmp_path, uri), open_client(uri)
    result = read(out / "result.json")
    parent, child = family(client, result["mlflow_run_id"])
    assert parent.info.status == "RUNNING" and 0 < len(curve(client, child)) < 61

    assert "Everything is delivered" in command("sync undelivered-run").stdout
    parent, child = family(client, result["mlflow_run_id"])
    assert (parent.info.status, child.info.status) == ("FINISHED", "FINISHED")
    assert [step for step, _ in curve(client, child)] == list(range(61))
    assert parent.data.metrics["value"] == result["value"]
    graph = gradnet_platform.load_network(parent.info.run_id, tracking_uri=uri)
    for row in read(out / "edges.csv"):
        assert graph.edges[row["source"], row["target"]]["weight"] == float(row["weight"])


def test_an_interrupted_sharded_run_goes_on(cluster, uri, tmp_path, command):
    out, client = copy_output("sharded-run", tmp_path, uri), open_client(uri)
    stopped = read(out / "result.json")
    before = family(client, stopped["mlflow_run_id"])
    curves = [curve(client, run) for run in before[1:]]
    assert stopped["status"] == "interrupted" and stopped["value"] > 1.001 * OPTIMUM

    shards = "--set resources.workers=2 --set resources.shards=2"
    said = command(f"run path.yaml --out sharded-run {shards} --resume --address auto --json")
    result = json.loads(said.stdout)
    assert "step 0," not in said.stderr
    assert result.keys() >= stopped.keys() and len(result["restarts"][0]["devices"]) == 2
    assert result["initial_value"] == stopped["initial_value"]
    assert (
        OPTIMUM <= result["value"] <= read(STORED / "undelivered-run/result.json")["value"] * 1.0001
    )
    assert_went_on(client, before, curves, family(client, result["mlflow_run_id"]))


def test_an_interrupted_campaign_goes_on(cluster, uri, tmp_path, command):
    out, client = copy_output("interrupted-campaign", tmp_path, uri), open_client(uri)
    stopped, rows = read(out / "campaign.json"), read(out / "trials.csv")
    before = family(client, stopped["mlflow_run_id"])
    curves = [curve(client, run) for run in before[1:]]
    assert [row["status"] for row in rows] == ["finished", "finished", "interrupted"]

    said = command(f"tune search.yaml --out {out.name} --set seed=0 --resume --address auto --json")
    result, now = json.loads(said.stdout), read(out / "trials.csv")
    assert result.keys() >= stopped.keys() and result["status"] == "finished"
    assert [{key: row[key] for key in rows[0]} for row in now[:2]] == rows[:2]
    assert (now[2]["status"], now[2]["train.lr"]) == ("finished", rows[2]["train.lr"])
    assert not [
        line for line in said.stderr.splitlines() if "trial 02" in line and "step 0," in line
    ]
    assert len({row["train.lr"] for row in now}) == len(now) == 4
    assert OPTIMUM <= result["value"] <= stopped["value"]
    after = family(client, result["mlflow_run_id"])
    assert len(after) == 5
    assert_went_on(client, before, curves, after)


def test_a_finished_campaign_opens_and_searches_further(cluster, uri, tmp_path):
    out, client = copy_output("finished-campaign", tmp_path, uri), open_client(uri)
    finished, rows = read(out / "campaign.json"), read(out / "trials.csv")
    before = family(client, finished["mlflow_run_id"])
    curves = [curve(client, run) for run in before[1:]]

    result = gradnet_platform.tune(
        campaign=tmp_path / "search.yaml",
        out=out,
        changes={"trials": 5},
        resume=True,
        overwrite=False,
        address="auto",
    )
    now = read(out / "trials.csv")
    assert [{key: row[key] for key in rows[0]} for row in now[:4]] == rows
    assert len({row["train.lr"] for row in now}) == len(now) == 5
    assert OPTIMUM <= result["value"] <= finished["value"]
    assert result["default_value"] == finished["default_value"]
    after = family(client, result["mlflow_run_id"])
    assert len(after) == 6
    assert_went_on(client, before, curves, after)


def test_a_stored_problem_runs_and_a_stored_network_starts_it(uri, tmp_path):
    stored = (STORED / "finished-campaign/best.yaml").read_text()
    (tmp_path / "best.yaml").write_text(stored.replace("/tmp/example/", ""))
    campaign = read(STORED / "finished-campaign/campaign.json")
    result = gradnet_platform.run(
        problem=tmp_path / "best.yaml",
        out=copy_output("undelivered-run", tmp_path, uri),
        changes={"train.start": f"runs:/{campaign['mlflow_run_id']}"},
        resume=False,
        overwrite=True,
        address=None,
    )
    assert result["initial_value"] == pytest.approx(campaign["value"], rel=1e-9)
    assert OPTIMUM <= result["value"] <= result["initial_value"]
