"""A journal's way to a real MLflow server, which asks for a password and keeps artifacts in S3."""

import json
import math
import socket
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

import boto3
import pytest
import requests
from moto.server import ThreadedMotoServer

from gradnet_core import InputError
from gradnet_platform import load_network
from gradnet_platform._jobs.job_store import JobStore
from gradnet_platform._processes import LOOPBACK, free_port, port_is_free, service
from gradnet_platform._tracking import uploader
from gradnet_platform._tracking.delivery import JOURNAL, Delivery
from gradnet_platform._tracking.journal import PARENT, Journal
from gradnet_platform._tracking.provenance import final_metrics
from gradnet_platform._tracking.store import open_client
from gradnet_platform._tracking.uploader import Uploader
from harness import gradnet, result_of, until
from release.stored import STORED, curve, unpack_store

PASSWORD = "correct/horse@staple"
AUTH = """\
[mlflow]
default_permission = READ
database_uri = sqlite:///{folder}/users.db
admin_username = admin
auth_cache_ttl_seconds = 600
"""


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    """With these variables boto3 reads none of the user's files, and asks no metadata address."""
    server, nothing = ThreadedMotoServer(LOOPBACK, 0, verbose=False), tmp_path_factory.mktemp("aws")
    server.start()
    url = f"http://{LOOPBACK}:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
            patch.delenv(name, raising=False)
        for name, value in {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(nothing / "config"),
            "AWS_SHARED_CREDENTIALS_FILE": str(nothing / "credentials"),
            "AWS_ENDPOINT_URL": url,
            "MLFLOW_S3_ENDPOINT_URL": url,
        }.items():
            patch.setenv(name, value)
        yield boto3.client("s3", endpoint_url=url)
    server.stop()


