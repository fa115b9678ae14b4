"""Restarts in one batch give what they give one after another."""

from functools import partial

import networkx as nx
import pytest
import torch

from gradnet_core import Budget, DesignSpace, integrate, objective, optimize
from gradnet_core._internal import (
    Smoothing,
    Training,
    compose,
    in_lockstep,
    suits_lockstep,
)

SPACE = DesignSpace(nx.florentine_families_graph(), budget=Budget(per_node=1))
SEEDS = range(4)


def spread(network):
    variance = network.strength().var()
    return variance + network.dense().matrix_power(2).square().mean(), {"variance": variance}


def dosed(network):
    return (network.strength() - network.node_values("dose")).square().sum() + spread(network)[0]


def both_ways(space, loss, train, **others):
    """Each seed's (result, metrics by step), alone and in lockstep."""
    alone, together = {}, {}

    def solve(found, seed):
        curve = []
        settings = {"steps": 25, "init": "random", "seed": seed, **train}
        watch = [lambda progress: curve.append(progress.metrics)]
        found[seed] = optimize(space, loss, settings, observers=watch, **others), curve

    for seed in SEEDS:
        solve(alone, seed)
    in_lockstep([partial(solve, together, seed) for seed in SEEDS])
    return [(alone[seed], together[seed]) for seed in SEEDS]


@pytest.mark.parametrize(
    ("space", "loss", "train", "others"),
    [
        (SPACE, spread, {}, {}),
        (SPACE, spread, {"optimizer": "lbfgs"}, {}),
        (SPACE, spread, {"optimizer": "sgd", "optimizer_options": {"momentum": 0.5}}, {}),
        (SPACE, spread, {"clip": 0.01, "parametrization": "log"}, {}),
        (SPACE, spread, {"schedule": "StepLR", "schedule_options": {"step_size": 5}}, {}),
        (SPACE, dosed, {}, {"variables": {"dose": {"min": 0, "max": 2, "total": 9}}}),
        (DesignSpace(nodes=6, max_strength=1, budget=Budget(total=5)), spread, {}, {}),
        (SPACE, objective("synchrony_alignment", frequencies=list(range(15))), {}, {}),
    ],
)
def test_each_restart_takes_its_own_steps(space, loss, train, others):
    for (alone, curve), (together, shared_curve) in both_ways(space, loss, train, **others):
        torch.testing.assert_close(together.network.weights, alone.network.weights)
        assert (together.steps, together.stop) == (alone.steps, alone.stop)
        assert shared_curve == [pytest.approx(metrics) for metrics in curve]


def test_one_call_of_the_loss_serves_all_restarts():
    calls = []

    def counted(network):
        calls.append(None)
        return spread(network)

    settings = [{"steps": 200, "tolerance": 0, "init": "random", "seed": seed} for seed in SEEDS]
    in_lockstep([partial(optimize, SPACE, counted, train) for train in settings])
    assert 200 < len(calls) < 300


def test_a_restart_that_meets_a_nan_ends_alone():
    def brittle(network):
        return (network.weights[0] - 0.3).sqrt() + network.weights[0]

    found = {}

    def solve(first):
        start = nx.Graph([(0, 1, {"weight": first}), (1, 2, {"weight": 9 - first})])
        space = DesignSpace(nx.path_graph(3), budget=Budget(total=18))
        found[first] = optimize(space, brittle, {"steps": 5, "lr": 0.05}, start=start).stop

    in_lockstep([partial(solve, first) for first in (0.31, 7, 8)])
    assert found == {0.31: "diverged", 7: "steps", 8: "steps"}


def branching(network):
    return network.weights.square().sum() * (2 if network.weights[0] > 1 else 1)


def flowing(network):
    return integrate(lambda t, x, net: -net.matvec(x), network, [1] * 15, [0, 1], step=0.5).sum()


def aware(network):
    return network.weights.square().sum() * (1 + network.weights.requires_grad)


def large(network):
    return (network.weights[:, None] * torch.ones(10_000)).sin().sum()


@pytest.mark.parametrize(
    ("loss", "train", "suited"),
    [
        (spread, {}, True),
        (spread, {"max_seconds": 5}, False),
        *((loss, {}, False) for loss in (branching, flowing, aware, large, "spectral_radius")),
    ],
)
def test_only_small_steps_that_a_batch_gets_right_are_batched(loss, train, suited):
    goal = compose(SPACE, loss, None, None)
    assert suits_lockstep(SPACE, goal, Training(**train), Smoothing()) == suited
