import itertools
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, optimize

STORED = Path(__file__).parent / "stored"


def lambda2(graph):
    return np.linalg.eigvalsh(nx.laplacian_matrix(graph).toarray())[1]


TRUTH = {
    "algebraic_connectivity": lambda2,
    "effective_resistance": lambda graph: -nx.effective_graph_resistance(graph),
}


@pytest.mark.parametrize(
    ("name", "budget"),
    [("algebraic_connectivity", Budget(total=4)), ("effective_resistance", None)],
)
def test_the_chosen_edges_are_those_of_brute_force(name, budget):
    base = nx.random_labeled_tree(9, seed=1)
    lines = list(nx.complement(base).edges)[::3]
    best = max(
        TRUTH[name](nx.Graph([*base.edges, *pair])) for pair in itertools.combinations(lines, 2)
    )
    space = DesignSpace(nx.Graph(lines), base=base, max_weight=1, max_edges=2, budget=budget)
    admitted = []

    def watch(progress):
        admitted.extend(
            space.admits(n().weights.numpy()) for n in (progress.network, progress.best_network)
        )

    result = optimize(space, name, observers=[watch])
    assert admitted
    assert all(admitted)
    assert result.network.to_networkx().number_of_edges() == 10
    assert result.value == pytest.approx(abs(best))
    assert np.sign(best) * result.bound >= best


def test_a_network_built_from_nothing_stays_connected():
    space = DesignSpace(nx.ladder_graph(4), budget=Budget(total=2), max_edges=7)
    result = optimize(space, "algebraic_connectivity", {"finish": False})
    assert nx.is_tree(tree := result.network.to_networkx())
    assert result.value == pytest.approx(lambda2(tree))
    assert result.spent == pytest.approx(2)


def test_a_users_loss_gets_its_largest_terms_and_a_stop_is_admissible_too():
    space = DesignSpace(nodes=5, max_edges=3, changes="any", weights="any")
    target = np.array([0.1, -3, 0.2, 2, 0.3, -0.4, 1, 0, 0.5, 0.1])

    def misfit(network):
        wanted = network.weights.new_zeros(5, 5)
        wanted[tuple(space.graph.edges)] = network.weights.new_tensor(target)
        return (network.dense() - wanted - wanted.T).square().sum() / 2

    result = optimize(space, misfit, {"optimizer": "lbfgs"})
    np.testing.assert_allclose(result.network.weights, target * (np.abs(target) >= 1), atol=1e-6)
    stopped = optimize(space, misfit, observers=[lambda progress: progress.step == 2])
    assert stopped.stop == "stopped"
    assert np.count_nonzero(stopped.network.weights) <= 3


def test_a_warm_start_at_the_base_still_spends_an_exact_budget():
    base = nx.cycle_graph(6)
    space = DesignSpace(base=base, budget=Budget(total=4), max_edges=3)
    result = optimize(
        space,
        lambda network: network.weights.square().sum(),
        {"steps": 4, "finish": False},
        start=base,
    )
    assert result.spent == pytest.approx(4)


def test_observers_can_stop_the_search():
    space, shown = DesignSpace(nodes=6, budget=Budget(total=4), max_edges=3), []

    def searching(progress):
        shown.append(progress)
        return "search" in progress.state()

    result = optimize(
        space, lambda network: network.strength().var(), {"steps": 4}, observers=[searching]
    )
    assert result.stop == "stopped"
    assert (result.steps, result.value) == (shown[-1].step, shown[-1].best_value)


@pytest.mark.parametrize("budget", [None, 3])
def test_a_checkpoint_of_the_first_release_resumes(budget):
    """Each holds a run of this very problem, part of the way through dropping candidates."""
    saved = torch.load(STORED / f"max-edges-{'budget' if budget else 'caps'}.pt", weights_only=True)
    budget = budget and Budget(total=budget)
    space = DesignSpace(base=nx.path_graph(7), max_weight=1, max_edges=2, budget=budget)
    result = optimize(space, "effective_resistance", {"steps": 200}, resume=saved["state"])
    assert space.admits(result.network.weights.numpy())
    assert result.value <= saved["value"] * (1 + 1e-4)
    assert result.initial_value == saved["state"]["stage"]["initial_value"]


def test_a_removed_edge_is_exactly_zero():
    base = nx.florentine_families_graph()
    space = DesignSpace(base=base, changes="decrease", max_edges=4, budget=Budget(total=8))
    for goal in ("spectral_radius", lambda network: network.strength().square().sum()):
        weights = optimize(space, goal, {"optimizer": "lbfgs", "steps": 60}).network.weights
        assert sorted(weights.tolist()) == [0] * 4 + [1] * 16


def test_a_proof_about_the_surviving_edges_is_not_passed_off_as_one_about_all():
    space = DesignSpace(base=nx.path_graph(10), budget=Budget(total=6), max_edges=1)
    result = optimize(space, "effective_resistance")
    assert result.gap > 0.01
    assert result.stop == "converged"
