"""Whole edges against brute force, with every kind of limit, and the search's own promises."""

import io
import itertools
import json
import time
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, DivergenceError, Network, objective, optimize
from gradnet_core._search import starts
from gradnet_core._search.selection import Selection
from gradnet_core._training.searching import options_and_swaps

LAMBDA2, RESISTANCE, RADIUS = "algebraic_connectivity", "effective_resistance", "spectral_radius"
QUICK = {"steps": 100, "optimizer": "lbfgs"}


def laplacian(matrix):
    return np.diag(matrix.sum(1)) - matrix


def lambda2(matrix):
    return np.linalg.eigvalsh(laplacian(matrix))[1]


def resistance(matrix):
    spectrum = np.linalg.eigvalsh(laplacian(matrix))[1:]
    return len(matrix) * (1 / spectrum).sum() if spectrum[0] > 1e-9 else np.inf


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def sag(network):
    grounded = network.laplacian() + 0.1 * torch.eye(network.num_nodes)
    demand = torch.arange(network.num_nodes, dtype=grounded.dtype).sin()
    return torch.linalg.solve(grounded, demand).square().sum()


def true_sag(matrix):
    grounded = laplacian(matrix) + 0.1 * np.eye(len(matrix))
    return np.square(np.linalg.solve(grounded, np.sin(np.arange(len(matrix))))).sum()


LOSSES = {LAMBDA2: lambda m: -lambda2(m), RESISTANCE: resistance, RADIUS: radius, sag: true_sag}


def priced(seed, count=9, n=9, share=0.3, norm=1.0, base=None, **rules):
    """Lines of various sizes and prices, and a budget of this share of what they all cost."""
    random = np.random.default_rng(seed)
    base = base or nx.random_labeled_tree(n, seed=seed)
    lines = nx.empty_graph(n)
    for u, v in random.permutation(list(nx.non_edges(base)))[:count].tolist():
        lines.add_edge(u, v, size=random.uniform(0.5, 2), price=random.uniform(1, 5))
    everything = np.linalg.norm(2 * [d["size"] * d["price"] for *_, d in lines.edges.data()], norm)
    budget = share and Budget(total=share * everything, norm=norm)
    options = {"cost": "price", "max_weight": "size", "budget": budget, "whole": True}
    return DesignSpace(lines, base=base, nodes=n, **options, **rules)


def matrix_of(space, change):
    weights = space.graph.weights + np.pad(change, (0, len(space.graph.weights) - space.size))
    return replace(space.graph, weights=weights).to_scipy().toarray(), weights


def every_network(space):
    ways = [{low, 0.0, high} for low, high in zip(space.lower, space.upper, strict=True)]
    for change in map(np.array, itertools.product(*ways)):
        if space.total is None or space.spent(space.base + change) <= space.total:
            matrix, weights = matrix_of(space, change)
            if space.admits(weights):
                yield matrix


def assert_optimal(space, result, loss):
    assert space.admits(result.network.weights.numpy())
    best = min(map(loss, every_network(space)))
    assert loss(result.network.to_numpy()) == pytest.approx(best)
    assert abs(result.value) == pytest.approx(abs(best))
    assert result.bound is None or np.sign(best) * result.bound <= best * (1 + 1e-9 * np.sign(best))


@pytest.fixture
def by_swaps(monkeypatch):
    """Brute force can check only what the search would itself settle by trying everything."""
    monkeypatch.setattr(starts, "every_choice", lambda *_: None)


@pytest.mark.parametrize(
    ("goal", "rules"),
    [
        (LAMBDA2, {}),
        (LAMBDA2, {"norm": 2, "share": 0.5}),
        (RESISTANCE, {"max_edges": 2}),
        (RESISTANCE, {"share": None, "max_strength": 5}),
        (sag, {}),
    ],
)
def test_swaps_find_the_best_knapsack(goal, rules, by_swaps):
    space = priced(len(rules) + 1, **rules)
    assert_optimal(space, optimize(space, goal, QUICK), LOSSES[goal])


@pytest.mark.parametrize(("directed", "enumerated"), [(False, True), (False, False), (True, True)])
def test_the_best_edges_are_cut_and_are_gone(directed, enumerated, request):
    if not enumerated:
        request.getfixturevalue("by_swaps")
    base = nx.gnm_random_graph(6, 9, seed=2, directed=directed)
    nx.set_edge_attributes(base, {e: 0.1 + k / 7 for k, e in enumerate(base.edges)}, "weight")
    space = DesignSpace(base=base, changes="decrease", budget=Budget(total=2.5), whole=True)
    result = optimize(space, RADIUS, {"steps": 5 if enumerated else 200})
    assert_optimal(space, result, radius)
    assert set(result.network.weights.tolist()) <= {0.0, *space.base}


def test_an_edge_may_go_either_way(by_swaps):
    base, target = 0.5 * nx.to_numpy_array(nx.cycle_graph(6)), np.array([1, 0, 3, 1, 0.5, 2])
    space = DesignSpace("base", base=base, changes="any", max_weight=2, max_edges=4, whole=True)
    result = optimize(space, lambda n: (n.strength() - torch.tensor(target)).square().sum(), QUICK)
    assert_optimal(space, result, lambda matrix: np.square(matrix.sum(1) - target).sum())


