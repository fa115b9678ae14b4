"""`gradnet run` as a user meets it, with a real embedded Ray and MLflow."""

import csv
import json
import os
import signal
import uuid
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import networkx as nx
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import torch

import gradnet_platform
from gradnet_core import InputError
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task
from gradnet_platform._processes import free_port
from gradnet_platform._runs.attempt import run_attempt
from gradnet_platform._runs.events import Display, Outcome
from gradnet_platform._runs.results import ranked
from gradnet_platform._runs.run import run_problem
from gradnet_platform._tracking.server import mlflow_server
from gradnet_platform._tracking.store import open_client
from harness import gradnet, gradnet_here, result_of, started, until


def family(uri, parent_id):
    """The client, the parent run, and its children in order."""
    client = open_client(uri)
    parent = client.get_run(parent_id)
    children = client.search_runs(
        [parent.info.experiment_id], f"tags.mlflow.parentRunId = '{parent_id}'"
    )
    return client, parent, sorted(children, key=lambda run: run.info.run_name)


def marked(mark):
    """The live processes that inherited this mark."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("GRADNET_TEST_MARK") == mark:
                found.append(process)
    return found


def has_reached(checkpoint, step):
    if not checkpoint.exists():
        return False
    return (
        torch.load(checkpoint, weights_only=True).get("state", {}).get("record", {}).get("step", 0)
        >= step
    )


def test_the_demo_runs_on_ray_keeps_to_loopback_and_leaves_a_whole_record(tmp_path):
    mark, addresses, names = uuid.uuid4().hex, set(), set()
    env = {"GRADNET_TEST_MARK": mark, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
    with started(
        "run",
        "les-miserables",
        "--out",
        "out",
        "--set",
        "resources.workers=2",
        cwd=tmp_path,
        env=env,
    ) as run:

        def watch():
            for process in [
                psutil.Process(run.pid),
                *psutil.Process(run.pid).children(recursive=True),
            ]:
                with suppress(psutil.Error):
                    names.add(process.name())
                    addresses.update(
                        end.ip
                        for c in process.net_connections()
                        for end in (c.laddr, c.raddr)
                        if end
                    )
            with suppress(Exception):
                return run.wait(0.5) is not None

        until(watch)
    output = (tmp_path / "output.txt").read_text()
    assert run.returncode == 0, output
    assert "raylet" in names
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert until(lambda: not marked(mark), 10)
    assert len(output.splitlines()) < 30, output
    assert "optimum  within" in output
    assert "gradnet ui" in output

    out, result = tmp_path / "out", result_of(tmp_path / "out")
    with (out / "edges.csv").open() as file:
        graph = nx.Graph(
            (row["source"], row["target"], {"weight": float(row["weight"])})
            for row in csv.DictReader(file)
        )
    assert set(graph) == set(nx.les_miserables_graph())
    assert np.linalg.eigvalsh(nx.laplacian_matrix(graph).toarray())[1] == pytest.approx(
        result["value"], rel=1e-9
    )
    assert (
        0.9995 * 0.202247 <= result["value"] <= 0.2022475 <= result["bound"] * (1 + 1e-5)
    )  # CVXPY's optimum
    assert sp.load_npz(out / "adjacency.npz").sum() == pytest.approx(77)
    assert len({restart["seed"] for restart in result["restarts"]}) == 4

    uri = f"sqlite:///{tmp_path}/.gradnet/mlflow.db"
    client, parent, children = family(uri, result["mlflow_run_id"])
    assert [run.info.status for run in (parent, *children)] == ["FINISHED"] * 5
    assert parent.data.metrics["value"] == result["value"]
    assert [run.data.metrics["value"] for run in children] == [
        restart["value"] for restart in result["restarts"]
    ]
    assert [run.data.params["train.seed"] for run in children] == [
        str(r["seed"]) for r in result["restarts"]
    ]
    assert len(client.get_metric_history(children[0].info.run_id, "loss")) > 10
    artifacts = {artifact.path for artifact in client.list_artifacts(parent.info.run_id)}
    assert artifacts >= {
        "result.json",
        "edges.csv",
        "network.png",
        "adjacency.png",
        "convergence.png",
    }
    for run in children:
        network = gradnet_platform.load_network(run.info.run_id, uri)
        assert np.linalg.eigvalsh(nx.laplacian_matrix(network).toarray())[1] == pytest.approx(
            run.data.metrics["value"]
        )


def test_a_run_that_is_interrupted_and_then_killed_resumes_to_the_same_answer(
    work, store, undisturbed
):
    command = (
        "run",
        "p.yaml",
        "--out",
        "out",
        "--set",
        "restarts=2",
        "--set",
        "resources.workers=1",
        "--resume",
    )
    checkpoints, hold = work / "out/checkpoints", work / "hold"
    hold.touch()
    with started(*command, cwd=work, env=store) as run:
        until(lambda: has_reached(checkpoints / "restart-0.pt", 2))
        run.send_signal(signal.SIGSTOP)
        with pytest.raises(InputError, match="another run is writing"):
            gradnet_platform.run(
                work / "p.yaml", work / "out", {"resources.workers": 1}, overwrite=True
            )
        run.send_signal(signal.SIGCONT)
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait(120) == 1
    early = result_of(work / "out")
    assert early["status"] == "interrupted"
    assert early["value"] < early["initial_value"]
    assert (work / "out/edges.csv").exists()

    with started(*command, cwd=work, env=store) as run:
        until(lambda: has_reached(checkpoints / "restart-1.pt", 3))
        run.kill()
    hold.unlink()
    finished = (checkpoints / "restart-0.pt").stat().st_mtime_ns
    assert (
        "began: train.lr"
        in gradnet_here(*command, "--set", "train.lr=0.5", cwd=work, env=store, code=2).stderr
    )
    result = json.loads(gradnet(*command, "--json", cwd=work, env=store).stdout)

    assert [restart["value"] for restart in result["restarts"]] == [
        outcome.value for outcome in undisturbed[:2]
    ]
    assert (checkpoints / "restart-0.pt").stat().st_mtime_ns == finished
    assert result["mlflow_run_id"] == early["mlflow_run_id"]
    client, parent, children = family(store["MLFLOW_TRACKING_URI"], result["mlflow_run_id"])
    assert [run.info.status for run in (parent, *children)] == ["FINISHED"] * 3
    for run in children:
        assert sorted(
            point.step for point in client.get_metric_history(run.info.run_id, "loss")
        ) == list(range(51))

    (work / "resistance.py").write_text(
        (work / "resistance.py").read_text().replace("return", "return 2 *")
    )
    assert "the input files" in gradnet_here(*command, cwd=work, env=store, code=2).stderr


def test_the_parents_curve_is_the_winners_though_a_resume_changes_the_winner(
    work, store, monkeypatch, undisturbed
):
    class CtrlC(Display):
        def progress(self, label, point, steps):
            if label == "restart 1" and not hasattr(self, "pressed"):
                self.pressed = signal.raise_signal(signal.SIGINT)

    def run(display):
        problem = load_problem(work / "p.yaml", {"restarts": 2, "resources.workers": 1})
        options = {"resume": True, "overwrite": False, "address": None}
        result = run_problem(problem, work / "out", display, **options)
        client, parent, _ = family(store["MLFLOW_TRACKING_URI"], result["mlflow_run_id"])
        points = client.get_metric_history(parent.info.run_id, "loss")
        curve = [point.value for point in sorted(points, key=lambda point: point.step)]
        return result["best_restart"], curve, parent.data.metrics.get("value")

    monkeypatch.setenv("MLFLOW_TRACKING_URI", store["MLFLOW_TRACKING_URI"])
    first, second = ([point["loss"] for point in outcome.curve] for outcome in undisturbed[:2])
    (work / "refuse-uniform").touch()  # restart 0 fails, until this is removed
    assert run(CtrlC()) == (1, [], None)
    assert run(Display()) == (1, second, undisturbed[1].value)
    (work / "refuse-uniform").unlink()
    assert run(Display()) == (0, second + first, undisturbed[0].value)


def test_many_restarts_share_a_batch_through_an_interruption(tmp_path, store, monkeypatch):
    class CtrlC(Display):
        def __init__(self):
            self.begun = set()

        def progress(self, label, point, steps):
            if label not in self.begun and len(self.begun) == 7:
                signal.raise_signal(signal.SIGINT)
            self.begun.add(label)

    monkeypatch.setenv("MLFLOW_TRACKING_URI", store["MLFLOW_TRACKING_URI"])
    keys = {"restarts": 8, "resources.workers": 1, "train.steps": 40, "output.pictures": False}
    problem, out = load_problem("xor-gate", keys), tmp_path / "out"
    options = {"resume": True, "overwrite": False, "address": None}
    stopped = run_problem(problem, out, CtrlC(), **options)
    assert all(restart["stop"] == "stopped" for restart in stopped["restarts"])  # all had begun
    result, task = run_problem(problem, out, Display(), **options), build_task(problem)
    alone = [run_attempt(task, restart).value for restart in range(8)]
    assert [restart["value"] for restart in result["restarts"]] == pytest.approx(alone, rel=1e-9)
    children = family(store["MLFLOW_TRACKING_URI"], result["mlflow_run_id"])[2]
    assert [run.data.metrics["value"] for run in children] == pytest.approx(alone, rel=1e-9)


def test_runs_that_start_at_once_on_a_new_store_are_all_recorded_failures_too(work):
    (work / "refuse-uniform").touch()
    keys = {
        "some": ["restarts=2", "resources.workers=1"],
        "all": [],
        "none": ["train.init=random", "output.tensorboard=true"],
    }
    with ExitStack() as stack:
        runs = [
            stack.enter_context(
                started(
                    "run", "p.yaml", "--out", out, *(f"--set={key}" for key in keys[out]), cwd=work
                )
            )
            for out in keys
        ]
        assert [run.wait(300) for run in runs] == [0, 1, 0]
    assert "Traceback" not in (work / "output.txt").read_text()
    failed, finished = result_of(work / "some")["restarts"]
    assert (failed["status"], finished["status"]) == ("failed", "finished")
    assert failed["reason"].endswith("loss.py, line 20: ValueError: too even")
    uri = f"sqlite:///{work}/.gradnet/mlflow.db"
    statuses = {}
    for out in keys:
        _, parent, children = family(uri, result_of(work / out)["mlflow_run_id"])
        statuses[out] = [run.info.status for run in (parent, *children)]
    assert statuses == {
        "some": ["FINISHED", "FAILED", "FINISHED"],
        "all": ["FAILED"] * 2,
        "none": ["FINISHED"] * 2,
    }
    (events,) = (work / "none/tensorboard/restart-0").iterdir()
    assert events.read_bytes().count(b"best_value") == 51

    before = (work / "some/result.json").read_bytes()
    assert "--overwrite" in gradnet_here("run", "p.yaml", "--out", "some", cwd=work, code=2).stderr
    assert (work / "some/result.json").read_bytes() == before


def test_a_run_outlives_its_mlflow_server_and_the_records_follow_later(work, undisturbed):
    database, port, delivery = (
        f"sqlite:///{work}/server.db",
        free_port(),
        work / "out/tracking/receipt.json",
    )
    (work / "hold").touch()
    with ExitStack() as server:
        url = server.enter_context(mlflow_server(database, port, work / "server"))
        env = {"MLFLOW_TRACKING_URI": url.replace("//", "//user:hunter2@")}
        with started("run", "p.yaml", "--out", "out", cwd=work, env=env) as run:
            until(lambda: delivery.exists() and json.loads(delivery.read_text())["run_ids"])
            server.close()
            (work / "hold").unlink()
            assert run.wait(120) == 0
    result = result_of(work / "out")
    assert result["value"] == undisturbed[0].value
    assert "gradnet sync" in (work / "output.txt").read_text()
    assert not any(
        b"hunter2" in file.read_bytes() for file in [work / "output.txt", *work.glob("out/**/*.*")]
    )

    with mlflow_server(database, port, work / "server"):
        gradnet_here("sync", "out", cwd=work)
        client, parent, (child,) = family(url, result["mlflow_run_id"])
        assert (parent.info.status, child.info.status) == ("FINISHED", "FINISHED")
        assert len(client.get_metric_history(child.info.run_id, "loss")) == 51
        assert set(gradnet_platform.load_network(parent.info.run_id, url)) == {
            "a",
            "b",
            "c",
            "d",
            "no",
            "007",
        }


def test_a_changed_network_lists_its_changes_and_overwriting_spares_other_files(
    work, store, monkeypatch
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store["MLFLOW_TRACKING_URI"])
    (work / "out").mkdir()
    for name in ("notes.txt", "animation.gif"):
        (work / "out" / name).write_text("old")
    changes = {
        "network.base": "links.csv",
        "network.candidates": "complete",
        "network.cost": 4,
        "network.max_edges": 2,
        "smoothing.radius": 0,
    }
    result = gradnet_platform.run(work / "p.yaml", work / "out", changes, overwrite=True)
    assert result == result_of(work / "out")
    assert (work / "out/notes.txt").exists()
    assert not (work / "out/animation.gif").exists()
    with (work / "out/changes.csv").open() as file:
        first, second = csv.DictReader(file)
    assert float(first["change"]) >= float(second["change"]) > 0
    assert float(first["cost"]) + float(second["cost"]) == pytest.approx(2)
    base = nx.parse_edgelist((work / "links.csv").read_text().splitlines()[1:], delimiter=",")
    assert result["base_value"] == pytest.approx(nx.effective_graph_resistance(base))
    assert result["value"] < result["base_value"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["les-miserable"], "Did you mean 'les-miserables'"),
        (["p.yaml", "--set", "steps"], "key=value"),
        (
            ["p.yaml", "--set", "resources.gpus=1", "--set", "resources.workers=999"],
            "asked for 999 worker(s)",
        ),
        (
            ["p.yaml", "--set", "objective.python=vector.py:loss", "--set", "restarts=4"],
            "not a real scalar",
        ),
        (["p.yaml", "--out", "links.csv"], "is a file"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(work, arguments, message):
    (work / "vector.py").write_text("def loss(network):\n    return network.weights\n")
    assert message in gradnet_here("run", *arguments, cwd=work, code=2).stderr
    assert not {"results", ".gradnet"} & {path.name for path in work.iterdir()}


def test_overwriting_never_takes_a_folder_of_the_users(work):
    (work / "checkpoints").mkdir()
    (work / "checkpoints/model.pt").write_text("mine")
    with pytest.raises(InputError, match="checkpoints is not from GradNet"):
        gradnet_platform.run(work / "p.yaml", work, overwrite=True)
    assert (work / "checkpoints/model.pt").read_text() == "mine"


LIMITED = """\
import warnings

