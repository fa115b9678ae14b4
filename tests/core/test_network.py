import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch

from gradnet_core import InputError, Network


def random_graph(n, edges, directed):
    graph = nx.gnm_random_graph(n, edges, seed=1, directed=directed)
    weights = np.random.default_rng(0).uniform(0.5, 2, edges)
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights, strict=True)), "weight")
    return nx.relabel_nodes(graph, lambda i: f"n{i}")


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize(("n", "edges"), [(8, 20), (60, 70)], ids=["dense", "sparse"])
def test_every_view_is_the_networkx_matrix_with_targets_as_rows(n, edges, directed):
    graph = random_graph(n, edges, directed)
    truth = nx.to_numpy_array(graph).T
    laplacian = np.diag(truth.sum(1)) - truth
    network = Network.from_graph(graph)
    x = torch.randn(3, n, dtype=torch.complex128, generator=torch.manual_seed(0))
    for matrix in (network.to_numpy(), network.sparse().to_dense(), network.to_scipy().toarray()):
        np.testing.assert_allclose(matrix, truth)
    np.testing.assert_allclose(network.laplacian(), laplacian)
    np.testing.assert_allclose(network.laplacian(sparse=True).to_dense(), laplacian)
    np.testing.assert_allclose(network.matvec(x), x.numpy() @ truth.T)
    batch = network.with_weights(network.weights * torch.arange(3)[:, None])
    np.testing.assert_allclose(batch.matvec(x), np.arange(3)[:, None] * (x.numpy() @ truth.T))
    assert nx.utils.graphs_equal(network.to_networkx(), graph)


@pytest.mark.parametrize(
    "convert",
    [np.array, sp.csr_array, sp.coo_matrix, torch.tensor, lambda a: torch.tensor(a).to_sparse()],
)
@pytest.mark.parametrize("directed", [False, True])
def test_a_matrix_of_any_library_comes_back_unchanged(convert, directed):
    matrix = nx.to_numpy_array(random_graph(6, 9, directed))
    network = Network.from_graph(convert(matrix))
    assert network.directed == directed
    np.testing.assert_array_equal(network.to_numpy(), matrix)


def test_parallel_edges_are_summed_and_self_loops_are_left_out_with_a_warning():
    graph = nx.MultiGraph([("a", "b", {"weight": 2}), ("b", "a"), ("a", "a")])
    with pytest.warns(UserWarning, match="1 self-loop"):
        assert Network.from_graph(graph).to_numpy().tolist() == [[0, 3], [3, 0]]


def test_a_product_made_without_gradients_does_not_hide_them_later():
    network = Network.from_graph(nx.complete_graph(3))
    network.weights.requires_grad_()
    x = torch.ones(3, dtype=torch.float64)
    with torch.no_grad():
        network.matvec(x)
    network.matvec(x).sum().backward()
    assert network.weights.grad.tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.ones((2, 3)), "square"),
        ("graph.csv", "square"),
        (np.array([[0, np.nan], [1, 0]]), "not a finite"),
    ],
)
def test_what_is_no_graph_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        Network.from_graph(value)
