"""Making a dual point feasible where weights are free, and no budget limits what a slope can gain.

Near an optimum the slopes of free weights are nearly zero, and a bound loses in proportion to what
is left of them. Moving the dual point's vectors until they vanish loses only the square of that.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from gradnet_core._graph import Array

_NEWTON_STEPS = 3
_INNER_STEPS = 100
_DAMPING = 1e-3  # an edge whose ends almost coincide gives a direction that is mostly noise


def levelled(edges: Array, positions: Array, signs: Array, floors: Array, ceilings: Array) -> Array:
    """Positions near these, with Σᵢ signsᵢ·(xᵢᵤ − xᵢᵥ)² nearer to its limits on every edge.

    Gauss-Newton steps of least length. An edge that has once broken a limit is held at zero.
    """
    (n, k), held = positions.shape, np.zeros(edges.shape[1], bool)
    for _ in range(_NEWTON_STEPS):
        apart = positions[edges[0]] - positions[edges[1]]
        excess = np.square(apart) @ signs
        held |= (excess < floors) | (excess > ceilings)
        if not held.any():
            break
        lengths = np.linalg.norm(apart[held], axis=1)
        lengths += _DAMPING * lengths.max()
        rows = 2 * apart[held] * signs / lengths[:, None]
        columns = (edges[:, held].T[:, :, None] * k + np.arange(k)).ravel()
        jacobian = sp.csr_array(
            (np.hstack([rows, -rows]).ravel(), columns, 2 * k * np.arange(len(rows) + 1)),
            shape=(len(rows), n * k),
        )
        step = lsmr(jacobian, -excess[held] / lengths, maxiter=_INNER_STEPS)[0]
        positions = positions + step.reshape(n, k)
    return positions
