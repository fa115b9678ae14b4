"""The quantum capacity against Floyd–Warshall, and its optima against SciPy's spanning tree."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from gradnet_core import Budget, DesignSpace, InputError, Network, objective, optimize
from gradnet_core._deadline import time_limit
from gradnet_core._objectives._bottlenecks import bottlenecks, torch_bottlenecks
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task

BRIEF = {"steps": 18}


def bits(weight):
    return -np.log2(1 - np.tanh(weight))


def pair_capacities(matrix):
    for via in range(len(matrix)):
        matrix = np.maximum(matrix, np.minimum(matrix[:, via, None], matrix[via]))
    return bits(matrix[np.triu_indices(len(matrix), 1)])


def distances(seed, n):
    sites = np.random.default_rng(seed).uniform(0, 10, (n, 2))
    return cdist(sites, sites)


def space_of(costs, per_node=1.0, norm=1.0, **rules):
    budget = Budget(per_node=per_node, norm=norm)
    return DesignSpace(nodes=len(costs), cost=costs, budget=budget, **rules)


def uniform_mst(costs, per_node=1.0):
    tree = minimum_spanning_tree(costs).toarray()
    return (tree + tree.T > 0) * per_node * len(costs) / 2 / tree.sum()


def capacity(aggregate="mean"):
    return objective("quantum_capacity", aggregate=aggregate)


@given(st.integers(0, 10**6), st.integers(2, 12), st.floats(0.1, 1), st.booleans())
def test_both_paths_agree_with_floyd_warshall(seed, n, fill, ties):
    graph = nx.gnp_random_graph(n, fill, seed=seed)
    graph.add_edge(0, 1)
    network = Network.from_graph(graph)
    weights = np.random.default_rng(seed).uniform(0, 3, (4, graph.number_of_edges()))
    batch = network.with_weights(torch.tensor(weights.round() if ties else weights))
    compiled = bottlenecks(batch.weights, batch.edges, n)
    plain = torch_bottlenecks(batch.weights, batch.edges, n)
    assert all(map(torch.equal, compiled, plain))
    truth = np.array([pair_capacities(matrix) for matrix in batch.to_numpy()])
    assert capacity().value(batch).numpy() == pytest.approx(truth.mean(1))
    assert capacity("min").value(batch).numpy() == pytest.approx(truth.min(1))


def test_gradients_of_the_value_and_of_every_stage():
    space, goal = space_of(distances(0, 5)), capacity()
    goal.start(space)
    network = Network.from_graph(space.graph)
    weights = torch.tensor(np.random.default_rng(0).uniform(0.2, 2, (2, 10)), requires_grad=True)

    def everything(weights):
        batch = network.with_weights(weights)
        return goal.value(batch), *(goal.evaluate(batch, s).loss for s in range(goal.stages))

    assert torch.autograd.gradcheck(everything, weights)


@pytest.mark.parametrize(("weight", "nats"), [(1e-9, 1e-9), (500.0, 1000 - math.log(2))])
def test_extreme_weights_keep_their_precision_in_float32(weight, nats):
    network = Network.from_graph(np.array([[0, weight], [weight, 0]]), torch.float32)
    assert float(capacity().value(network)) == pytest.approx(nats / math.log(2), rel=1e-5, abs=0)


def test_the_example_ends_at_the_uniform_minimum_spanning_tree():
    task = build_task(load_problem("quantum-internet"))
    sites = np.c_[task.space.graph.node_data["x"], task.space.graph.node_data["y"]]
    best = uniform_mst(cdist(sites, sites))
    result = optimize(task.space, task.objective)
    assert result.network.to_numpy() == pytest.approx(best)
    assert result.value == pytest.approx(bits(best.max()))
    assert (result.metrics["components"], result.metrics["links"]) == (1, 49)
    shares = {stage["name"]: stage["value"] / result.value for stage in result.stages}
    assert shares["start"] < 0.1
    assert 0.85 < shares["descend"] < shares["finish"]


def test_the_finishing_step_needs_no_descent_but_keeps_to_the_deadline():
    costs, goal = distances(11, 30), capacity()
    space, best = space_of(costs), bits(uniform_mst(costs).max())
    assert optimize(space, goal, {"steps": 0}).value == pytest.approx(best)
    first = optimize(space, goal, {"steps": 0, "finish": False}).network
    with time_limit(0):
        hurried = first.with_weights(torch.tensor(goal.finish(first)))
    assert float(goal(first)) < float(goal(hurried)) < 0.5 * best


def test_it_serves_inside_a_loss_without_being_started():
    network = Network.from_graph(nx.complete_graph(4))
    weights = torch.tensor(np.random.default_rng(0).uniform(0.2, 2, (2, 3, 6)), requires_grad=True)
    batch = network.with_weights(weights)
    truth = [[pair_capacities(matrix).mean() for matrix in row] for row in batch.to_numpy()]
    assert capacity()(batch).detach().numpy() == pytest.approx(np.array(truth))
    assert capacity().evaluate(batch, 0).value.numpy() == pytest.approx(np.array(truth))
    assert torch.autograd.gradcheck(lambda w: capacity()(network.with_weights(w)), weights)


def test_whole_links_of_one_size_join_as_many_sites_as_the_budget_allows():
    costs = distances(8, 10)
    total = 2 * minimum_spanning_tree(costs).sum()
    space = space_of(costs, total / 10 * (1 + 1e-9), max_weight=1, whole=True)
    result = optimize(space, capacity("min"), BRIEF)
    assert result.network.to_numpy() == pytest.approx(1.0 * (uniform_mst(costs) > 0))


def test_smoothing_does_most_of_the_work():
    costs = distances(11, 50)
    smoothed, plain = (
        optimize(space_of(costs), capacity(), {"finish": False}, smoothing).value
        for smoothing in ({}, {"radius": 0})
    )
    best = bits(uniform_mst(costs).max())
    assert smoothed > 0.85 * best
    assert plain < 0.5 * best


@pytest.mark.parametrize(
    ("n", "unit", "per_node", "dtype"),
    [
        (2, 1, 1, "float64"),
        (9, 1e6, 1, "float32"),
        (30, 1e-3, 50, "float32"),
        (70, 1, 0.1, "float64"),
    ],
)
def test_the_least_capacity_gives_the_mst_in_any_units(n, unit, per_node, dtype):
    costs = distances(n, n) * unit
    result = optimize(space_of(costs, per_node), capacity("min"), {**BRIEF, "dtype": dtype})
    assert result.network.to_numpy() == pytest.approx(uniform_mst(costs, per_node), 1e-5, 0)


def test_berlin(shared):
    lines = (shared / "data" / "berlin52.tsp").read_text().splitlines()
    sites = np.array([line.split()[1:] for line in lines if line[:1].isdigit()], float)
    costs = cdist(sites, sites)
    result = optimize(space_of(costs), capacity())
    assert result.value == pytest.approx(bits(uniform_mst(costs).max()))


def test_sparse_candidates_give_their_own_mst():
    candidates, costs = nx.connected_watts_strogatz_graph(60, 6, 0.3, seed=1), distances(1, 60)
    result = optimize(space_of(costs, candidates=candidates), capacity("min"), BRIEF)
    allowed = nx.to_numpy_array(candidates)
    assert result.network.to_numpy() == pytest.approx(uniform_mst(costs * allowed))


def test_a_remote_site_stays_connected():
    costs = distances(2, 15)
    costs[0, 1:] = costs[1:, 0] = costs[0, 1:] + 60
    result = optimize(space_of(costs), capacity())
    assert result.value >= bits(uniform_mst(costs).max()) * (1 - 1e-9)
    assert pair_capacities(result.network.to_numpy()).min() > 0.01 * result.value


def test_the_mean_serves_each_island_and_counts_them():
    islands = nx.disjoint_union(nx.complete_graph(5), nx.complete_graph(4))
    result = optimize(space_of(distances(3, 9), candidates=islands), capacity(), BRIEF)
    assert result.value == pytest.approx(pair_capacities(result.network.to_numpy()).mean())
    assert result.metrics["components"] == 2
    assert result.metrics["min_capacity"] == 0


def test_a_base_is_used_where_it_saves_money():
    costs, base = distances(4, 12), 0.2 * nx.to_numpy_array(nx.path_graph(12))
    result = optimize(space_of(costs, base=base), capacity("min"), BRIEF)
    level = np.arctanh(1 - 2**-result.value)
    assert level > 0.2
    assert 2 * minimum_spanning_tree(costs * (level - base)).sum() == pytest.approx(12)


@pytest.mark.parametrize(
    "rules",
    [
        {"max_weight": 0.1},
        {"max_weight": np.random.default_rng(0).uniform(0.05, 0.6, 66)},
        {"norm": 2},
        {"norm": math.inf},
        {"max_edges": 11},
        {"base": nx.to_numpy_array(nx.path_graph(12)) / 20, "max_edges": 4},
        {"base": nx.to_numpy_array(nx.path_graph(12)) / 20, "changes": "any", "max_weight": 1},
    ],
    ids=lambda rules: "-".join(rules),
)
@pytest.mark.parametrize("aggregate", ["mean", "min"])
def test_the_finish_improves_within_the_rules_and_spends_the_budget(rules, aggregate):
    space, goal = space_of(distances(5, 12), **rules), capacity(aggregate)
    goal.start(space)
    change = np.random.default_rng(1).uniform(0, 1, space.size) * space.upper.clip(max=1)
    change[space.rules.max_edges or space.size :] = 0
    change *= min(space.total / space.spent(space.base + change), 1)
    network = Network.from_graph(space.graph).with_weights(torch.tensor(space.base + change))
    finished = goal.finish(network)
    assert space.admits(finished)
    assert space.spent(finished) == pytest.approx(space.total)
    before = pair_capacities(network.to_numpy())
    after = pair_capacities(network.with_weights(torch.tensor(finished)).to_numpy())
    if aggregate == "min":
        assert (after.min(), after.mean()) > (before.min(), before.mean())
    else:
        assert after.mean() > before.mean()


def test_two_way_changes_train_under_the_default_noise():
    space = space_of(distances(6, 10), base=nx.path_graph(10), changes="any")
    result = optimize(space, capacity(), BRIEF)
    assert result.stop == "steps"
    assert result.value > bits(1.0)


def test_the_finish_offers_nothing_where_it_cannot_help():
    costs, goal = distances(7, 8), capacity()
    space = space_of(costs, base=nx.complete_graph(8), changes="decrease")
    goal.start(space)
    assert goal.finish(Network.from_graph(space.graph)) is None


@pytest.mark.parametrize(
    ("rules", "key"),
    [
        ({"directed": True}, "network.directed"),
        ({"weights": "any"}, "network.weights"),
        ({"budget": None}, "budget"),
        ({"candidates": nx.Graph([(0, 1), (2, 3)])}, "network.candidates"),
        ({"max_edges": 2}, "network.max_edges"),
    ],
)
def test_refusals_name_the_key(rules, key):
    with pytest.raises(InputError) as refusal:
        optimize(DesignSpace(nodes=4, **{"budget": Budget(total=1), **rules}), capacity("min"))
    assert refusal.value.key == key
