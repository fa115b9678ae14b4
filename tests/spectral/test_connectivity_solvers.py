"""The Laplacian solvers and the Fiedler value, against dense algebra and closed forms."""

import subprocess
import sys
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from gradnet_core import DivergenceError, Graph
from gradnet_core._graph import as_graph
from gradnet_core._spectral.eigen import lowest_modes, random_block
from gradnet_core._spectral.fiedler import fiedler_value, lowest_pairs
from gradnet_core._spectral.laplacian import LaplacianSolver
from spectral.truth import laplacian

METHODS = ["dense", "factor", "iterative"]
WEIGHTS = {
    "even": lambda rng, count: rng.uniform(0.5, 2, count),
    "spread": lambda rng, count: 10 ** rng.uniform(-4, 0, count),
    "signed": lambda rng, count: rng.normal(1, 1, count),
}


def weighted(kind, n=90):
    graph = as_graph(nx.connected_watts_strogatz_graph(n, 6, 0.3, seed=1))
    graph = replace(graph, weights=WEIGHTS[kind](np.random.default_rng(0), len(graph.weights)))
    return graph, laplacian(graph.to_scipy().toarray())


def path(weights):
    n = len(weights) + 1
    return Graph(range(n), np.stack([np.arange(n - 1), np.arange(1, n)]), np.asarray(weights))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kind", "shift"), [("even", 0), ("spread", 0), ("signed", 9)])
def test_solve_and_product_match_dense_algebra(method, kind, shift):
    graph, matrix = weighted(kind)
    matrix += shift * np.eye(90)
    b = np.random.default_rng(1).normal(size=(90, 3))
    b[:, 2] = 0
    solver = LaplacianSolver(90, graph.edges, method).at(graph.weights, shift)
    expected = np.linalg.pinv(matrix, 1e-12) @ (b - b.mean(0))
    assert solver.solve(b) == pytest.approx(expected, abs=1e-8 * np.abs(expected).max())
    assert solver.solve(b[:, 0]) == pytest.approx(expected[:, 0], abs=1e-8 * np.abs(expected).max())
    assert solver.product(b) == pytest.approx(matrix @ b)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("middle", [0.0, -1.0])
def test_a_matrix_that_is_not_definite_is_refused(method, middle):
    graph = path([1, 2, middle, 2, 1.0])
    with pytest.raises(DivergenceError):
        LaplacianSolver(6, graph.edges, method).at(graph.weights).solve(np.arange(6.0))


def test_a_shift_factorises_exactly_while_it_is_below_the_fiedler_value():
    graph, matrix = weighted("even")
    solver, value = LaplacianSolver(90, graph.edges, "factor"), np.linalg.eigvalsh(matrix)[1]
    solver.at(graph.weights, -0.999 * value)
    with pytest.raises(DivergenceError):
        solver.at(graph.weights, -1.001 * value)


def test_a_factor_with_wide_panels_solves():
    graph = as_graph(nx.random_regular_graph(8, 300, seed=0))
    graph = replace(graph, weights=WEIGHTS["spread"](np.random.default_rng(0), 1200))
    solver, b = LaplacianSolver(300, graph.edges, "factor"), np.eye(300, 11) - 1 / 300
    assert np.bincount(solver.panel_end).max() == 48
    for shift in (0, 0.5):
        matrix = laplacian(graph.to_scipy().toarray()) + shift * np.eye(300)
        assert matrix @ solver.at(graph.weights, shift).solve(b) == pytest.approx(b, abs=1e-10)


def test_the_method_follows_size_and_fill():
    def method(graph):
        return LaplacianSolver(len(graph), as_graph(graph).edges).method

    assert method(nx.path_graph(20)) == method(nx.complete_graph(100)) == "dense"
    assert method(nx.grid_2d_graph(60, 60)) == method(nx.star_graph(3000)) == "factor"
    assert method(nx.random_regular_graph(6, 3000, seed=0)) == "iterative"


@pytest.mark.parametrize("method", ["factor", "iterative"])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_block_methods_find_the_lowest_pairs(method, kind):
    graph, matrix = weighted(kind)
    values, vectors = lowest_pairs(graph, 2, LaplacianSolver(90, graph.edges, method))
    expected = np.linalg.eigvalsh(matrix + 1)[:2]
    assert values[0] == pytest.approx(expected[0], rel=1e-9)
    assert min(values[1], 0) == pytest.approx(min(expected[1], 0), rel=1e-9)
    assert matrix @ vectors[:, 0] == pytest.approx(vectors[:, 0] * values[0], abs=1e-5)


