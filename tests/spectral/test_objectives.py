"""Values, gradients and every way of running, on the dense and the sparse paths."""

import tracemalloc

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, InputError, Network, objective, optimize
from gradnet_core._spectral import resistance
from spectral.truth import random_space, true_value

NAMES = ["effective_resistance", "spectral_radius", "consensus_rate", "synchrony_alignment"]
LAPLACIAN = [name for name in NAMES if name != "spectral_radius"]
each_objective = pytest.mark.parametrize("name", NAMES)


def omega(n):
    return np.cos(np.arange(n) ** 2.0)


def goal(name, n):
    return objective(name, **({"frequencies": omega(n)} if name == "synchrony_alignment" else {}))


def weighted(graph, low=0.02, high=0.2):
    rng = np.random.default_rng(0)
    nx.set_edge_attributes(graph, {edge: rng.uniform(low, high) for edge in graph.edges}, "weight")
    return graph


def small_world(n):
    return weighted(nx.connected_watts_strogatz_graph(n, 4, 0.3, seed=0))


def assert_right(name, graph, stage=1, **rules):
    """The value is NumPy's, and the loss's gradient is its finite difference."""
    space = DesignSpace("base", base=graph, budget=Budget(total=1), **rules)
    found, network = goal(name, len(graph)), Network.from_graph(space.graph)
    truth = true_value(name, network.to_numpy(), omega(len(graph)))
    assert float(found.value(network)) == pytest.approx(truth, rel=1e-9)
    found.start(space)
    weights = network.weights.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(
        found.evaluate(network.with_weights(weights), stage).loss, weights
    )
    step = 1e-5 * network.weights * torch.tensor(omega(len(weights)))
    ahead, behind = (
        found.evaluate(network.with_weights(network.weights + way), stage).loss
        for way in (step, -step)
    )
    assert float(gradient @ step) == pytest.approx(float(ahead - behind) / 2, rel=2e-3)


@each_objective
@pytest.mark.parametrize("n", [12, 420])
def test_values_and_gradients(name, n):
    assert_right(name, small_world(n))


@pytest.mark.parametrize("n", [12, 420])
def test_the_radius_under_other_signs(n):
    assert_right("spectral_radius", weighted(small_world(n), -1, 0.7), weights="any")
    assert_right("spectral_radius", weighted(small_world(n), -1, -0.1), weights="nonpositive")


@pytest.mark.parametrize(
    "graph",
    [
        nx.gnm_random_graph(12, 30, seed=0, directed=True),
        nx.gnm_random_graph(300, 900, seed=0, directed=True),
        nx.cycle_graph(200, nx.DiGraph),
        nx.path_graph(200, nx.DiGraph),
        nx.path_graph(9, nx.DiGraph),
        nx.disjoint_union(nx.cycle_graph(150), nx.star_graph(9)),
    ],
)
def test_the_radius_of_directed_and_split_networks(graph):
    assert_right("spectral_radius", weighted(graph, 0.8, 1.2))


def test_sparse_resistance_keeps_its_precision_over_a_wide_range():
    n = 400
    weights = 10 ** np.random.default_rng(0).uniform(-6, 6, n - 1)
    edges = np.stack([np.arange(n - 1), np.arange(1, n)])
    network = Network(torch.tensor(weights), torch.tensor(edges), range(n))
    found = resistance.SparseResistance(n, edges)(network)
    pairs = edges[1] * (n - edges[1])
    assert float(found.total) == pytest.approx((pairs / weights).sum(), rel=1e-9)
    assert ((found.rates + found.doubt).numpy() >= pairs / weights**2 * (1 - 1e-9)).all()


def test_resistance_past_the_exact_size_is_called_an_estimate(monkeypatch):
    space = DesignSpace(small_world(300), budget=Budget(per_node=1))
    best = optimize(space, "effective_resistance")
    monkeypatch.setattr(resistance, "EXACT_WORK", 100)
    result = optimize(space, "effective_resistance")
    truth = true_value("effective_resistance", result.network.to_numpy())
    assert (result.bound, result.metrics, best.metrics) == (None, {"estimate": 1}, {})
    assert result.value == pytest.approx(truth, rel=0.05)
    assert truth < 1.05 * best.value


