"""Shards, restarts and lost workers, on a real Ray cluster with logical GPUs."""

import os
import pickle
import signal
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import ray
import torch
from ray.cluster_utils import Cluster

from campaigns import rows_of
from gradnet_core import GradNetError, InputError
from gradnet_platform._cluster.connection import cluster_nodes
from gradnet_platform._cluster.faults import Faults
from gradnet_platform._cluster.health import examine
from gradnet_platform._cluster.plan import Nodes, Plan, make_plan
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task
from gradnet_platform._runs.attempt import run_attempt
from gradnet_platform._runs.events import Display, Outcome, Saved
from gradnet_platform._runs.pool import Pool, _Lane
from gradnet_platform._tuning.campaign import load_campaign
from gradnet_platform._tuning.tune import run_campaign
from harness import until

LEAN = {"include_log_monitor": False, "no_monitor": True}


@pytest.fixture(scope="module")
def cluster():
    before = dict(os.environ)
    cluster = Cluster()
    try:
        cluster.add_node(num_cpus=4, num_gpus=2, include_dashboard=False, **LEAN)
        ray.init(cluster.address, log_to_driver=False)
        yield cluster
    finally:
        ray.shutdown()
        cluster.shutdown()
        os.environ.clear()
        os.environ.update(before)


def planned(work, nodes, changes):
    problem = load_problem(work / "p.yaml", changes)
    task = build_task(problem)
    return task, make_plan(problem, problem.keys.restarts, task, nodes)


def spread(work, changes, watch=lambda event: None):
    """Run the problem on the cluster, and return its task, its outcomes and the notes."""
    task, plan = planned(work, cluster_nodes(), {"train.device": "cpu", **changes})
    saved, outcomes, notes = {}, {}, []

    def record(restart, event):
        if isinstance(event, Saved):
            saved[restart] = event.data
        elif isinstance(event, Outcome):
            outcomes[restart] = event
        watch(event)

    pool = Pool(task, Faults(plan, notes.append), saved.get, record)
    pool.run(range(changes.get("restarts", 1)), lambda: False)
    return task, [outcomes[restart] for restart in sorted(outcomes)], notes


@pytest.fixture
def searched(work, store, monkeypatch):
    """Runs the problem as the one trial of a campaign, and returns its row and the notes."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store["MLFLOW_TRACKING_URI"])

    class Watching(Display):
        def __init__(self, watch):
            self.notes, self.watch = [], watch

        def note(self, text):
            self.notes.append(text)

        def progress(self, label, point, steps):
            self.watch(Saved(b""))

        def ended(self, label, outcome):
            self.outcome = outcome

    def search(changes, watch=lambda event: None):
        fixed, display = {"train.device": "cpu", **changes}, Watching(watch)
        keys = {"problem": work / "p.yaml", "set": fixed, "search": {"train.steps": [50]}}
        options = {"resume": False, "overwrite": True, "address": None}
        run_campaign(load_campaign(keys), work / "out", display, **options)
        assert [row["status"] for row in rows_of(work / "out")] == ["finished"]
        return None, [display.outcome], [note for note in display.notes if "lost" in note]

    return search


@pytest.fixture(params=["Restart", "Trial"])
def execute(request, work, searched):
    """Either executor, with the word for its attempts."""
    return request.param, searched if request.param == "Trial" else partial(spread, work)


def assert_same(outcomes, expected):
    assert outcomes
    for outcome, reference in zip(outcomes, expected, strict=False):
        assert outcome.status == "finished", outcome.reason
        np.testing.assert_allclose(outcome.weights, reference.weights, atol=1e-10)
        np.testing.assert_allclose(
            *([point["loss"] for point in o.curve] for o in (outcome, reference)), rtol=1e-10
        )


def test_restarts_over_reused_groups_on_half_gpus_equal_one_process_and_one_may_fail(
    cluster, work, undisturbed
):
    (work / "refuse-uniform").touch()
    _, outcomes, _ = spread(
        work, {"restarts": 4, "resources": {"workers": 4, "shards": 2, "gpus": 0.5}}
    )
    assert outcomes[0].status == "failed"
    assert "too even" in outcomes[0].reason
    assert_same(outcomes[1:], undisturbed[1:])
    assert len({outcome.value for outcome in undisturbed}) == 4
    actors = {device for outcome in outcomes for device in outcome.devices}
    assert len(actors) == 4
    assert sorted(device[-6:-1] for device in actors) == ["GPU 0", "GPU 0", "GPU 1", "GPU 1"]


OWN = """\
import torch

