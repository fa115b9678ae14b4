"""Limits on the nodes' strengths: the map, the bounds, the optima and the refusals."""

import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch

from core.strength_problems import Problem
from gradnet_core import Budget, DesignSpace, InputError, optimize
from gradnet_core._design.encoding import Encoding
from gradnet_core._design.pruning import fitted, keeping
from gradnet_core._design.rules.node_limits import NodeLimits
from gradnet_core._design.support import best_gain
from gradnet_core._errors import Note

CERTIFIED = ["algebraic_connectivity", "effective_resistance", "spectral_radius", "consensus_rate"]
STAR, WHEEL = nx.star_graph(3), nx.wheel_graph(6)


def random_weights(space, scale=1.0, dtype=torch.float64):
    encoding = Encoding(space, dtype=dtype)
    params = torch.tensor(np.random.default_rng(0).normal(0, scale, encoding.size), dtype=dtype)
    return encoding.exact(encoding.network(params).weights)


@pytest.mark.parametrize("seed", range(24))
def test_any_parameters_keep_every_rule_with_the_right_gradient(seed):
    problem, rng = Problem(seed, directed=seed % 4 == 0), np.random.default_rng(seed)
    encoding = Encoding(problem.space, ["smooth", "square", "log"][seed % 3])
    scales = np.array([1, 0, 1e-4, 10])[:, None] * np.ones(encoding.size)
    scales[-1] **= rng.uniform(-8, 1.5, encoding.size)
    params = torch.tensor(rng.normal(0, scales))
    batch = encoding.network(params.reshape(2, 2, -1))
    assert max(map(problem.violation, problem.weights(batch).reshape(4, -1))) < 1e-9

    weights = encoding.network(params[0]).weights
    assert torch.equal(weights, batch.weights[0, 0])
    again = encoding.network(encoding.parameters(problem.space.change(weights.numpy())))
    np.testing.assert_allclose(again.weights, weights, atol=1e-7)
    pair = torch.stack([params[0], params[0].flip(0)]).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda p: encoding.network(p).weights, pair, atol=1e-4, fast_mode=True
    )


@pytest.mark.parametrize("seed", range(24))
def test_the_best_gain_is_the_maximum_and_no_shortcut_falls_below_it(seed):
    problem = Problem(seed, directed=seed % 4 == 0)
    space, network = problem.space, random_weights(problem.space)
    slopes = np.random.default_rng(seed).normal(seed % 2, 1, space.size)
    in_order = problem.weights(network.with_weights(torch.tensor(slopes)))
    weights = cp.Variable(space.size)
    goal = cp.Maximize(in_order @ (weights - problem.base))
    best = cp.Problem(goal, problem.rules(weights)).solve("CLARABEL")
    assert best_gain(space, slopes) == pytest.approx(best, abs=1e-6)
    assert best - 1e-7 <= best_gain(space, slopes, space.change(network.weights.numpy())) < np.inf


def test_slopes_that_prices_explain_break_even():
    space = DesignSpace(WHEEL, budget=Budget(total=6), strength=1)
    slopes = 0.3 * space.price + np.arange(6.0)[space.graph.edges].sum(0)
    change = random_weights(space).weights.numpy()
    np.testing.assert_allclose(NodeLimits(space).break_even(slopes, change), slopes, rtol=1e-8)
    assert best_gain(space, slopes, change) == pytest.approx(slopes @ change, rel=1e-6)


@pytest.mark.parametrize("seed", range(4, 14))
def test_the_certified_objectives_reach_the_convex_optimum(seed):
    problem, name = Problem(seed), CERTIFIED[seed % 4]
    seen = []
    result = optimize(problem.space, name, observers=[lambda step: seen.append(step.network())])
    best, sign = problem.optimum(name), 1 if name == "algebraic_connectivity" else -1
    assert result.value == pytest.approx(best, rel=1e-3, abs=1e-6)
    assert sign * (result.bound - best) >= -1e-6 * (1 + best)
    assert result.bound == pytest.approx(best, rel=2e-3, abs=1e-6)
    for network in (*seen[::10], result.network):
        assert problem.violation(problem.weights(network)) < 1e-9


def test_the_fastest_mixing_chain_on_a_path_moves_with_probability_one_half():
    result = optimize(DesignSpace(nx.path_graph(7), max_strength=1), "consensus_rate")
    assert result.bound <= np.cos(np.pi / 7) == pytest.approx(result.value, rel=2e-4)


def test_a_directed_strength_of_one_is_a_markov_chain():
    wanted = np.random.default_rng(0).uniform(0, 0.5, (5, 5))
    space = DesignSpace(nodes=5, directed=True, strength=1)
    result = optimize(
        space,
        lambda network: (network.dense() - torch.tensor(wanted)).square().sum(),
        {"optimizer": "lbfgs"},
    )
    chain = cp.Variable((5, 5), nonneg=True)
    rules = [cp.sum(chain, 1) == 1, cp.diag(chain) == 0]
    cp.Problem(cp.Minimize(cp.sum_squares(chain - wanted)), rules).solve("CLARABEL")
    np.testing.assert_allclose(result.network.to_numpy().sum(1), 1, atol=1e-12)
    np.testing.assert_allclose(result.network.to_numpy(), chain.value, atol=1e-4)


def test_edges_that_the_limits_leave_no_choice_are_exact():
    matching = random_weights(DesignSpace(nx.path_graph(1000), strength=1)).weights
    assert matching[::2].tolist() == pytest.approx([1] * 500) and not matching[1::2].any()
    ring = DesignSpace(nx.cycle_graph(6), strength=0.6, max_weight=0.3)
    assert random_weights(ring).weights.tolist() == [0.3] * 6


