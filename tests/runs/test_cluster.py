"""Shards, restarts and lost workers, on a real Ray cluster with logical GPUs."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import ray
import torch
from ray.cluster_utils import Cluster

from gradnet_core import GradNetError, InputError
from gradnet_platform._cluster.connection import cluster_nodes
from gradnet_platform._cluster.health import examine
from gradnet_platform._cluster.plan import Nodes, make_plan
from gradnet_platform._cluster.pool import Pool
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task
from gradnet_platform._runs.events import Outcome, Saved
from gradnet_platform._runs.restart import run_restart


@pytest.fixture(scope="module")
def cluster():
    before = dict(os.environ)
    cluster = Cluster()
    try:
        cluster.add_node(num_cpus=4, num_gpus=2, include_dashboard=False)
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
    return task, make_plan(problem.keys.resources, problem.keys.restarts, task, nodes)


def spread(work, changes, watch=lambda event: None):
    """Run the problem on the cluster, and return its task, its outcomes and the notes."""
    task, plan = planned(work, cluster_nodes(), changes)
    saved, outcomes, notes = {}, {}, []

    def emit(event):
        if isinstance(event, Saved):
            saved[event.restart] = event.data
        elif isinstance(event, Outcome):
            outcomes[event.restart] = event
        watch(event)

    Pool(task, plan, saved.get, emit, notes.append).run(
        range(changes.get("restarts", 1)), lambda: False
    )
    return task, [outcomes[restart] for restart in sorted(outcomes)], notes


def assert_same(outcomes, expected):
    assert outcomes
    for outcome, reference in zip(outcomes, expected, strict=False):
        assert outcome.status == "finished", outcome.reason
        np.testing.assert_allclose(outcome.weights, reference.weights, atol=1e-10)
        np.testing.assert_allclose(
            *([point["loss"] for point in o.curve] for o in (outcome, reference)), rtol=1e-10
        )


def test_restarts_over_reused_teams_on_half_gpus_equal_one_process_and_one_may_fail(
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


def test_more_shards_than_samples_with_lbfgs_and_an_edge_limit(cluster, work):
    changes = {
        "smoothing.batch_size": 2,
        "train.optimizer": "lbfgs",
        "train.steps": 8,
        "network.base": "links.csv",
    }
    resources = {"shards": 3, "gpus": 0}
    task, outcomes, _ = spread(
        work, {**changes, "network.max_edges": 3, "train.finish": False, "resources": resources}
    )
    assert len(outcomes[0].devices) == 3
    assert_same(outcomes, [run_restart(task, 0, lambda _: None, lambda: False)])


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


def test_a_killed_shard_is_replaced_and_the_answer_is_the_same(cluster, work, undisturbed):
    def kill():
        pids = {int(file.name[4:]) for file in work.glob("pid-*")}
        os.kill(max(pids), signal.SIGKILL)

    _, (outcome,), notes = spread(work, {"resources": {"shards": 2}}, Once(work, kill))
    assert notes == ["A worker was lost. Restart 0 goes on from its checkpoint."]
    assert sorted(device[-6:-1] for device in outcome.devices) == ["GPU 0", "GPU 1"]
    assert_same([outcome], undisturbed)


def test_a_node_leaves_and_the_run_makes_do_with_fewer_shards(cluster, work, undisturbed):
    node = cluster.add_node(num_cpus=2, labels={"ray.io/node-group": "spare"})
    assert cluster_nodes().autoscaling
    resources = {"shards": 3, "gpus": 0, "cpus": 2}
    leave = Once(work, lambda: cluster.remove_node(node, allow_graceful=False))
    _, (outcome,), notes = spread(work, {"resources": resources}, leave)
    assert notes
    assert len(outcome.devices) == 2
    assert_same([outcome], undisturbed)


def test_a_wait_for_nodes_ends_with_what_was_asked_and_what_there_is(cluster, work):
    with pytest.raises(GradNetError, match=r"within 1 s for 3 worker.*1 GPU.*4 CPU\(s\) and 2 GPU"):
        spread(work, {"resources": {"shards": 3, "gpus": 1, "wait": 1}})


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
        ([(2, 0), (16, 4)], {"restarts": 20}, (4, 1, 1, 1)),
        ([(16, 4)], {"restarts": 2, "smoothing.batch_size": 10**7}, (2, 2, 1, 1)),
        ([(16, 4)], {"restarts": 20, "train.device": "cpu"}, (16, 1, 1, 0)),
        ([(16, 1)], {"restarts": 20, "resources.gpus": 0.3}, (3, 1, 1, 0.3)),
        ([(2, 0)], {"resources.shards": 3}, (1, 3, 0.5, 0)),
        ([(8, 0)], {"resources.shards": 2, "smoothing.radius": 0}, (1, 1, 1, 0)),
    ],
)
def test_what_is_not_stated_is_chosen_from_the_cluster(work, shapes, changes, expected):
    _, plan = planned(work, Nodes(shapes), changes)
    assert (plan.teams, plan.shards, plan.cpus, plan.gpus) == expected


def test_what_can_never_fit_is_refused_unless_the_cluster_can_grow(work):
    nodes, changes = Nodes([(8, 1), (8, 1)]), {"resources": {"shards": 3, "gpus": 0.6}}
    with pytest.raises(
        InputError, match=r"3 worker.*0.6 GPU.*16 CPU\(s\) and 2 GPU\(s\) on 2 node"
    ):
        planned(work, nodes, changes)
    _, plan = planned(work, replace(nodes, autoscaling=True), changes)
    assert "waiting up to 300 s" in str(plan)
