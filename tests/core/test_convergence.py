"""`converged` is said only of a point that could not be left. The stages say what did the work."""

import time

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, Evaluation, Objective, integrate, optimize
from gradnet_core._deadline import out_of_time

LBFGS = {"optimizer": "lbfgs", "init": "uniform"}
RING = DesignSpace(nx.cycle_graph(6), budget=Budget(total=12))


def test_a_repeated_eigenvalue_at_the_start_is_left():
    space = DesignSpace(nx.grid_2d_graph(5, 5), budget=Budget(per_node=1))
    result = optimize(space, lambda network: -torch.linalg.eigvalsh(network.laplacian())[1], LBFGS)
    assert -result.value > 0.998 * 6 / (2 * 24)


@pytest.mark.parametrize("train", [LBFGS, {"init": "uniform", "steps": 400, "lr": 0.05}], ids=str)
def test_a_symmetric_maximum_is_left(train):
    result = optimize(RING, lambda network: -network.weights.square().sum(), train)
    assert result.value == pytest.approx(-36, rel=1e-3)


def test_a_steep_loss_is_not_converged_because_it_fell_far():
    target = torch.linspace(0.5, 1.5, 6, dtype=torch.float64)

    def steep(network):
        return (40 * (network.weights - target).square().sum()).exp()

    assert optimize(RING, steep, LBFGS).value == pytest.approx(1, rel=1e-4)


class Bounded(Objective):
    def __init__(self, bound):
        self.least = bound

    def value(self, network):
        return network.weights.square().sum()

    def evaluate(self, network, stage):
        return Evaluation(self.value(network), self.value(network), self.least)


def test_a_wide_gap_is_not_convergence():
    with pytest.warns(UserWarning, match="only within 50.0%"):
        assert optimize(RING, Bounded(3.0), LBFGS).stop == "stalled"


def test_a_beaten_bound_shows_as_a_negative_gap():
    with pytest.warns(UserWarning, match="beats its bound"):
        result = optimize(RING, Bounded(6.03), LBFGS)
    assert result.gap == pytest.approx(-0.03 / 6.03)
    assert result.stop != "gap"


class Finished(Objective):
    def value(self, network):
        return network.weights.square().sum()

    def finish(self, network):
        return np.ones(6)


def test_each_stage_records_its_value():
    result = optimize(RING, Finished(), {"steps": 2})
    names, values = zip(*(stage.values() for stage in result.stages), strict=True)
    assert names == ("start", "descend", "finish", "prune")
    assert (
        result.initial_value == values[0] > values[1] > values[2] == values[3] == result.value == 6
    )


def test_a_finishing_step_sees_the_time_limit():
    class Slow(Finished):
        def finish(self, network):
            while not out_of_time():
                time.sleep(0.01)

    assert optimize(RING, Slow(), {"steps": 0, "max_seconds": 0.2}).stop == "time"


def test_parameters_that_nothing_trains_are_named():
    layer = torch.nn.Linear(6, 1, dtype=torch.float64)
    with pytest.warns(UserWarning, match="'layer.bias', 'layer.weight'"):
        optimize(RING, lambda network: layer(network.strength()).square().sum(), {"steps": 1})


def test_a_result_that_a_coarse_fixed_step_made_is_doubted():
    def decay(t, x, network):
        return -network.strength() * x

    def left(network):
        return integrate(decay, network, torch.ones(6), [0, 2], step=1, compile=False)[-1].sum()

    with pytest.warns(UserWarning, match="At half the integration's fixed step"):
        optimize(DesignSpace(nx.cycle_graph(6), budget=Budget(total=6)), left, {"steps": 3})