from gradnet_core._internal import Note


def loss(network):
    if network.weights.detach().max() > 0.9:
        warnings.warn("A weight is large.", Note)
    misfit = network.node_values("gain") - network.strength()
    return misfit.square().sum(-1) - network.weights[..., 0]
"""


def test_limits_variables_stages_and_notes_reach_every_record(work, store, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := store["MLFLOW_TRACKING_URI"])
    (work / "limited.py").write_text(LIMITED)
    problem = {
        "network": {"nodes": 3},
        "budget": {"total": 3},
        "objective": {"python": f"{work}/limited.py:loss"},
        "subject_to": [{"name": "algebraic_connectivity", "at_least": 0.3}],
        "variables": {"gain": {"start": 1, "min": 0, "max": 2}},
        "restarts": 2,
        "resources": {"workers": 1},
        "output": {"pictures": False},
    }
    result = gradnet_platform.run(problem, work / "out")
    graph = gradnet_platform.load_network(result["mlflow_run_id"])
    ((limit,), stages) = result["constraints"], result["stages"]
    assert nx.algebraic_connectivity(graph) == pytest.approx(limit["value"])
    assert (result["status"], limit["value"]) == ("finished", pytest.approx(0.3, rel=1e-2))
    assert (stages[0]["value"], stages[-1]["value"]) == (result["initial_value"], result["value"])
    assert result["notes"].count("A weight is large.") == 1
    with (work / "out/nodes.csv").open() as file:
        gains = {row["id"]: float(row["gain"]) for row in csv.DictReader(file)}
    assert gains == pytest.approx({str(n): s for n, s in graph.degree(weight="weight")}, abs=0.02)
    client, parent, _ = family(uri, result["mlflow_run_id"])
    assert parent.data.metrics["stage/start"] == result["initial_value"]
    assert "nodes.csv" in [file.path for file in client.list_artifacts(parent.info.run_id)]
    assert gradnet_platform.run(problem, work / "out", resume=True) == result


def test_a_limit_that_cannot_be_met_exits_with_1_and_keeps_the_nearest_network(work, store):
    (work / "nodes.csv").write_text("id\na\nb\nc\n")
    (work / "q.yaml").write_text(
        "network: {nodes: nodes.csv}\nbudget: {total: 3}\nobjective: effective_resistance\n"
        "subject_to: [{name: algebraic_connectivity, at_least: 2}]\noutput: {pictures: false}\n"
    )
    done = gradnet_here("run", "q.yaml", "--out", ".", cwd=work, env=store, code=1)
    result = result_of(work)
    assert f"infeasible. {result['message']}" in done.stdout
    assert (result["status"], result["gap"]) == ("infeasible", None)
    assert result["constraints"][0]["violation"] == pytest.approx(0.5, rel=1e-3)  # λ₂ ≤ 3/2
    assert (work / "edges.csv").exists()
    assert (work / "nodes.csv").read_text() == "id\na\nb\nc\n"


def test_what_breaks_a_limit_ranks_behind_what_does_not_and_by_how_much():
    def outcome(status, value, violation):
        limit = [{"limit": 2, "violation": violation}]
        return Outcome(0, 0, status, stop="", value=value, constraints=limit, weights=np.ones(1))

    order = [("finished", 9, 1e-9), ("finished", 8, 0), ("infeasible", 10, 0.1)]
    outcomes = [outcome(*row) for row in (*order, ("infeasible", 11, 0.2), ("failed", 12, 0))]
    task = SimpleNamespace(objective=SimpleNamespace(maximize=True))
    assert [o.value for o in ranked(task, outcomes[::-1])] == [9, 8, 10, 11, 12]