def test_a_hub_is_left_to_the_preconditioner():
    graph, _ = weighted("even")
    graph.weights[(graph.edges == 0).any(0)] = 1e5
    values, _ = lowest_pairs(graph, 1, LaplacianSolver(90, graph.edges, "iterative"))
    expected = np.linalg.eigvalsh(laplacian(graph.to_scipy().toarray()))[1]
    assert values[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("graph", "value"),
    [
        (nx.empty_graph(1), 0),
        (nx.empty_graph(3), 0),
        (nx.path_graph(2), 2),
        (nx.path_graph(3), 1),
        (nx.complete_graph(30), 30),
        (nx.star_graph(1500), 1),
        (nx.hypercube_graph(6), 2),
        (nx.cycle_graph(5000), 4 * np.sin(np.pi / 5000) ** 2),
        (nx.disjoint_union(nx.path_graph(900), nx.path_graph(900)), 0),
    ],
)
def test_fiedler_values_with_closed_forms(graph, value, scale):
    graph = as_graph(graph)
    found = fiedler_value(replace(graph, weights=scale * graph.weights))
    assert found == pytest.approx(scale * value, rel=1e-10, abs=0)


@pytest.mark.parametrize("negatives", [1, 5])
@pytest.mark.parametrize("n", [40, 1010])
def test_negative_weights_give_the_second_of_all_eigenvalues(n, negatives):
    graph, _ = weighted("even", n)
    graph.weights[:: len(graph.weights) // negatives] = -20
    expected = np.linalg.eigvalsh(laplacian(graph.to_scipy().toarray()))[1]
    assert fiedler_value(graph) == pytest.approx(expected, rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("weak", [1e-12, 1e-18])
def test_a_bottleneck_far_below_rounding_keeps_its_digits(weak):
    weights = np.ones(39)
    weights[9] = weak
    assert fiedler_value(path(weights)) == pytest.approx(weak * (1 / 10 + 1 / 30), rel=1e-8, abs=0)


def test_a_small_negative_eigenvalue_beside_a_large_one():
    weights = np.ones(199)
    weights[[20, 100]] = -50, -1e-4
    graph = path(weights)
    expected = np.linalg.eigvalsh(laplacian(graph.to_scipy().toarray()))[1]
    found = lowest_pairs(graph, 2, LaplacianSolver(200, graph.edges))[0][1]
    assert found == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("width", [0, 1e-8, 1e-6, 1e-4, 1e-2])
def test_a_crowd_of_nearly_equal_eigenvalues_is_resolved(width):
    weights = 1 + width * np.random.default_rng(0).random(299)
    star = Graph(range(300), np.stack([np.zeros(299, int), np.arange(1, 300)]), weights)
    expected = np.linalg.eigvalsh(laplacian(star.to_scipy().toarray()))[1]
    found = lowest_pairs(star, 1, LaplacianSolver(300, star.edges))[0][0]
    assert found == pytest.approx(expected, rel=1e-9)


def test_a_large_grid():
    line = sp.eye_array(120, k=1) + sp.eye_array(120, k=-1)
    found = fiedler_value(as_graph(sp.kronsum(line, line)))
    assert found == pytest.approx(4 * np.sin(np.pi / 240) ** 2, rel=1e-10, abs=0)


def test_torch_is_not_imported():
    code = "import sys, gradnet_core._spectral.fiedler, gradnet_core._spectral.eigen\n"
    subprocess.run([sys.executable, "-c", code + "assert 'torch' not in sys.modules"], check=True)


def test_a_filter_does_not_overflow_where_all_the_first_guesses_are_alike():
    """Random vectors on a large expander all have about the mean eigenvalue."""
    graph = as_graph(nx.random_regular_graph(3, 300, seed=0))
    solver = LaplacianSolver(300, graph.edges, "iterative")
    values, vectors = np.linalg.eigh(solver.at(graph.weights).times(np.eye(300)))
    middle = vectors[:, 150:153] + 0.1 * vectors[:, 1:4]
    found = lowest_pairs(graph, 1, solver, np.ascontiguousarray(middle))[0][0]
    assert found == pytest.approx(values[1], rel=1e-8)


@pytest.mark.parametrize("method", ["factor", "iterative"])
def test_more_threads_change_no_digit(method, monkeypatch):
    side, found = 135, []  # more rows than one thread takes of a product
    line = sp.eye_array(side, k=1) + sp.eye_array(side, k=-1)
    graph = as_graph(sp.csr_array(sp.kronsum(line, line)))
    matrix = LaplacianSolver(side**2, graph.edges, method).at(graph.weights)
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(lowest_modes(matrix, random_block(side**2, 32), np.ones_like, 1e-9, 2))
    assert np.array_equal(found[0].vectors, found[1].vectors)
    block, values = matrix.solver.outward(found[1].vectors), found[1].values
    true = sp.csgraph.laplacian(graph.to_scipy()) @ block
    assert np.einsum("ij,ij->j", block, true) == pytest.approx(values)
