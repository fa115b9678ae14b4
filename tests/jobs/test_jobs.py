"""Jobs on one real rehearsal cluster: a head, a worker, a token and an MLflow server.

The server starts on the store that release 0.1.0 left, which holds a stopped job.
"""

import json
import os
import shlex
import sqlite3
import zipfile
from contextlib import closing
from types import SimpleNamespace

import pytest
import requests
import torch

from gradnet_core import GradNetError, InputError
from gradnet_platform._jobs.api import Cluster
from gradnet_platform._jobs.client import check_versions
from gradnet_platform._jobs.driver import StateSaver, Superseded, choose_store
from gradnet_platform._jobs.job_store import SUBMISSION_KEY, JobStore
from gradnet_platform._jobs.request import JobRequest
from gradnet_platform._jobs.results import fetch
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._processes import free_port
from gradnet_platform._tracking.delivery import JOURNAL, Delivery
from gradnet_platform._tracking.journal import PARENT, Journal
from gradnet_platform._tracking.provenance import versions
from gradnet_platform._tracking.store import open_client
from gradnet_platform._tuning.campaign import load_campaign
from harness import gradnet, gradnet_here, result_of, started, until
from job_project import (
    LIMITED,
    assert_same_network,
    rows,
    run_here,
    write_limited_project,
    write_project,
)
from release.stored import JOB, OPTIMUM, curve, family, unpack_store

PASSWORD = "correct-horse"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    unpack_store(folder)
    ports = ("--port", free_port(), "--mlflow-port", free_port())
    # No `python` on the nodes' PATH is the one that has Ray.
    nodes = {"PATH": os.defpath}
    with started("cluster", "--folder", ".", "--cpus", 2, *ports, cwd=folder, env=nodes) as process:
        until(lambda: (folder / "env").exists() or process.poll() is not None)
        assert process.poll() is None, (folder / "output.txt").read_text()
        env = dict(w.split("=", 1) for w in shlex.split((folder / "env").read_text()) if "=" in w)
        yield SimpleNamespace(
            env={**env, "RAY_AUTH_TOKEN": ""},
            folder=folder,
            url=env["RAY_API_SERVER_ADDRESS"],
            uri=env["MLFLOW_TRACKING_URI"],
            token=(folder / "token").read_text(),
        )
        process.terminate()
        assert process.wait(60) == 0


@pytest.fixture
def work(tmp_path):
    return write_project(tmp_path / "mine", tmp_path / "hold")


def ask_ray(cluster, method, path):
    headers = {"Authorization": f"Bearer {cluster.token}"}
    response = requests.request(method, cluster.url + path, headers=headers, timeout=60)
    response.raise_for_status()
    return response.text


