"""The low eigenvalues of one graph's Laplacian, to full accuracy, without torch.

Small graphs need NumPy alone. The compiled solvers are imported when a graph needs them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gradnet_core._graph import Array, Graph

if TYPE_CHECKING:
    from gradnet_core._spectral.laplacian import LaplacianSolver

_DENSE_NODES = 1000
_RESOLVED = 1e-9  # of the largest strength: a dense eigenvector is too rough for anything smaller
_BLOCK = 8
_TOLERANCE = 1e-13
_ROUNDS = 300


def fiedler_value(graph: Graph) -> float:
    """λ₂, the second-smallest eigenvalue of D − A, for an undirected graph.

    It is 0 for a single node, and for a disconnected graph without negative weights.
    """
    if len(graph.nodes) < 2 or is_split(graph):
        return 0.0
    count = 2 if graph.weights.min() < 0 else 1
    n = len(graph.nodes)
    if n <= _DENSE_NODES or len(graph.weights) > n * n / 8:
        values = dense_lowest(graph, count)
    else:
        values = None
    if values is None:
        values = sparse_lowest(graph, count)
    return float(np.sort(np.r_[values, 0.0])[1])  # 0 is the constant vector's


def is_split(graph: Graph) -> bool:
    """Whether λ₂ is exactly zero: no weight is negative, and the others leave a cut."""
    return bool(graph.weights.min(initial=0) >= 0 and graph.components().any())


def dense_laplacian(num_nodes: int, edges: Array, weights: Array) -> Array:
    """D − A as a full matrix."""
    matrix = np.zeros((num_nodes, num_nodes))
    matrix[edges[0], edges[1]] = matrix[edges[1], edges[0]] = -weights
    matrix.flat[:: num_nodes + 1] = -matrix.sum(1)
    return matrix


def dense_lowest(graph: Graph, count: int) -> Array | None:
    """The lowest non-constant eigenvalues, or None if a bottleneck is too weak to resolve so."""
    n = len(graph.nodes)
    matrix = dense_laplacian(n, graph.edges, graph.weights)
    reach = np.abs(matrix).sum(1).max()
    vectors = np.linalg.eigh(matrix + 2 * reach / n)[1][:, : min(count, n - 1)]
    values = graph.weights @ (vectors[graph.edges[0]] - vectors[graph.edges[1]]) ** 2
    return None if graph.weights.min() >= 0 and values[0] < _RESOLVED * reach else values


def sparse_lowest(
    graph: Graph, count: int, solver: LaplacianSolver | None = None, block: Array | None = None
) -> Array:
    """The same by a block method, from the graph's solver and a guess if they are at hand."""
    from gradnet_core._spectral import eigen, laplacian

    n = len(graph.nodes)
    solver = solver or laplacian.LaplacianSolver(n, graph.edges)
    if solver.method == "dense":
        solver = laplacian.LaplacianSolver(n, graph.edges, "factor")
    if block is None:
        block = eigen.random_block(n, min(_BLOCK, n - 1))
    unit = np.abs(graph.weights).max()
    matrix = eigen.definite(solver, graph.weights / unit)
    wanted = (np.arange(block.shape[1]) < count) / count
    modes = eigen.lowest_modes(matrix, block, lambda _: wanted, _TOLERANCE, _ROUNDS)
    return np.asarray(unit * modes.values[:count])
