"""`algebraic_connectivity` against closed forms, CVXPY and dense eigenvalues."""

import io
import subprocess
import sys

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

from gradnet_core import Budget, DesignSpace, InputError, Network, objective, optimize
from spectral.truth import admissible, random_space, true_value

NAME = "algebraic_connectivity"
SMALL, SPARSE = (4, 5), (10, 14)  # grids for the dense path, and for the block path


def space_of(graph, per_node=1.0, **rules):
    return DesignSpace(graph, budget=Budget(per_node=per_node), **rules)


def grid(sides, per_node=1.0, **rules):
    optimum = 6 * per_node / sum(side**2 - 1 for side in sides)
    return space_of(nx.grid_graph(sides), per_node, **rules), optimum


def solved(space, *settings, **options):
    """A result whose value is that of its own weights, and does not beat its bound."""
    result = optimize(space, NAME, *settings, **options)
    assert result.value == pytest.approx(true_value(NAME, result.network.to_numpy()), 1e-9, 0)
    assert result.value <= result.bound
    return result


def assert_optimal(result, optimum, within=1e-3, gap=5e-3):
    assert optimum * (1 - within) <= result.value <= optimum * (1 + 1e-5)
    assert result.bound >= optimum * (1 - 1e-5)
    assert result.gap < gap


def semidefinite_optimum(space):
    n, (source, target) = len(space.graph.nodes), space.graph.edges
    change, value = cp.Variable(space.size), cp.Variable()
    weights = space.graph.weights + np.eye(len(source), space.size) @ change
    incidence = np.eye(n)[:, source] - np.eye(n)[:, target]
    matrix = incidence @ cp.diag(weights) @ incidence.T + 1 / n
    rules = [matrix >> value * (np.eye(n) - 1 / n), *admissible(space, change)]
    return cp.Problem(cp.Maximize(value), rules).solve("CLARABEL")


@pytest.mark.parametrize("init", ["uniform", "random"])
@pytest.mark.parametrize("sides", [(30, 30), (4, 60), (5, 6, 7), (50,)])
def test_grids_reach_the_closed_form(sides, init):
    space, optimum = grid(sides)
    result = solved(space, {"init": init})
    assert_optimal(result, optimum)
    assert result.steps < 150


@pytest.mark.parametrize(
    ("graph", "optimum"),
    [
        (nx.path_graph(2), 2),
        (nx.path_graph(3), 3 / 4),
        (nx.complete_graph(3), 3 / 2),
        (nx.complete_graph(140), 140 / 139),
        (nx.star_graph(149), 150 / 298),
        (nx.hypercube_graph(5), 2 / 5),
        (nx.hypercube_graph(8), 2 / 8),
    ],
)
def test_repeated_eigenvalues(graph, optimum):
    assert_optimal(solved(space_of(graph), {"init": "mixed"}), optimum)


@pytest.mark.parametrize(
    ("file", "read", "optimum"),
    [
        ("dolphins.gml", nx.read_gml, 0.101993),
        ("lesmis.gml", nx.read_gml, 0.202247),
        ("Geant2012.graphml", nx.read_graphml, 0.093957),
    ],
)
def test_real_graphs_reach_the_semidefinite_optimum(shared, file, read, optimum):
    """The optima are Clarabel's, which takes too long to run here."""
    assert_optimal(solved(space_of(read(shared / "data" / file))), optimum, within=5e-4)


def test_the_power_grid(shared):
    graph = nx.read_edgelist(shared / "data" / "out.opsahl-powergrid", comments="%", data=False)
    result = optimize(space_of(graph), NAME)
    found = max(eigsh(laplacian(result.network.to_scipy()), 2, sigma=-1e-4, ncv=60)[0])
    assert result.value == pytest.approx(found, rel=1e-8)
    assert 0.00378 <= result.value <= result.bound < 1.01 * result.value


def test_an_expander_improves_without_a_factorisation():
    result = optimize(space_of(nx.random_regular_graph(8, 2000, seed=0)), NAME, {"steps": 5})
    values = np.linalg.eigvalsh(laplacian(result.network.to_numpy()))
    assert result.value == pytest.approx(values[1], rel=1e-9)
    assert 1.005 * result.initial_value < result.value < result.bound < 1.1 * result.value


