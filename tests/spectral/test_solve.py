"""`solve` against NumPy's pseudo-inverse, and its gradients against finite differences."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import DivergenceError, InputError, Network
from gradnet_core._spectral import laplacian
from gradnet_core._spectral import solve as module
from gradnet_core._spectral.slopes import ByPattern
from gradnet_core._spectral.solve import solve

GRAPHS = {
    "connected": nx.connected_watts_strogatz_graph(9, 4, 0.5, seed=0),
    "pieces": nx.disjoint_union_all([nx.cycle_graph(4), nx.empty_graph(1), nx.path_graph(4)]),
    "strong": nx.DiGraph([*nx.cycle_graph(9, nx.DiGraph).edges, (1, 0), (2, 6)]),
    "sources": nx.DiGraph([(0, 1), (1, 0), (1, 2), (3, 2), (2, 4), (4, 5), (5, 2), (6, 7), (5, 8)]),
}


@pytest.fixture(params=["dense", "factor", "iterative"], autouse=True)
def method(request, monkeypatch):
    """Takes small graphs down each of the paths that larger ones choose."""

    def solver(n, edges):
        return laplacian.LaplacianSolver(n, edges, request.param)

    monkeypatch.setattr(module, "is_dense", lambda *_: False)
    monkeypatch.setattr(module, "LaplacianSolver", solver)
    solvers = {False: ByPattern(solver), True: ByPattern(module._undirected_solver)}
    monkeypatch.setattr(module, "_SOLVERS", solvers)


def draw(*shape, low=0.5):
    return torch.tensor(np.random.default_rng(shape).uniform(low, 2, shape), requires_grad=True)


@pytest.mark.parametrize("low", [0.5, -1])
@pytest.mark.parametrize("kind", GRAPHS)
def test_batches_match_numpy(kind, low):
    network = Network.from_graph(GRAPHS[kind])
    weights = draw(2, 1, len(network.weights), low=low).detach()
    weights[1, 0, 2] = 0
    network, b = network.with_weights(weights), draw(4, 1, 3, 9).detach()
    for shift in (None, 0.3, draw(3, 9).detach(), 0.1 + 2j):
        diagonal = np.eye(9) * (np.ones(9) * np.asarray(0 if shift is None else shift))[..., None]
        inverse = np.linalg.pinv(network.laplacian().numpy() + diagonal, 1e-12)
        expected = (inverse @ b.numpy()[..., None])[..., 0]
        assert solve(network, b, shift).numpy() == pytest.approx(expected, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("kind", GRAPHS)
def test_first_and_second_derivatives(kind):
    network = Network.from_graph(GRAPHS[kind])

    def solved(weights, b, shift=None):
        return solve(network.with_weights(weights), b, shift)

    inputs = draw(len(network.weights)), draw(2, 9)
    for shift in ((), (draw(9),), (draw(9) * (1 + 1j),)):
        assert torch.autograd.gradcheck(solved, inputs + shift, fast_mode=True)
        assert torch.autograd.gradgradcheck(solved, inputs + shift, fast_mode=True)


@pytest.mark.parametrize("kind", GRAPHS)
def test_vmap_over_the_demands(kind):
    network, b = Network.from_graph(GRAPHS[kind]), draw(4, 9)
    weights = network.weights.requires_grad_()
    for shift in (None, 0.3):
        mapped = torch.vmap(partial(solve, network, shift=shift), randomness="different")(b)
        found, expected = (
            (x, *torch.autograd.grad(x.square().sum(), (weights, b)))
            for x in (mapped, solve(network, b, shift))
        )
        torch.testing.assert_close(found, expected)


def test_node_values_and_precision():
    network = Network.from_graph(nx.path_graph("abc"), torch.float32)
    for b in ({"a": 1, "b": 0, "c": -1}, [1, 0, -1], torch.tensor([1, 0, -1])):
        torch.testing.assert_close(solve(network, b), torch.tensor([1.0, 0, -1]).float())


def test_what_has_no_answer_is_refused():
    network = Network.from_graph(GRAPHS["pieces"])
    with pytest.raises(DivergenceError, match="node 4"):
        solve(network, np.ones(9), np.arange(9) != 4)
    with pytest.raises(InputError, match="rows, not columns"):
        solve(network, np.ones((9, 2)))
    with pytest.raises(InputError, match="broadcast"):
        solve(network, np.ones((2, 9)), np.ones((3, 9)))