def test_limits_come_by_attribute_or_by_name_and_count_the_fixed_base():
    graph = nx.Graph([("a", "b"), ("b", "c")])
    nx.set_node_attributes(graph, {"a": 5, "b": 3, "c": np.inf}, "ports")
    for limit in ("Ports", {"c": np.inf, "a": 5, "b": 3}):
        space = DesignSpace(nx.Graph([("c", "b")]), base=graph, max_strength=limit)
        result = optimize(space, lambda network: -network.weights.sum(), {"optimizer": "lbfgs"})
        assert result.network.strength().tolist() == pytest.approx([1, 3, 2], abs=1e-6)


@pytest.mark.parametrize(
    "rules",
    [
        {"base": WHEEL, "changes": "decrease", "max_strength": 2},
        {"nodes": 5, "changes": "any", "weights": "any", "strength": 0},
        {"nodes": 5, "changes": "decrease", "weights": "nonpositive", "strength": -2},
        {"nodes": 5, "max_strength": 1, "budget": Budget(total=9, norm=0.5, exact=False)},
        {"nodes": 5, "max_strength": 1, "budget": Budget(total=1, norm=30, exact=False)},
        {"nodes": 5, "max_strength": 1e-6, "budget": Budget(total=1e6, exact=False)},
        {"nodes": 5, "strength": 1e6, "budget": Budget(per_node=1e6)},
        {"nodes": 5, "max_strength": 1, "budget": Budget(per_node=1)},
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_unusual_rules_hold_too_in_a_copy_sent_to_a_worker(rules, dtype):
    space = pickle.loads(pickle.dumps(DesignSpace(**rules)))
    network = random_weights(space, 3, dtype)
    limit = rules.get("strength", rules.get("max_strength"))
    over = (network.strength() - limit) / (abs(limit) or 1)
    assert (over.abs() if "strength" in rules else over).max() < 1e-9
    weights = network.weights.numpy()
    assert space.admits(keeping(space, weights, np.arange(space.size)))


@pytest.mark.parametrize(
    "graph", [nx.grid_2d_graph(20, 20), nx.barabasi_albert_graph(2500, 3, seed=0)]
)
def test_large_sparse_graphs_are_factorised_or_iterated(graph):
    space = pickle.loads(
        pickle.dumps(DesignSpace(graph, budget=Budget(per_node=1), max_strength=2))
    )
    strength = random_weights(space).strength()
    assert 1.9 < strength.max() <= 2 + 1e-9
    assert strength.sum() == pytest.approx(len(graph), rel=1e-10)
    assert best_gain(space, np.ones(space.size)) == pytest.approx(len(graph) / 2, rel=1e-7)


def test_pruning_and_restricting_keep_the_limits():
    space = DesignSpace(WHEEL, budget=Budget(total=5), max_strength=1)
    weights = random_weights(space).weights.numpy()
    assert not space.admits(np.eye(space.size)[0] * 1.01)
    assert space.admits(fitted(space, np.full(space.size, 9.0)))
    for keep, spent in ((np.arange(1, space.size), 5), (np.arange(3), 2)):  # three spokes: 2
        kept = keeping(space, weights, keep)
        assert space.admits(kept) and not np.delete(kept, keep).any()
        assert space.spent(kept) == pytest.approx(5) if spent == 5 else space.spent(kept) <= 2

    space = DesignSpace(WHEEL, strength=1)
    with pytest.raises(InputError, match=r"network\.strength"):
        keeping(space, random_weights(space).weights.numpy(), np.arange(3))


def test_an_exact_budget_that_is_not_linear_says_that_it_is_an_upper_limit():
    with pytest.warns(Note, match="upper limit"):
        space = DesignSpace(WHEEL, budget=Budget(total=50, norm=2), max_strength=1)
    assert random_weights(space).strength().max() <= 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"base": STAR, "max_strength": 2}, "max_strength: node '0' .* 3 in the base"),
        ({"candidates": STAR, "strength": 1}, "strength: no network .* misses by 2"),
        ({"candidates": STAR, "nodes": 4, "strength": 2, "max_weight": 1}, "at most 1 after"),
        ({"nodes": 4, "max_strength": 1, "budget": Budget(total=5)}, "budget: .* at most 4 be"),
        ({"nodes": 4, "strength": 1, "budget": Budget(total=4.0001)}, "budget: .* at most 4 be"),
        ({"nodes": 4, "strength": 1, "budget": Budget(total=3)}, "budget: .* takes 4"),
        ({"nodes": 4, "strength": 1, "budget": Budget(total=1, norm=2, exact=False)}, "too little"),
        (
            {"nodes": 4, "strength": 1, "budget": Budget(total=0.3, norm=np.inf, exact=False)},
            "too little",
        ),
        ({"nodes": 4, "strength": 1, "budget": Budget(total=99, norm=0.5, exact=False)}, "below 1"),
        ({"nodes": 6, "strength": 1, "max_edges": 2}, "max_edges: .* too few"),
        ({"nodes": 4, "max_strength": 0}, "no edge can change.*max_strength"),
        ({"nodes": 4, "max_strength": -1}, "limit of -1"),
        ({"nodes": 4, "max_strength": 1, "strength": 1}, "one of them"),
        ({"nodes": 4, "max_strength": "ports"}, "no node attribute"),
        ({"nodes": 4, "max_strength": {0: 1}}, "3 node.* no finite"),
        ({"nodes": 4, "strength": np.inf}, "no finite"),
        ({"nodes": 4, "strength": [1, 2]}, "4 numbers"),
        ({"nodes": 4, "strength": True}, "not true"),
        ({"nodes": 4, "strength": 1, "smooth_abs": 0.1}, "smooth_abs"),
    ],
)
def test_contradictions_are_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        DesignSpace(**arguments)