def test_a_small_network_loads_no_compiler():
    code = """import sys, gradnet_core as gn
gn.optimize(gn.DesignSpace(nodes=4, budget=gn.Budget(total=1)), "algebraic_connectivity")
assert "numba" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"base": True},
        {"caps": True},
        {"norm": 2.0},
        {"exact": False},
        {"base": True, "changes": "decrease", "share": 0.1},
        {"base": True, "changes": "any", "weights": "any"},
        {"changes": "any", "weights": "any"},
        {"caps": True, "share": None},
    ],
    ids=str,
)
def test_costs_and_rules_against_cvxpy(rules):
    space = random_space(3, **rules)
    assert_optimal(solved(space, {"init": "mixed"}), semidefinite_optimum(space), gap=0.02)


@pytest.mark.parametrize("sides", [SMALL, SPARSE])
def test_a_start_with_negative_eigenvalues_recovers(sides):
    space, optimum = grid(sides, changes="any", weights="any")
    result = solved(space, {"init": "random"})
    assert result.initial_value < 0
    assert_optimal(result, optimum)


@pytest.mark.parametrize("sides", [SMALL, SPARSE])
@pytest.mark.parametrize(
    ("per_node", "train"),
    [(1e-6, {}), (1e6, {}), (1e-6, {"dtype": "float32"}), (1e6, {"dtype": "float32"})],
)
def test_units_and_precision(sides, per_node, train):
    space, optimum = grid(sides, per_node)
    assert_optimal(solved(space, train), optimum)


@pytest.mark.parametrize("sides", [SMALL, SPARSE])
def test_adam(sides):
    space, optimum = grid(sides)
    result = solved(space, {"optimizer": "adam", "steps": 150, "schedule": "cosine"})
    assert_optimal(result, optimum, within=5e-3, gap=0.05)


def started(sides, batch=()):
    space, goal = grid(sides)[0], objective(NAME)
    goal.start(space)
    weights = np.random.default_rng(0).uniform(0.1, 1, (*batch, space.size))
    return goal, Network.from_graph(space.graph), torch.tensor(weights, requires_grad=True)


@pytest.mark.parametrize("sides", [SMALL, SPARSE])
def test_gradients_match_autograd_through_eigvalsh(sides):
    goal, network, weights = started(sides)
    network = network.with_weights(weights)
    values = torch.linalg.eigvalsh(network.laplacian())[1:]
    pairs = [
        (goal.evaluate(network, 1).loss, (values**-16).sum().log() / 16),
        (goal.value(network), values[0]),
    ]
    for pair in pairs:
        ours, true = (torch.autograd.grad(x, weights, retain_graph=True)[0] for x in pair)
        assert (ours - true).norm() < 5e-3 * true.norm()


@pytest.mark.parametrize("sides", [SMALL, SPARSE])
def test_noise_samples_do_not_depend_on_their_split(sides):
    goal, network, weights = started(sides, (3,))

    def gradient(*parts):
        losses = [goal.evaluate(network.with_weights(weights[part]), 2).loss for part in parts]
        return torch.autograd.grad(torch.cat(losses).sum(), weights)[0]

    torch.testing.assert_close(gradient([0, 1, 2]), gradient([2], [1, 0]), rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("sides", [SMALL, SPARSE])
def test_noise_smoothing(sides):
    space, optimum = grid(sides)
    result = solved(space, {"steps": 40}, {"radius": 0.05, "batch_size": 3})
    assert result.initial_value < 0.95 * optimum < result.value


@pytest.mark.parametrize("sides", [SMALL, SPARSE])
def test_a_resumed_run_takes_the_same_steps(sides):
    space, train, saved = grid(sides)[0], {"init": "random", "steps": 30, "gap": 0}, io.BytesIO()
    whole = solved(space, train, observers=[lambda p: p.step == 9 and torch.save(p.state(), saved)])
    saved.seek(0)
    resumed = solved(space, train, resume=torch.load(saved, weights_only=True))
    assert torch.equal(resumed.network.weights, whole.network.weights)
    assert resumed.bound == whole.bound


@pytest.mark.parametrize("sides", [SMALL, SPARSE])
@pytest.mark.parametrize("weak", [0.0, 1e-30, 1e-9])
def test_a_cut_gives_a_finite_loss_that_pulls_it_shut(sides, weak):
    goal, network, weights = started(sides)
    cut = (network.edges == 0).any(0)
    network = network.with_weights(torch.where(cut, weak, weights).detach().requires_grad_())
    found = goal.evaluate(network, 0)
    assert cut[torch.autograd.grad(found.loss, network.weights)[0].argmin()]
    assert found.loss.isfinite() and found.bound >= grid(sides)[1]
    n = network.num_nodes
    assert goal.value(network).item() == pytest.approx(2 * weak * n / (n - 1), 1e-6, 1e-28)


def test_candidates_join_the_parts_of_a_base():
    base = nx.disjoint_union(nx.cycle_graph(70), nx.cycle_graph(70))
    candidates = nx.Graph([(0, 70), (1, 71), (35, 105), (0, 35), (70, 105)])
    result = solved(DesignSpace(candidates, base=base, budget=Budget(total=0.1)))
    assert result.value > 1.2 * result.initial_value
    assert result.gap < 5e-3


def test_without_a_budget_a_base_can_still_limit_the_value():
    result = optimize(DesignSpace(nx.Graph([(0, 1)]), base=nx.path_graph(3)), NAME)
    assert result.value == pytest.approx(1.5, rel=1e-3)  # two fused nodes against the third
    assert result.bound is None


@pytest.mark.parametrize(
    ("space", "key", "words"),
    [
        (DesignSpace(nx.path_graph(4)), "budget", "unbounded"),
        (space_of(nx.cycle_graph(4, nx.DiGraph)), "network.directed", "undirected"),
        (
            space_of(nx.Graph(["ab", "bc", "xy"])),
            "network.candidates",
            r"3 nodes \('a', 'b', 'c'\); 2 nodes \('x', 'y'\).*largest_component: true",
        ),
        (space_of(nx.complete_graph(5), max_edges=3), "network.max_edges", "at least 4"),
    ],
)
def test_refusals(space, key, words):
    with pytest.raises(InputError, match=words) as caught:
        optimize(space, NAME)
    assert caught.value.key == key