def test_a_sharded_job_is_stopped_forgotten_resumed_and_brought_home(cluster, work, tmp_path):
    # A name that only the submitter uses for the server, and a password, as through a tunnel.
    tunnel = cluster.uri.replace("127.0.0.1", f"me:{PASSWORD}@localhost")
    env, client = {**cluster.env, "MLFLOW_TRACKING_URI": tunnel}, open_client(cluster.uri)
    said = []

    def command(*args, code=0, run=gradnet_here):
        done = run(*args, cwd=tmp_path, env=env, code=code)
        said.append(done.stdout + done.stderr)
        return done

    value, weights = run_here(load_problem(work / "ring.yaml"))
    (tmp_path / "hold").touch()
    report = json.loads(command("submit", work / "ring.yaml", "--json", run=gradnet).stdout)
    job, parent = report["job_id"], report["mlflow_run_id"]
    assert report["status"] == "running"  # and its submitter has gone
    (tmp_path / "mine").rename(tmp_path / "gone")
    assert "still running" in command("jobs", "resume", job, code=2).stderr
    until(lambda: any(run.data.metrics for run in family(client, parent)))

    assert f"stopped. To go on: gradnet jobs resume {job}" in command("jobs", "stop", job).stdout
    before = family(client, parent)
    assert [run.info.status for run in before] == ["KILLED", "KILLED"]
    assert "in groups of 2" in command("jobs", "logs", job, "--follow", code=1).stdout
    said.append(ask_ray(cluster, "GET", "/api/jobs/"))
    ask_ray(cluster, "DELETE", f"/api/jobs/{job}")
    listed = json.loads(command("jobs", "list", "--json").stdout)
    assert [row["status"] for row in listed if row["job_id"] == job] == ["stopped"]
    command("jobs", "fetch", job, "--out", home := tmp_path / "home")
    assert result_of(home)["status"] == "interrupted"

    (tmp_path / "hold").unlink()
    (home / "notes.txt").write_text("mine")
    assert "already holds" in command("jobs", "resume", job, "--out", home, code=2).stderr
    resumed = command("jobs", "resume", job, "--out", home, "--overwrite")
    assert "step 0," not in resumed.stderr
    assert result_of(home)["value"] == pytest.approx(value, rel=1e-9)
    assert_same_network(home, weights)
    assert (home / "notes.txt").read_text() == "mine"
    assert run_here(load_problem(home / "problem.yaml"))[0] == value

    after = family(client, result_of(home)["mlflow_run_id"])
    assert [run.info.run_id for run in after] == [run.info.run_id for run in before]
    assert [run.info.status for run in after] == ["FINISHED", "FINISHED"]
    steps = [point.step for point in client.get_metric_history(after[1].info.run_id, "loss")]
    assert len(steps) == len(set(steps)) > 1

    files = [*home.rglob("*"), *cluster.folder.glob("mlflow.db*"), *cluster.folder.glob("*.log")]
    kept = [file.read_bytes() for file in files if file.is_file()]
    for archive in map(zipfile.ZipFile, cluster.folder.glob("artifacts/**/*.zip")):
        kept += map(archive.read, archive.namelist())
    everything = b"".join([*kept, *map(str.encode, [*said, ask_ray(cluster, "GET", "/api/jobs/")])])
    assert PASSWORD.encode() not in everything
    assert cluster.token.encode() not in everything


def test_a_campaign_uses_the_clusters_own_mlflow_and_equals_local_runs(cluster, work, tmp_path):
    env = {**cluster.env, "MLFLOW_TRACKING_URI": ""}
    done = gradnet_here(
        "submit", "mine/work/search.yaml", "--out", "o", "--json", cwd=tmp_path, env=env
    )
    result, campaign = json.loads(done.stdout)["result"], load_campaign(work / "search.yaml")
    trials = rows(tmp_path / "o/trials.csv")
    assert len(trials) == 3
    for trial in trials:
        graph = tmp_path / "mine" / trial["network.candidates"].partition("job-inputs/")[2]
        params = {"network.candidates": str(graph), "train.lr": float(trial["train.lr"])}
        assert float(trial["value"]) == pytest.approx(run_here(campaign.at(params))[0], rel=1e-9)
    assert len(family(open_client(cluster.uri), result["mlflow_run_id"])) == 4
    assert not (tmp_path / ".gradnet").exists()

    (tmp_path / "mine").rename(tmp_path / "gone")
    value, weights = run_here(load_problem(tmp_path / "o/best.yaml"))
    assert value == pytest.approx(result["value"], rel=1e-9)
    assert_same_network(tmp_path / "o", weights)


def test_node_variables_come_home_and_keep_their_limit(cluster, tmp_path):
    work = write_limited_project(tmp_path)
    gradnet_here("submit", "limited.yaml", "--out", "o", cwd=work, env=cluster.env)
    gains = {row["id"]: float(row["gain"]) for row in rows(work / "o/nodes.csv")}
    others = dict.fromkeys(("b", "c", "d", "no", "007"), 0.8)
    assert gains == pytest.approx({"a": 2, **others}, abs=1e-3)
    (limit,) = result_of(work / "o")["constraints"]
    assert limit["value"] == pytest.approx(gains["a"]) and gains["a"] <= 2 * (1 + 1e-6)


