import io

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, InputError, optimize

GRAPH = nx.path_graph(5)
nx.set_node_attributes(GRAPH, dict(enumerate([0.0, 0.2, 0.5, 0.5, 3.0])), "room")
SPACE = DesignSpace(GRAPH, budget=Budget(total=2))
TARGET = np.array([-1.0, 0.3, 0.9, 1.4, 2.5])
LBFGS = {"optimizer": "lbfgs"}


def distance(network):
    return (network.node_values("gain") - network.strength() - torch.tensor(TARGET)).square().sum()


@pytest.mark.parametrize(
    "keys",
    [
        {"start": 1},
        {"start": 1, "total": 2},
        {"start": 0, "min": 0},
        {"start": 0, "max": 1, "total": -2},
        {"min": 0, "max": 2},
        {"start": 1, "min": 0.5, "max": 2, "total": 5},
        {"min": 0, "total": 3},
        {"min": 0, "max": "room", "total": 2},
    ],
    ids=str,
)
def test_variables_and_edges_are_optimised_together_within_their_ranges(keys):
    gain, weights = cp.Variable(5), cp.Variable(4, nonneg=True)
    top = (
        np.array([d["room"] for d in GRAPH.nodes.values()])
        if keys.get("max") == "room"
        else keys.get("max", 1e3)
    )
    rules = [cp.sum(weights) == 1, gain >= keys.get("min", -1e3), gain <= top]
    rules += [cp.sum(gain) == keys["total"]] if "total" in keys else []
    miss = gain - nx.incidence_matrix(GRAPH) @ weights - TARGET
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(miss)), rules).solve(solver="CLARABEL")

    def check(progress):
        gain.value, weights.value = progress.network().node_values("gain").numpy(), np.full(4, 0.25)
        assert all(np.max(rule.violation()) < 1e-9 for rule in rules)

    result = optimize(SPACE, distance, LBFGS, variables={"gain": keys}, observers=[check])
    assert result.value == pytest.approx(optimum, rel=1e-4, abs=1e-7)
    assert result.value == float(distance(result.network))
    np.testing.assert_array_equal(result.node_data["gain"], result.network.node_values("gain"))


def test_variables_go_through_noise_limits_and_a_checkpoint():
    def last(network):
        return network.node_values("gain")[..., -1]

    saved = io.BytesIO()
    problem = {
        "train": {"steps": 40},
        "smoothing": {"radius": 0.05, "batch_size": 3},
        "variables": {"gain": {"start": 1, "min": 0}},
        "subject_to": [{"python": last, "at_most": 0.8}],
    }
    whole = optimize(
        SPACE,
        distance,
        **problem,
        observers=[lambda p: p.step == 9 and torch.save(p.state(), saved)],
    )
    saved.seek(0)
    resumed = optimize(SPACE, distance, **problem, resume=torch.load(saved, weights_only=True))
    np.testing.assert_array_equal(resumed.node_data["gain"], whole.node_data["gain"])
    assert whole.node_data["gain"][-1] <= 0.8 * (1 + 1e-6)


def test_variables_are_fitted_to_the_edges_that_are_chosen():
    space = DesignSpace(GRAPH, max_weight=1, max_edges=2)
    result = optimize(space, distance, LBFGS, variables={"gain": {"start": 1}})
    assert np.count_nonzero(result.network.weights) <= 2
    assert result.value < 1e-8


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"gain": {"start": 1}, "dose": {"start": 1}}, "variables.dose: neither the objective"),
        ({"gain": {"start": 3, "max": 2}}, "variables.gain.start: at node 0"),
        ({"gain": {"min": 3, "max": 2}}, "`min` is above `max`"),
        ({"gain": {"min": 0, "max": 1, "total": 6}}, "variables.gain.total: .* from 0 to 5"),
        ({"gain": {"min": 0}}, "variables.gain.start: this key is required"),
        ({"gain": {"start": "rom"}}, "Did you mean 'room'"),
        ({"gain": {"start": 1, "maximum": 2}}, "variables.gain.maximum: unknown key"),
        ({"gain": 1}, "needs a mapping"),
    ],
)
def test_bad_variables_are_refused_by_name(variables, message):
    with pytest.raises(InputError, match=message):
        optimize(SPACE, distance, variables=variables)