SIZES = torch.rand(6)


def random(network):
    load = SIZES * torch.randn(6)
    return load @ torch.linalg.solve(network.laplacian() + torch.eye(6), load)


def gained(network):
    gain = network.node_values("gain")
    response = torch.linalg.inv(network.laplacian() + torch.diag_embed(gain + 0.1))
    return response.square().sum((-1, -2))
"""
FAILURES = {
    "network.candidates": {"generator": "wheel_graph", "args": [6]},
    "scenarios": {"fail": "edges", "aggregate": "worst"},
    "train.optimizer": "lbfgs",
    "smoothing.radius": 0,
}
LIMITED = {
    **FAILURES,
    "objective.python": "own.py:gained",
    "variables": {"gain": {"start": 1, "min": 0, "max": 2, "total": 6}},
    "subject_to": [{"name": "algebraic_connectivity", "at_least": 0.05}],
}
SHARED = {
    "two samples and an edge limit": {
        "smoothing.batch_size": 2,
        "train.optimizer": "lbfgs",
        "network.base": "links.csv",
        "network.max_edges": 3,
        "train.finish": False,
    },
    "draws": {"objective.python": "own.py:random", "smoothing.radius": 0, "train.draws": 40},
    "failures with a bound": {**FAILURES, "objective": "effective_resistance"},
    "failures, variables and a limit": LIMITED,
    "and noise": {**LIMITED, "smoothing.radius": 0.05},
}


@pytest.mark.parametrize("shards", [2, 3])
def test_one_group_shares_each_kind_of_step_and_gets_the_answer_of_one_process(
    cluster, work, shards
):
    (work / "own.py").write_text(OWN)
    with closing(_Lane(Plan(1, shards, cpus=1, gpus=0, wait=300))) as lane:
        for kind, changes in SHARED.items():
            task = build_task(load_problem(work / "p.yaml", {**changes, "train.steps": 8}))
            events = ray.get(lane.worker.start.remote(pickle.dumps(task), 0, None))
            while not (events and isinstance(there := events[-1], Outcome)):
                events = ray.get(lane.worker.poll.remote(False))
            here = run_attempt(task, 0)
            assert (there.status, len(there.devices)) == ("finished", shards), there.reason
            numbers = (
                np.r_[o.weights, o.value, o.stderr or 0, o.bound or 0, *o.node_data.values()]
                for o in (there, here)
            )
            np.testing.assert_allclose(*numbers, rtol=1e-8, atol=1e-10, err_msg=kind)
            assert there.notes.count("A follower has a note.") == ("edge limit" in kind)


class Once:
    """Does something when the run has a checkpoint a few steps in, then lets the run speed up."""

    def __init__(self, work, action):
        self.hold, self.action, self.seen = work / "hold", action, 0
        self.hold.touch()

    def __call__(self, event):
        self.seen += isinstance(event, Saved)
        if self.seen >= 4 and self.hold.exists():
            self.action()
            self.hold.unlink()


def test_a_killed_follower_is_noticed_though_its_leader_hangs_as_under_nccl(
    cluster, work, undisturbed, execute
):
    def kill():
        (work / "hang").touch()
        leader = until(lambda: next(work.glob("hangs-*"), None)).name[6:]
        (work / "hang").unlink()
        (follower,) = {file.name[4:] for file in work.glob("pid-*")} - {leader}
        os.kill(int(follower), signal.SIGKILL)

    word, run = execute
    _, (outcome,), notes = run({"resources": {"shards": 2, "gpus": 1}}, Once(work, kill))
    assert notes == [f"A worker was lost. {word} 0 goes on from its checkpoint."]
    assert sorted(device[-6:-1] for device in outcome.devices) == ["GPU 0", "GPU 1"]
    assert_same([outcome], undisturbed)


def test_a_node_leaves_and_the_work_makes_do_with_fewer_shards(cluster, work, undisturbed, execute):
    node = cluster.add_node(num_cpus=2, labels={"ray.io/node-group": "spare"}, **LEAN)
    assert cluster_nodes().autoscaling
    resources = {"shards": 3, "gpus": 0, "cpus": 2}
    leave = Once(work, lambda: cluster.remove_node(node, allow_graceful=False))
    _, (outcome,), notes = execute[1]({"resources": resources}, leave)
    assert notes
    assert len(outcome.devices) == 2
    assert_same([outcome], undisturbed)


def test_a_wait_for_nodes_ends_with_what_was_asked_and_what_there_is(cluster, execute):
    with pytest.raises(GradNetError, match=r"within 1 s for 3 worker.*1 GPU.*4 CPU\(s\) and 2 GPU"):
        execute[1]({"resources": {"shards": 3, "gpus": 1, "wait": 1}})


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs GPUs that Ray offers and torch lacks")
def test_a_worker_that_cannot_use_its_gpu_fails_by_name(cluster, execute):
    with pytest.raises(GradNetError, match=r"^the worker \(.*Ray GPU \d\) was given a GPU, but"):
        execute[1]({"resources.gpus": 1, "train.device": "auto"})


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs GPUs that Ray offers and torch lacks")
def test_the_doctor_computes_on_each_node_and_finds_gpus_that_torch_cannot_use(
    cluster, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    findings = list(examine(None))
    assert any(finding.ok and "cpu computed" in finding.text for finding in findings)
    (fault,) = (finding for finding in findings if not finding.ok)
    assert "Ray offers 2 GPU(s)" in fault.text


@pytest.mark.parametrize(
    ("shapes", "changes", "expected"),
    [
        ([(8, 0)], {}, (1, 1, 1, 0)),
        ([(8, 0)], {"restarts": 20}, (8, 1, 1, 0)),
        ([(2, 0), (16, 4)], {"restarts": 20}, (18, 1, 1, 0)),
        ([(16, 4)], {"restarts": 20, "smoothing.batch_size": 10**6}, (4, 1, 1, 1)),
        ([(16, 1)], {"restarts": 16, "smoothing.batch_size": 10**4}, (4, 1, 1, 0.25)),
        ([(16, 1)], {"restarts": 2, "train.device": "cuda"}, (2, 1, 1, 0.5)),
        ([(16, 4)], {"restarts": 2, "smoothing.batch_size": 10**7}, (2, 2, 1, 1)),
        ([(16, 4)], {"restarts": 20, "train.device": "cpu"}, (16, 1, 1, 0)),
        ([(16, 1)], {"restarts": 20, "resources.gpus": 0.3}, (3, 1, 1, 0.3)),
        ([(2, 0)], {"resources.shards": 3}, (1, 3, 0.5, 0)),
        ([(8, 0)], {"resources.shards": 2, "smoothing.radius": 0}, (1, 1, 1, 0)),
    ],
)
def test_what_is_not_stated_is_chosen_from_the_cluster(work, shapes, changes, expected):
    _, plan = planned(work, Nodes(shapes), changes)
    assert (plan.groups, plan.shards, plan.cpus, plan.gpus) == expected
    if shapes[-1][1] and not changes.keys() & {"train.device", "resources.gpus"}:
        assert ("A GPU was chosen" if plan.gpus else "The CPU was chosen") in str(plan)


def test_what_can_never_fit_is_refused_unless_the_cluster_can_grow(work):
    nodes, changes = Nodes([(8, 1), (8, 1)]), {"resources": {"shards": 3, "gpus": 0.6}}
    with pytest.raises(
        InputError, match=r"3 worker.*0.6 GPU.*16 CPU\(s\) and 2 GPU\(s\) on 2 node"
    ):
        planned(work, nodes, changes)
    _, plan = planned(work, replace(nodes, autoscaling=True), changes)
    assert "waiting up to 300 s" in str(plan)