def test_exact_strengths_give_the_best_regular_graph():
    space = DesignSpace(nodes=10, max_weight=1, strength=3, whole=True)
    result = optimize(space, LAMBDA2, {"steps": 400})
    assert nx.is_isomorphic(result.network.to_networkx(), nx.petersen_graph())


def test_strengths_that_no_whole_edges_meet_are_named():
    with pytest.raises(DivergenceError, match="strength"):
        optimize(DesignSpace(nodes=5, max_weight=1, strength=3, whole=True), LAMBDA2, {"steps": 5})


@pytest.mark.parametrize("goal", [LAMBDA2, RESISTANCE])
def test_a_budget_that_cannot_connect_the_network_is_named(goal):
    space = DesignSpace(nodes=6, max_weight=1, budget=Budget(total=6), whole=True)
    with pytest.raises(DivergenceError, match="connected"):
        optimize(space, goal, {"steps": 10})


def test_the_cheapest_lines_that_meet_a_limit(by_swaps):
    space = priced(3, share=None)
    limit = [{"name": LAMBDA2, "at_least": 0.8}]
    result = optimize(space, "cost", QUICK, subject_to=limit)

    def cost(matrix):
        return space.spent(space.weights_of(matrix)) if lambda2(matrix) >= 0.8 else np.inf

    assert_optimal(space, result, cost)


def test_a_limit_that_no_choice_meets_is_infeasible():
    limit = [{"name": LAMBDA2, "at_least": 5}]
    assert optimize(priced(3), RESISTANCE, {"steps": 20}, subject_to=limit).stop == "infeasible"


def test_the_lines_that_best_withstand_a_failure(by_swaps):
    space = priced(4, count=8, n=7, base=nx.cycle_graph(7))

    def worst(matrix):
        failed = (matrix * ~np.outer(*2 * [np.isin(range(7), e)]) for e in np.argwhere(matrix))
        return max(map(resistance, failed))

    scenarios = {"fail": "edges", "aggregate": "worst"}
    assert_optimal(space, optimize(space, RESISTANCE, QUICK, scenarios=scenarios), worst)


@pytest.mark.parametrize(
    "name", [LAMBDA2, RESISTANCE, RADIUS, "consensus_rate", "synchrony_alignment"]
)
@pytest.mark.parametrize("n", [12, 330])
def test_estimates_follow_the_network_exactly(name, n):
    """After some swaps, the estimates predict what they would if they were made afresh."""
    random, base = np.random.default_rng(0), nx.connected_watts_strogatz_graph(n, 4, 0.2, seed=0)
    lines = nx.Graph(random.permutation(list(nx.non_edges(base)))[:20].tolist())
    nx.set_edge_attributes(base, 1 / 8, "weight")
    rules = {"changes": "decrease"} if name == RADIUS else {"candidates": lines, "max_weight": 0.1}
    space = DesignSpace(base=base, whole=True, max_edges=3, **rules)
    keys = {"frequencies": random.normal(size=n)} if "alignment" in name else {}
    goal = objective(name, **keys)
    options, swaps = options_and_swaps(goal, space)
    if n > 200 and name not in (LAMBDA2, RESISTANCE, RADIUS):
        assert swaps is None
        return
    first = starts.taking(options, np.arange(3))
    estimates = swaps.near(first, 0.3, random)
    selection, before = Selection(options, first, estimates.pool), estimates.loss
    for out in selection.chosen.tolist():
        sizes, undo = selection.offers(out).copy(), -selection.sizes[out]
        after = estimates.after(out, undo, sizes)[:-1]
        estimates.apply(best := int(after.argmin()), sizes[best], out, undo)
        selection.set(out, 0.0)
        selection.set(best, sizes[best])
        assert estimates.loss == pytest.approx(after[best])
    old, (new, weights) = matrix_of(space, first)[0], matrix_of(space, selection.change)
    network = Network.from_graph(space.graph).with_weights(torch.tensor(weights))
    assert swaps.value(swaps.loss(selection.change)) == pytest.approx(float(goal(network)))

    def stand_in(matrix):
        spectrum = np.linalg.eigvalsh(laplacian(matrix))[1:]
        if name == RADIUS:
            return (1 / (1.3 * radius(old) - np.linalg.eigvalsh(matrix))).sum()
        if name == "consensus_rate":
            reach = 1 - 0.7 * lambda2(old)
            return (1 / (reach + spectrum - 1) + 1 / (reach - spectrum + 1)).sum()
        if keys:
            return np.square(np.linalg.pinv(laplacian(matrix)) @ keys["frequencies"]).mean()
        return (1 / (spectrum - 0.7 * lambda2(old) * (name == LAMBDA2))).sum()

    tolerance = 0.25 if name == RADIUS and n > 300 else 1e-6  # its pool leaves nodes out
    assert estimates.loss - before == pytest.approx(stand_in(new) - stand_in(old), rel=tolerance)


