"""Full matrices in NumPy, which a small graph needs without torch or a compiler."""

import numpy as np

from gradnet_core._graph import Array


def dense_laplacian(num_nodes: int, edges: Array, weights: Array) -> Array:
    """D − A as a full matrix."""
    matrix = np.zeros((num_nodes, num_nodes))
    matrix[edges[0], edges[1]] = matrix[edges[1], edges[0]] = -weights
    matrix.flat[:: num_nodes + 1] = -matrix.sum(1)
    return matrix