def test_an_infeasible_job_says_so_and_exits_with_1(cluster, tmp_path):
    args = ("limited.yaml", "--set=variables.gain.total=17.5", "--set=train.steps=30", "--wait")
    work = write_limited_project(tmp_path)
    done = gradnet_here("submit", *args, "--json", cwd=work, env=cluster.env, code=1)
    report = json.loads(done.stdout)
    assert report["status"] == "infeasible" and "jobs resume" not in done.stderr
    for overwrite in (False, True):  # into a folder whose nodes.csv is an input
        with pytest.warns(UserWarning, match="nodes.csv is yours"):
            fetch(JobStore(cluster.uri), report["job_id"], tmp_path / "data", overwrite)
        assert (tmp_path / "data/nodes.csv").read_text() == LIMITED["data/nodes.csv"]
    result = result_of(tmp_path / "data")
    assert result["status"] == "infeasible"
    assert f"status  infeasible. {result['message']}" in done.stderr
    assert result["constraints"][0]["value"] >= 2.5 - 1e-9  # the others take 15 at most
    run = open_client(cluster.uri).get_run(report["mlflow_run_id"])
    assert (run.info.status, run.data.tags["status"]) == ("FAILED", "infeasible")


def test_a_job_of_the_release_is_found_among_many_experiments_and_goes_on(cluster, tmp_path):
    with closing(sqlite3.connect(cluster.folder / "mlflow.db", timeout=60)) as database, database:
        database.executemany(
            "INSERT INTO experiments (name, artifact_location, lifecycle_stage, creation_time) "
            "VALUES (?, 'mlflow-artifacts:/newer', 'active', 1 << 42)",
            [(f"newer {number}",) for number in range(1001)],
        )
    client, store = open_client(cluster.uri), JobStore(cluster.uri)
    before = family(client, parent := store.run(JOB).info.run_id)
    points = curve(client, before[1])
    assert parent in [run.info.run_id for run in store.runs()]

    client.delete_run(parent)
    fetch(store, JOB, tmp_path / "early", overwrite=False)
    assert result_of(tmp_path / "early")["status"] == "interrupted"
    with pytest.raises(InputError, match=r"has been deleted .* Restore it"):
        store.experiment_of(JOB)
    client.restore_run(parent)

    done = gradnet_here(
        "jobs", "resume", JOB, "--out", "o", "--json", cwd=tmp_path, env=cluster.env
    )
    assert json.loads(done.stdout)["mlflow_run_id"] == parent and "step 0," not in done.stderr
    assert result_of(tmp_path / "o")["value"] == pytest.approx(OPTIMUM, rel=1e-3)
    after = family(client, parent)
    assert [(r.info.run_id, r.info.status) for r in after] == [
        (run.info.run_id, "FINISHED") for run in before
    ]
    assert curve(client, after[1])[: len(points)] == points
    assert [step for step, _ in curve(client, after[1])] == list(range(61))


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a cluster without a GPU")
def test_the_doctor_runs_as_a_job_and_says_that_there_is_no_gpu(cluster, tmp_path):
    done = gradnet_here("doctor", "--gpus", "--json", cwd=tmp_path, env=cluster.env, code=1)
    findings = json.loads(done.stdout)
    assert "Running as the job doctor-" in done.stderr
    assert sum("cpu computed" in finding["text"] for finding in findings) == 2
    (fault,) = (finding["text"] for finding in findings if not finding["ok"])
    assert "no GPU among 2 CPU(s) and 0 GPU(s) on 2 node(s), so none was tested" in fault


def test_a_refusal_on_the_cluster_is_the_submitters_exit_code(cluster, tmp_path):
    args = ("submit", "xor-gate", "--set", "resources.gpus=1", "--set", "resources.workers=99")
    done = gradnet_here(*args, cwd=tmp_path, env=cluster.env, code=2)
    assert "asked for 99 worker(s)" in done.stderr
    assert "jobs resume" not in done.stdout


def test_bad_input_is_refused_before_a_job_is_made(cluster, work):
    before = ask_ray(cluster, "GET", "/api/jobs/").count("submission_id")
    (work.parent / "today/links.csv").unlink()
    done = gradnet_here("submit", "ring.yaml", cwd=work, env=cluster.env, code=2)
    assert "ring.yaml, line 2" in done.stderr
    assert ask_ray(cluster, "GET", "/api/jobs/").count("submission_id") == before