@pytest.mark.parametrize("goal", [LAMBDA2, RESISTANCE, sag])
def test_the_result_is_never_worse_than_the_greedy_rule(goal):
    space, loss = priced(5, count=40, n=16, share=None, max_edges=6), LOSSES[goal]
    change = np.zeros(space.size)
    for _ in range(6):
        steps = np.diag(space.upper)[change == 0]
        change = min(change + steps, key=lambda trial: loss(matrix_of(space, trial)[0]))
    result = optimize(space, goal, {"steps": 1, "finish": False})
    assert loss(result.network.to_numpy()) <= loss(matrix_of(space, change)[0]) + 1e-9


@pytest.mark.parametrize(("name", "published"), [("10_1", 34.237096), ("40_1", 19.150083)])
def test_published_spanning_trees(shared, name, published):
    found = json.loads((shared / "data" / "trees" / f"{name}.json").read_text())
    edges = nx.Graph([(*ends, {"size": size}) for ends, size in found["edges_to_augment"]])
    space = DesignSpace(edges, max_weight="size", max_edges=len(edges) - 1, whole=True)
    tree = optimize(space, LAMBDA2, {"steps": 2000 if len(edges) == 10 else 300}).network
    assert nx.is_tree(tree.to_networkx())
    assert lambda2(tree.to_numpy()) >= published - 1e-6


def test_a_large_sparse_network_beats_the_fiedler_rule():
    random = np.random.default_rng(0)
    lines = nx.Graph(
        (int(u), int(u + random.integers(2, 60))) for u in random.integers(540, size=400)
    )
    space = DesignSpace(lines, base=nx.path_graph(600), max_weight=1, max_edges=12, whole=True)
    change, (u, v) = np.zeros(space.size), space.graph.edges[:, : space.size]
    for _ in range(12):
        vector = np.linalg.eigh(laplacian(matrix_of(space, change)[0]))[1][:, 1]
        change[np.argmax(np.abs(vector[u] - vector[v]) * (change == 0))] = 1
    result = optimize(space, LAMBDA2)
    assert result.value == pytest.approx(lambda2(result.network.to_numpy()))
    assert 1.02 * lambda2(matrix_of(space, change)[0]) < result.value < result.bound


@pytest.mark.parametrize(("goal", "whole"), [(LAMBDA2, True), (sag, True), (RESISTANCE, False)])
def test_a_resumed_search_makes_the_same_moves(goal, whole):
    space, saved = priced(6, count=40, n=14, share=0.15, max_edges=5), {}
    space.rules = space.rules.model_copy(update={"whole": whole})

    def save(progress):
        assert space.admits(progress.network().weights.numpy())
        if "search" in (state := progress.state()):
            torch.save(state, saved.setdefault(progress.step, io.BytesIO()))

    train = {"steps": 60, "optimizer": "lbfgs"}
    first = optimize(space, goal, train, observers=[save])
    middle = io.BytesIO(list(saved.values())[len(saved) // 2].getvalue())
    resumed = optimize(space, goal, train, resume=torch.load(middle, weights_only=True))
    assert torch.equal(resumed.network.weights, first.network.weights)
    assert (resumed.steps, resumed.stages) == (first.steps, first.stages)
    assert [stage["name"] for stage in first.stages][:3] == ["start", "descend", "round"]


def test_a_random_loss_gets_the_best_edges_for_its_mean():
    space = DesignSpace(nodes=4, max_weight=1, max_edges=2, whole=True)
    worth = torch.tensor([1.0, 3, 0, 2, -1, 0.5])
    result = optimize(space, lambda n: -n.weights @ (worth + torch.randn(6)), {"steps": 20})
    assert result.network.weights.tolist() == [0, 1, 0, 1, 0, 0]
    assert result.value == pytest.approx(-5, abs=4 * result.stderr)


def test_node_variables_suit_the_edges_that_are_chosen():
    def misfit(network):
        strength = network.strength()
        return (network.node_values("gain") - strength).square().sum() - 3 * strength[0]

    space = DesignSpace(nodes=4, max_weight=1, max_edges=2, whole=True)
    variables = {"gain": {"start": 1, "min": 0, "max": 4}}
    result = optimize(space, misfit, QUICK, variables=variables)
    assert result.value == pytest.approx(-6, abs=1e-4)


def test_seeds_search_differently():
    space = DesignSpace(nodes=14, max_weight=1, max_edges=24, whole=True)
    found = [optimize(space, LAMBDA2, {"steps": 60, "seed": seed}).network for seed in (0, 1, 0)]
    assert torch.equal(found[0].weights, found[2].weights)
    assert not torch.equal(found[0].weights, found[1].weights)


def test_a_slow_loss_is_not_called_on_after_the_deadline():
    calls = []

    def slow(network):
        calls.append(time.perf_counter())
        time.sleep(0.01)
        return sag(network) + 0 * network.weights.sum().item()  # which keeps it out of a batch

    space = priced(7, count=60, n=16, share=None, max_edges=8)
    result = optimize(space, slow, {"max_seconds": 0.6})
    assert result.stop == "time"
    assert space.admits(result.network.weights.numpy())
    assert len(calls) < 100