@pytest.fixture(scope="module")
def server(s3, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    (folder / "auth.ini").write_text(AUTH.format(folder=folder))
    s3.create_bucket(Bucket="proxied")
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--app-name", "basic-auth"]
    command += ["--host", LOOPBACK, "--port", str(port), "--workers", "1"]
    command += ["--artifacts-destination", "s3://proxied"]
    env = {
        "MLFLOW_BACKEND_STORE_URI": unpack_store(folder),  # quicker than a new one's migrations
        "MLFLOW_AUTH_CONFIG_PATH": str(folder / "auth.ini"),
        "MLFLOW_AUTH_ADMIN_PASSWORD": PASSWORD,
        "MLFLOW_FLASK_SERVER_SECRET_KEY": "for a test",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    with service("MLflow", command, env, folder / "server.log", lambda: not port_is_free(port)):
        url = f"http://{LOOPBACK}:{port}"
        uri = url.replace("//", f"//admin:{quote(PASSWORD, safe='')}@")
        yield SimpleNamespace(url=url, uri=uri, client=open_client(uri))


@pytest.fixture
def experiment(request, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", request.node.name)
    return request.node.name


def append(out, kind, run, **contents):
    """A record as the journal stores it, for tests that deliver in this process."""
    (out / JOURNAL).parent.mkdir(exist_ok=True)
    with (out / JOURNAL).open("a") as journal:
        print(json.dumps({"kind": kind, "run": run, "time": 1.0, **contents}), file=journal)


def start(out, run, parent=None):
    uid = f"{out.name} {run}"
    append(out, "start", run, uid=uid, name=run, parent=parent, params={"lr": "1"}, tags={})


def steps(out, run, numbers):
    append(out, "curve", run, points=[{"step": n, "time": n, "loss": -n} for n in numbers])


def finish(out, run, *files):
    for name in files:
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_text(name)
    append(out, "upload", run, files=files, folder=None)
    append(out, "status", run, status="FINISHED", tags={})


def delivered(server, out, run):
    """The run's status, its steps and its artifacts."""
    found = server.client.get_run(Delivery.read(out).run_ids[run])
    names = [file.path for file in server.client.list_artifacts(found.info.run_id)]
    return found.info.status, [step for step, _ in curve(server.client, found)], names


def test_a_run_reaches_the_server_and_the_bucket_once_the_password_is_right(server, s3, tmp_path):
    env = {"MLFLOW_TRACKING_URI": server.url, "MLFLOW_TRACKING_USERNAME": "admin"}
    args = ("run", "or-gate", "--out", "o", "--set=train.steps=5", "--set=output.pictures=false")
    done = gradnet(*args, cwd=tmp_path, env={**env, "MLFLOW_TRACKING_PASSWORD": "a wrong one"})
    assert "needs other credentials" in done.stderr and "gradnet sync" in done.stderr
    assert result_of(tmp_path / "o")["mlflow_run_id"] is None

    done = gradnet("sync", "o", cwd=tmp_path, env={**env, "MLFLOW_TRACKING_PASSWORD": PASSWORD})
    result = result_of(tmp_path / "o")
    run = server.client.get_run(result["mlflow_run_id"])
    assert (run.info.status, run.data.metrics["value"]) == ("FINISHED", result["value"])
    key = f"1/{run.info.run_id}/artifacts/edges.csv"
    edges = s3.get_object(Bucket="proxied", Key=key)["Body"].read()
    assert edges == (tmp_path / "o/edges.csv").read_bytes()
    assert load_network(run.info.run_id, server.uri).number_of_edges() == edges.count(b"\n") - 1
    kept = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    assert b"horse" not in b"".join([*kept, done.stdout.encode()])


def test_a_live_journal_goes_past_a_missing_bucket_and_catches_up(server, s3, experiment, tmp_path):
    server.client.create_experiment(experiment, "s3://late")
    (tmp_path / "edges.csv").write_text("source,target\n")
    # Together the points are more than the 1,000 metrics that MLflow takes in one request.
    curves, notes = {"up": list(range(600)), "down": list(range(0, -600, -1))}, []
    with Journal(notes.append, server.uri) as journal:
        journal.open(tmp_path)
        for run in curves:
            journal.start(run, run, {}, {})
            journal.upload(run, [tmp_path / "edges.csv"])
        for step in range(600):
            for run, losses in curves.items():
                point = {"step": step, "time": time.time(), "loss": losses[step], "value": math.inf}
                journal.curve(run, [point])
        journal.end("up", "finished")
        journal.end("down", "infeasible")
        until(lambda: Delivery.read(tmp_path).offset == (tmp_path / JOURNAL).stat().st_size)
        runs = {run: server.client.get_run(journal.run_id(run)) for run in curves}
        for run, losses in curves.items():
            assert curve(server.client, runs[run]) == list(enumerate(losses))
        assert [run.info.status for run in runs.values()] == ["FINISHED", "FAILED"]
        assert runs["down"].data.tags["status"] == "infeasible"
        assert Delivery.read(tmp_path).waiting.keys() == {"edges.csv of up", "edges.csv of down"}
        assert "NoSuchBucket" in Delivery.read(tmp_path).error

        s3.create_bucket(Bucket="late")
        until(lambda: Delivery.read(tmp_path).complete(tmp_path))
    assert not notes and s3.list_objects_v2(Bucket="late")["KeyCount"] == 2


def test_a_refused_file_holds_up_only_its_own_later_versions(server, experiment, tmp_path):
    start(tmp_path, "a")
    finish(tmp_path, "a", "old/large.npz", "old/edges.csv")
    finish(tmp_path, "a", "new/large.npz", "new/edges.csv")
    log_artifact = type(server.client).log_artifact

    def refuse(client, run_id, file, folder):
        if file.endswith("old/large.npz"):
            raise OSError("413 Request Entity Too Large")
        log_artifact(client, run_id, file, folder)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(server.client), "log_artifact", refuse)
        assert not Uploader(tmp_path, server.uri).deliver()
    assert delivered(server, tmp_path, "a") == ("FINISHED", [], ["edges.csv"])
    assert Delivery.read(tmp_path).error.startswith("large.npz of a:")

    assert Uploader(tmp_path, server.uri).deliver()
    for name in ("large.npz", "edges.csv"):
        run_id = Delivery.read(tmp_path).run_ids["a"]
        file = server.client.download_artifacts(run_id, name, str(tmp_path))
        assert Path(file).read_text() == f"new/{name}"


def test_a_bucket_that_hangs_is_given_up_after_three_files(server, experiment, tmp_path):
    start(tmp_path, "a")
    finish(tmp_path, "a", *"uvwxyz")
    tried = []

    def hang(client, run_id, file, folder):
        tried.append(file)
        raise TimeoutError

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(uploader, "_SLOW_SECONDS", 0)
        patch.setattr(type(server.client), "log_artifact", hang)
        assert not Uploader(tmp_path, server.uri).deliver()
    assert len(tried) == 3 and delivered(server, tmp_path, "a") == ("FINISHED", [], [])
    assert Uploader(tmp_path, server.uri).deliver()
    assert delivered(server, tmp_path, "a")[2] == list("uvwxyz")


def test_a_deleted_run_gets_every_point_when_it_is_restored(server, experiment, tmp_path):
    for run, parent in ((PARENT, None), ("a", PARENT), ("b", PARENT)):
        start(tmp_path, run, parent)
    steps(tmp_path, "a", range(10))
    assert (live := Uploader(tmp_path, server.uri)).deliver()
    server.client.delete_run(deleted := Delivery.read(tmp_path).run_ids["a"])
    for first in (10, 50):
        steps(tmp_path, "a", range(first, 50 if first == 10 else 100))
        steps(tmp_path, "b", [first])
        assert not live.deliver(retry=False)
    for run in ("a", "b", PARENT):
        finish(tmp_path, run)
    assert not live.deliver()
    assert delivered(server, tmp_path, "b") == ("FINISHED", [10, 50], [])
    assert not Delivery.read(tmp_path).complete(tmp_path)
    assert "the run has been deleted; restore it" in Delivery.read(tmp_path).error

    server.client.restore_run(deleted)
    assert Uploader(tmp_path, server.uri).deliver()
    assert delivered(server, tmp_path, "a") == ("FINISHED", list(range(100)), [])


def test_a_deleted_and_renamed_experiment_is_restored(server, experiment, tmp_path):
    start(tmp_path, PARENT)
    assert (live := Uploader(tmp_path, server.uri)).deliver()
    number = Delivery.read(tmp_path).experiment_id
    server.client.rename_experiment(number, "renamed")
    server.client.delete_experiment(number)
    start(tmp_path, "a", PARENT)
    steps(tmp_path, "a", range(3))
    finish(tmp_path, "a", "edges.csv")
    assert not live.deliver()  # a running job does not undo what a person has just done
    assert "the experiment has been deleted" in Delivery.read(tmp_path).error

    assert Uploader(tmp_path, server.uri).deliver()
    assert delivered(server, tmp_path, "a") == ("FINISHED", [0, 1, 2], ["edges.csv"])
    assert len(server.client.search_runs([number])) == 2


def test_sync_mends_what_the_release_passed_over(server, experiment, tmp_path):
    (tmp_path / "tracking").mkdir()
    journal = (STORED / "undelivered-run" / JOURNAL).read_bytes()
    (tmp_path / JOURNAL).write_bytes(journal)
    receipt = json.loads((STORED / "undelivered-run/tracking/receipt.json").read_text())
    receipt.update(uri=server.url, offset=len(journal), error=None)
    (tmp_path / "tracking/receipt.json").write_text(json.dumps(receipt))
    env, child = {"MLFLOW_TRACKING_URI": server.uri}, receipt["run_ids"]["restart 0"]

    server.client.delete_run(child)
    said = gradnet("sync", ".", cwd=tmp_path, env=env, code=1).stderr
    assert "of restart 0" in said and "deleted" in said and "horse" not in said
    server.client.restore_run(child)
    assert Uploader(tmp_path, server.uri).deliver()
    assert delivered(server, tmp_path, "restart 0")[:2] == ("FINISHED", list(range(61)))


def test_a_store_that_lacks_the_runs_gets_everything_again(server, experiment, tmp_path):
    start(tmp_path, PARENT)
    steps(tmp_path, PARENT, range(3))
    size = (tmp_path / JOURNAL).stat().st_size
    Delivery(server.url, experiment, "1", size, run_ids={PARENT: "0" * 32}).write(tmp_path)
    assert Uploader(tmp_path, server.uri).deliver()
    assert delivered(server, tmp_path, PARENT) == ("RUNNING", [0, 1, 2], [])


def test_a_user_who_may_only_read_an_experiment_is_told(server, monkeypatch, tmp_path):
    user = {"username": "reader", "password": "long enough to pass"}
    url = f"{server.url}/api/2.0/mlflow/users/create"
    requests.post(url, json=user, auth=("admin", PASSWORD), timeout=60).raise_for_status()
    for name, value in user.items():
        monkeypatch.setenv(f"MLFLOW_TRACKING_{name.upper()}", value)
    start(tmp_path, PARENT)
    finish(tmp_path, PARENT, "edges.csv")
    assert not Uploader(tmp_path, server.url).deliver()
    assert "lacks the permission" in Delivery.read(tmp_path).error

    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "the reader's own")
    assert Uploader(tmp_path, server.url).deliver()
    assert delivered(server, tmp_path, PARENT) == ("FINISHED", [], ["edges.csv"])


@pytest.mark.parametrize("bucket", [None, "direct"])
def test_a_jobs_state_goes_to_a_bucket_and_comes_back(bucket, server, s3, experiment, tmp_path):
    if bucket:
        s3.create_bucket(Bucket=bucket)
        server.client.create_experiment(experiment, f"s3://{bucket}")
    store, out = JobStore(server.uri), STORED / "sharded-run"
    store.try_writing(found := store.experiment(experiment))
    run_id = server.client.create_run(found.experiment_id).info.run_id
    store.save_inputs(run_id, out / "checkpoints")
    store.save_state(run_id, out)
    store.restore(run_id, tmp_path / "in", tmp_path / "out")
    for file in filter(Path.is_file, out.rglob("*")):
        assert (tmp_path / "out" / file.relative_to(out)).read_bytes() == file.read_bytes()


def test_a_server_that_is_away_and_a_damaged_journal_are_named(tmp_path):
    start(tmp_path, PARENT)
    with socket.socket() as unanswered:
        unanswered.bind((LOOPBACK, 0))
        url = f"http://{LOOPBACK}:{unanswered.getsockname()[1]}"
        assert not Uploader(tmp_path, url).deliver()
        assert Delivery.read(tmp_path).error == f"{url}: the server does not answer"
        (tmp_path / JOURNAL).write_bytes(b"\0\0\n")
        with pytest.raises(InputError, match="byte 0 is damaged"), Journal(print, url) as journal:
            journal.open(tmp_path)


def test_stages_and_limits_become_metrics():
    result = {"value": 1.0, "stderr": 0.1, "bound": None, "metrics": {"loss": 2.0, "rows": 4}}
    result["stages"] = [{"name": "start", "value": None}, {"name": "descend", "value": 3.0}]
    result["constraints"] = [{"name": "cost", "value": 5.0, "limit": 6.0, "violation": 0.0}]
    expected = {"value": 1, "stderr": 0.1, "rows": 4, "stage/descend": 3, "constraint/cost": 5}
    assert final_metrics(result) == expected
