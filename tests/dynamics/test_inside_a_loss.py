"""The objectives that are defined by dynamics, as terms of a user's own loss."""

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, Network, objective, optimize

OMEGA = np.linspace(-1, 1, 5)
KEYS = {
    "kuramoto_synchrony": {"frequencies": OMEGA, "phases": OMEGA[::-1], "horizon": 1, "samples": 9},
    "social_tension": {"fixed": {1: 1, 3: -1}, "horizon": 1},
    "logic_gate": {"gate": "or"},
}


@pytest.mark.parametrize("name", KEYS)
def test_a_batch_has_each_networks_value_and_true_gradient_without_a_start(name):
    goal, wheel = objective(name, **KEYS[name]), Network.from_graph(nx.wheel_graph(5))
    weights = torch.tensor(np.random.default_rng(0).random((2, 1, 8)), requires_grad=True)
    batch = wheel.with_weights(weights)
    alone = torch.stack([goal.value(wheel.with_weights(w[0])) for w in weights.detach()])[:, None]
    torch.testing.assert_close([goal(batch), goal.value(batch)], [alone, alone])
    torch.testing.assert_close(goal.evaluate(batch, 0).value, alone, rtol=2e-3, atol=0)
    assert torch.autograd.gradcheck(
        lambda w: goal(wheel.with_weights(w)), weights[0, 0], eps=1e-4, rtol=1e-5, fast_mode=True
    )


def test_frequencies_that_are_variables_are_drawn_together():
    graph = nx.cycle_graph(5)
    nx.set_node_attributes(graph, dict(enumerate(OMEGA + 2)), "first")
    variables = {"omega": {"start": "first", "total": 10}}
    space = DesignSpace(graph, budget=Budget(per_node=0.5))
    goal = objective("kuramoto_synchrony", horizon=2, samples=10)
    result = optimize(space, goal, {"steps": 30}, variables=variables)
    assert result.initial_value < 0.9 and result.value > 0.9999
    np.testing.assert_allclose(result.network.variables["omega"], 2, atol=0.03)
