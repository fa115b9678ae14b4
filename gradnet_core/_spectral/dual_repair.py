"""Moving a dual point's vectors until the slopes of the weights keep within limits.

Near an optimum the slopes nearly do, and a bound loses in proportion to what is left over. Moving
the vectors until nothing is left loses only the square of that.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import lsmr

from gradnet_core._graph import Array

DIRECT = 400  # edges, up to which a step is one dense solve
_NEWTON_STEPS, _DIRECT_STEPS = 3, 6
_INNER_STEPS = 100
_DAMPING = 1e-3  # an edge whose ends almost coincide gives a direction that is mostly noise
_RIDGE = 1e-6  # the edges of a cycle may ask for more than its nodes can do


def levelled(
    edges: Array, positions: Array, signs: Array, levels: Array | float, open_: tuple[Array, Array]
) -> Array:
    """Positions near these, with Σᵢ signsᵢ·(xᵢᵤ − xᵢᵥ)² nearer to its level on every edge.

    `open_` says which edges may be below their level, and which above. The steps are Gauss and
    Newton's, of least length. An edge that has once been on a wrong side is held at its level.
    """
    held, direct = np.zeros(edges.shape[1], bool), edges.shape[1] <= DIRECT
    for _ in range(_DIRECT_STEPS if direct else _NEWTON_STEPS):
        apart = positions[edges[0]] - positions[edges[1]]
        excess = np.square(apart) @ signs - levels
        held |= ((excess < 0) & ~open_[0]) | ((excess > 0) & ~open_[1])
        lengths = np.linalg.norm(apart[held], axis=1)
        if not lengths.any():
            break
        lengths += _DAMPING * lengths.max()
        rows = 2 * apart[held] * signs / lengths[:, None]
        step = _direct_step if direct else _iterated_step
        positions = positions + step(edges[:, held], rows, -excess[held] / lengths, len(positions))
    return positions


def _direct_step(edges: Array, rows: Array, wanted: Array, num_nodes: int) -> Array:
    incidence = np.zeros((len(rows), num_nodes))
    incidence[np.arange(len(rows)), edges] = [[1], [-1]]
    normal = (rows @ rows.T) * (incidence @ incidence.T) + _RIDGE * np.eye(len(rows))
    return np.asarray(incidence.T @ (lapack.dposv(normal, wanted)[1][:, None] * rows))


def _iterated_step(edges: Array, rows: Array, wanted: Array, num_nodes: int) -> Array:
    k = rows.shape[1]
    columns = (edges.T[:, :, None] * k + np.arange(k)).ravel()
    jacobian = sp.csr_array(
        (np.hstack([rows, -rows]).ravel(), columns, 2 * k * np.arange(len(rows) + 1)),
        shape=(len(rows), num_nodes * k),
    )
    return np.asarray(lsmr(jacobian, wanted, maxiter=_INNER_STEPS)[0].reshape(num_nodes, k))