@each_objective
def test_a_sparse_network_is_never_made_dense(name, monkeypatch):
    n = 2000
    space, found = DesignSpace(nx.ladder_graph(n // 2), budget=Budget(per_node=1)), goal(name, n)
    network = Network.from_graph(space.graph)
    found.warm_up()
    monkeypatch.delattr(Network, "dense")  # torch's memory is not traced, but NumPy's is
    tracemalloc.start()
    found.start(space)
    found.evaluate(network.with_weights(network.weights + 0.1), 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n**2


@each_objective
def test_a_batch_is_its_networks(name):
    space, found = random_space(0), goal(name, 9)
    found.start(space)
    network = Network.from_graph(space.graph)
    batch = torch.tensor(np.random.default_rng(0).uniform(0.05, 0.2, (3, space.size)))
    together = found.evaluate(network.with_weights(batch), 2).loss
    apart = [found.evaluate(network.with_weights(weights), 2).loss for weights in batch]
    assert found.batched
    torch.testing.assert_close(together, torch.stack(apart))


@each_objective
def test_adam_noise_and_float32_near_the_optimum(name):
    space = random_space(0)
    best = optimize(space, goal(name, 9), {"steps": 100}).value
    for train, smoothing, within in [
        ({"optimizer": "adam", "steps": 60, "lr": 0.05}, {}, 0.05),
        ({"steps": 80, "lr": 0.05}, {"radius": 0.02, "batch_size": 4}, 0.05),
        ({"dtype": "float32", "steps": 40}, {}, 5e-3),
    ]:
        result = optimize(space, goal(name, 9), train, smoothing)
        assert result.value == pytest.approx(best, rel=within)
        if name == "synchrony_alignment":
            assert result.bound is None
        else:
            assert 0.8 * best < result.bound <= best


@pytest.mark.parametrize("n", [10, 140])
@pytest.mark.parametrize(
    ("name", "power"),
    [("effective_resistance", -1), ("spectral_radius", 1), ("synchrony_alignment", -2)],
)
def test_units_drop_out(name, power, n):
    values = [
        optimize(
            DesignSpace(small_world(n), budget=Budget(per_node=unit)), goal(name, n), {"steps": 5}
        ).value
        / unit**power
        for unit in (1e-6, 1, 1e6)
    ]
    assert values == pytest.approx([values[1]] * 3, rel=1e-5)


@each_objective
def test_a_resumed_run_takes_the_same_steps(name):
    rules = {} if name == "consensus_rate" else {"budget": Budget(per_node=1)}
    space, train, states = DesignSpace(small_world(20), **rules), {"steps": 30, "gap": 0}, []
    whole = optimize(space, goal(name, 20), train, observers=[lambda p: states.append(p.state())])
    resumed = optimize(space, goal(name, 20), train, resume=states[13])
    assert torch.equal(whole.network.weights, resumed.network.weights)
    assert whole.bound == resumed.bound


@pytest.mark.gpu
@each_objective
@pytest.mark.parametrize("n", [12, 420])
def test_a_gpu_agrees_with_the_cpu(name, n):
    space = DesignSpace(small_world(n), budget=Budget(per_node=0.5))
    runs = [optimize(space, goal(name, n), {"device": d, "steps": 5}) for d in ("cpu", "cuda")]
    assert runs[1].network.weights.is_cuda
    assert runs[1].value == pytest.approx(runs[0].value, rel=1e-4)


@pytest.mark.parametrize("name", LAPLACIAN)
@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"candidates": nx.cycle_graph(4, nx.DiGraph)}, "undirected"),
        ({"candidates": nx.Graph([(0, 1), (2, 3)])}, "2 components"),
        ({"nodes": 4, "weights": "nonpositive", "changes": "decrease"}, "positive weights"),
        ({"base": nx.path_graph(4), "changes": "decrease"}, "in pieces"),
    ],
)
def test_spaces_without_an_answer_are_refused(name, rules, words):
    with pytest.raises(InputError, match=words):
        optimize(DesignSpace(budget=Budget(total=6), **rules), goal(name, 4))


@pytest.mark.parametrize("name", ["effective_resistance", "synchrony_alignment"])
def test_no_limit_is_refused_and_no_connection_is_infinite(name):
    with pytest.raises(InputError, match="unbounded"):
        optimize(DesignSpace(nodes=4), goal(name, 4))
    assert goal(name, 4).value(Network.from_graph(nx.Graph([(0, 1), (2, 3)]))) == np.inf


def test_frequencies_come_from_an_attribute_and_must_differ():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: 9.0, 1: 10.0, 2: 11.0}, "omega")
    space = DesignSpace(graph, budget=Budget(total=4))
    result = optimize(space, objective("synchrony_alignment", frequencies="omega"))
    assert result.value == pytest.approx(2 / 3, rel=1e-5)
    for frequencies, words in [("omeg", "omega"), ([1, 1, 1], "differ"), ([1, 2], "3 numbers")]:
        with pytest.raises(InputError, match=words):
            optimize(space, objective("synchrony_alignment", frequencies=frequencies))