def test_a_missing_or_wrong_token_is_named_and_not_shown(cluster, monkeypatch, tmp_path):
    assert (cluster.folder / "token").stat().st_mode & 0o077 == 0
    monkeypatch.setenv("HOME", str(tmp_path))  # an embedded Ray leaves its token in the home
    monkeypatch.delenv("RAY_AUTH_TOKEN_PATH", raising=False)
    for token, fault in [("", "needs a token"), (PASSWORD, "refuses the token in RAY_AUTH_TOKEN")]:
        monkeypatch.setenv("RAY_AUTH_TOKEN", token)
        with pytest.raises(GradNetError, match=fault) as caught:
            Cluster(cluster.url)
        assert PASSWORD not in str(caught.value)


def test_an_address_that_is_no_cluster_is_named(cluster, tmp_path):
    closed = f"127.0.0.1:{free_port()}"
    done = gradnet_here("jobs", "list", "--address", closed, cwd=tmp_path, env=cluster.env, code=1)
    assert f"no Ray cluster answers at http://{closed}" in done.stderr
    with pytest.raises(GradNetError, match="Ray's dashboard"):
        Cluster(cluster.uri)
    for address in ("auto", f"ray://{closed}", "http://", "127.0.0.1:x", f"a:b@{closed}"):
        with pytest.raises(InputError, match="--address"):
            Cluster(address)


def test_versions_must_agree_but_for_the_patch(cluster, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", cluster.token)
    theirs, ours = Cluster(cluster.url).versions(), versions()
    assert theirs == {"python": ours["python"], "ray": ours["ray"]}
    check_versions(theirs, {key: f"{text.rpartition('.')[0]}.99" for key, text in ours.items()})
    for key, fault in [("python", "has Python .* this machine 3.1.0"), ("ray", "has Ray")]:
        with pytest.raises(GradNetError, match=fault):
            check_versions(theirs, {**ours, key: "3.1.0"})


def test_an_mlflow_that_the_workers_cannot_use_is_refused(cluster, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="not a server"):
        JobStore("sqlite:///mlflow.db")
    open_client(cluster.uri).create_experiment("local", tmp_path.as_uri())
    with pytest.raises(InputError, match="local folder"):
        JobStore(cluster.uri).experiment("local")
    with pytest.raises(InputError, match="neither this machine nor the cluster"):
        choose_store(JobRequest("a", "a"))

    created = JobStore(cluster.uri).experiment("shared").creation_time
    closed = f"http://127.0.0.1:{free_port()}"
    with pytest.raises(GradNetError, match=r"cluster cannot use .* does not answer"):
        choose_store(JobRequest("a", "a", closed, "shared", created))
    with pytest.raises(GradNetError, match="is another server"):
        choose_store(JobRequest("a", "a", cluster.uri, "shared", created - 1))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", closed)  # the cluster's own need not be the one
    assert choose_store(JobRequest("a", "a", cluster.uri, "shared", created))[0].uri == cluster.uri


def test_a_submission_that_was_taken_for_lost_saves_nothing_more(cluster, tmp_path):
    client, store = open_client(cluster.uri), JobStore(cluster.uri)
    experiment = store.experiment("shared").experiment_id
    run = client.create_run(experiment, tags={SUBMISSION_KEY: "a--later"}).info.run_id
    saver = StateSaver(JobRequest("a", "a"), store, experiment, tmp_path)
    Delivery(run_ids={PARENT: run}).write(saver.out)
    (saver.out / JOURNAL).write_text("{}\n")
    with pytest.raises(Superseded):
        saver.save_if_due()
    assert client.list_artifacts(run) == []


def test_a_child_begun_after_the_last_save_is_found_again(cluster, tmp_path):
    for lr in range(2):
        with Journal(print, cluster.uri) as journal:
            journal.open(tmp_path)
            journal.start(PARENT, "parent", {}, {})
            saved = (tmp_path / JOURNAL).read_bytes()
            journal.start("same", "same", {"lr": 1}, {}, PARENT)
            journal.start("other", "other", {"lr": lr}, {}, PARENT)
        parent = journal.run_id(PARENT)
        (tmp_path / JOURNAL).write_bytes(saved)
        Delivery().write(tmp_path)
    names = sorted(run.info.run_name for run in family(open_client(cluster.uri), parent))
    assert names == ["other", "other", "parent", "same"]
