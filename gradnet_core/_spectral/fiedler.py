"""The low eigenvalues of one graph's Laplacian, to full accuracy, without torch.

Small graphs need NumPy alone. The compiled solvers are imported when a graph needs them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gradnet_core._graph import Array, Graph
from gradnet_core._spectral.dense import dense_laplacian

if TYPE_CHECKING:
    from gradnet_core._spectral.laplacian import LaplacianSolver

_DENSE_NODES = 1000
_RESOLVED = 1e-9  # of the largest strength: a dense eigenvector is too rough for anything smaller
_BLOCK = 8


def fiedler_value(graph: Graph) -> float:
    """λ₂, the second-smallest eigenvalue of D − A, for an undirected graph.

    It is 0 for a single node, and for a disconnected graph without negative weights.
    """
    if len(graph.nodes) < 2 or is_split(graph):
        return 0.0
    values, _ = lowest_pairs(graph, 2 if graph.weights.min(initial=0) < 0 else 1)
    return float(np.sort(np.r_[values[:2], 0.0])[1])  # 0 is the constant vector's


def is_split(graph: Graph) -> bool:
    """Whether λ₂ is exactly zero: no weight is negative, and the others leave a cut."""
    return bool(graph.weights.min(initial=0) >= 0 and graph.components().any())


def lowest_pairs(
    graph: Graph, count: int, solver: LaplacianSolver | None = None, guess: Array | None = None
) -> tuple[Array, Array]:
    """Rising eigenvalues, and eigenvectors that sum to zero. The first is accurate.

    With a `count` of 2 the second value is accurate too, if it is negative.
    A solver for the graph's edges, and a block of nearly right vectors in its order of nodes, save
    time if given.
    """
    n = len(graph.nodes)
    if solver is None and (n <= _DENSE_NODES or len(graph.weights) > n * n / 8):
        return _dense_pairs(graph, count) or _sparse_pairs(graph, count, None, None)
    return _sparse_pairs(graph, count, solver, guess)


def _dense_pairs(graph: Graph, count: int) -> tuple[Array, Array] | None:
    """None if a bottleneck is too weak to be resolved in this way."""
    n = len(graph.nodes)
    matrix = dense_laplacian(n, graph.edges, graph.weights)
    reach = np.abs(matrix).sum(1).max()
    vectors = np.linalg.eigh(matrix + 2 * reach / n)[1][:, : min(count, n - 1)]
    values = graph.weights @ (vectors[graph.edges[0]] - vectors[graph.edges[1]]) ** 2
    return None if graph.weights.min() >= 0 and values[0] < _RESOLVED * reach else (values, vectors)


def _sparse_pairs(
    graph: Graph, count: int, solver: LaplacianSolver | None, guess: Array | None
) -> tuple[Array, Array]:
    from gradnet_core._spectral import eigen, laplacian

    n = len(graph.nodes)
    solver = solver or laplacian.LaplacianSolver(n, graph.edges)
    if solver.method == "dense":
        solver = laplacian.LaplacianSolver(n, graph.edges, "factor")
    block = eigen.random_block(n, min(_BLOCK, n - 1)) if guess is None else guess
    unit = np.abs(graph.weights).max()
    modes = eigen.exact_modes(solver, graph.weights / unit, block, count)
    values = modes.values
    if count > 1 and solver.method == "factor" and values[0] < 0:
        values[1:2] = eigen.second_negative(solver, graph.weights / unit, values[0]) or values[
            1:2
        ].clip(0)
    return unit * values, solver.outward(modes.vectors)
