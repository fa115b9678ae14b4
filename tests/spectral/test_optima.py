"""Default runs against closed forms, published values and CVXPY."""

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize

from gradnet_core import Budget, DesignSpace, objective, optimize
from spectral import convex_cases
from spectral.truth import optimum, random_space, true_value

FREE = {"changes": "any", "weights": "any"}


def assert_certified(result, best, within=1e-3):
    assert result.value == pytest.approx(best, rel=within)
    assert best * (1 - within) <= result.bound <= best * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_optimum_is_cvxpys_under_any_rules(seed):
    case = convex_cases.draw(seed)
    result = optimize(case.space(), case.name)
    truth = true_value(case.name, result.network.to_numpy())
    assert result.value == pytest.approx(truth, rel=1e-9, abs=1e-12)
    assert convex_cases.fault(case, result, *case.optimum()) is None, case


@pytest.mark.parametrize("name", ["effective_resistance", "spectral_radius", "consensus_rate"])
def test_the_bound_closes_on_the_optimum(name):
    space = random_space(1, 8, base=True, caps=True)
    assert_certified(optimize(space, name), optimum(name, space))


@pytest.mark.parametrize("n", [2, 5, 300])
def test_the_resistance_of_a_tree(n):
    tree = nx.path_graph(n) if n < 10 else nx.random_labeled_tree(n, seed=0)
    rooted = nx.bfs_tree(tree, 0)
    below = np.array([len(nx.descendants(rooted, v)) + 1 for _, v in rooted.edges])
    space = DesignSpace(tree, budget=Budget(total=2))
    result = optimize(space, "effective_resistance", {"init": "random"})
    assert_certified(result, np.sqrt(below * (n - below)).sum() ** 2)


def test_the_resistance_of_a_complete_graph():
    space = DesignSpace(nodes=5, budget=Budget(total=2))
    assert_certified(optimize(space, "effective_resistance", {"init": "random"}), 40)


def test_the_published_fastest_averaging():
    pairs = [12, 23, 34, 15, 28, 24, 56, 57, 37, 48, 67, 78, 27]
    space = DesignSpace(nx.Graph([divmod(pair, 10) for pair in pairs]), **FREE)
    result = optimize(space, "consensus_rate")
    assert result.value == pytest.approx(0.6433, abs=2e-4)
    assert_certified(result, optimum("consensus_rate", space))


def test_a_long_path_averages_as_fast_as_it_can():
    result = optimize(DesignSpace(nx.path_graph(100), **FREE), "consensus_rate")
    assert 1 - result.value == pytest.approx(1 - np.cos(np.pi / 100), rel=0.02)
    assert result.bound <= np.cos(np.pi / 100)


def test_a_complete_graph_averages_in_one_step():
    result = optimize(
        DesignSpace(nodes=6, **FREE), "consensus_rate", {"init": "random", "steps": 50}
    )
    assert result.bound == 0
    assert result.value < 1e-2


@pytest.mark.parametrize("graph", [nx.wheel_graph(9), nx.grid_2d_graph(12, 12)])
def test_the_radius_falls_to_the_mean_strength(graph):
    result = optimize(DesignSpace(graph, budget=Budget(per_node=3)), "spectral_radius")
    assert_certified(result, 3)


def test_a_budget_for_every_edge_leaves_no_radius():
    space = DesignSpace(base=nx.star_graph(4), changes="decrease", budget=Budget(total=9))
    result = optimize(space, "spectral_radius")
    assert (result.value, result.bound) == (0, 0)


def test_a_directed_radius_cuts_the_cycles_and_has_no_bound():
    graph = nx.DiGraph([(0, 1), (1, 2), (2, 0), (1, 3), (3, 4), (4, 0)])  # both use 0 → 1
    result = optimize(
        DesignSpace(base=graph, changes="decrease", budget=Budget(total=0.9)),
        "spectral_radius",
        {"steps": 30},
    )
    graph[0][1]["weight"] = 0.1
    assert result.value == pytest.approx(
        true_value("spectral_radius", nx.to_numpy_array(graph)), 1e-3
    )
    assert result.bound is None


def test_a_directed_ring_leaves_the_maximum_that_it_starts_at():
    ring = nx.cycle_graph(20, nx.DiGraph)
    space = DesignSpace(base=ring, changes="decrease", budget=Budget(total=1))
    assert optimize(space, "spectral_radius").value == 0


def test_rounding_does_not_lift_a_bound_of_zero():
    result = optimize(convex_cases.draw(66).space(), "spectral_radius")
    assert result.bound == 0 <= result.value < 1e-9
    assert result.stop == "gap"


def test_alignment_is_as_good_as_scipys():
    space, omega = random_space(2, 7), np.random.default_rng(0).normal(size=7)

    def alignment(shares):
        matrix = np.zeros((7, 7))
        matrix[*space.graph.edges] = shares * space.total / space.price
        return true_value("synchrony_alignment", matrix + matrix.T, omega)

    theirs = minimize(
        lambda shares: np.log(alignment(shares)),
        np.full(space.size, 1 / space.size),
        bounds=[(1e-9, 1)] * space.size,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-10,
    )
    result = optimize(space, objective("synchrony_alignment", frequencies=omega))
    assert result.value == pytest.approx(alignment(theirs.x), rel=1e-3)
    assert result.bound is None


def test_the_power_grid_is_certified(shared):
    grid = nx.read_edgelist(shared / "data" / "out.opsahl-powergrid", comments="%", data=False)
    built = DesignSpace(grid, budget=Budget(per_node=1))
    assert optimize(built, "effective_resistance").gap < 1e-3
    cut = DesignSpace(base=grid, changes="decrease", budget=Budget(total=0.2 * grid.size()))
    result = optimize(cut, "spectral_radius", {"gap": 0.01})
    assert result.stop == "gap"
    assert result.bound < result.value < 1.0102 * result.bound
