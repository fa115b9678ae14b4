"""The trace of M = (L − μI)⁺ under swaps, exactly, by Woodbury's identity.

A change δ of an edge with incidence vector b lowers the trace by δ·bᵀM²b / (1 + δ·bᵀMb). A swap
is the rank-two form of that, so it holds even where its removal alone would cut the network.
M and M² are needed only between the *terminals* that the edges join.
"""

import numba
import numpy as np

from gradnet_core._graph import Array

_SINGULAR = 1e-9  # of a determinant that is 1 for no change
compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


class Resolvent:
    """Estimates whose loss is tr M, up to a constant. `ends` has each option's two terminals."""

    def __init__(
        self, pool: Array, ends: Array, inverse: Array, square: Array, loss: float
    ) -> None:
        self.pool, self.loss = pool, loss
        self._ends = np.ascontiguousarray(ends, np.uint32)
        self._both = np.ascontiguousarray([inverse, square], np.float64)
        self._own = np.empty((2, len(pool)))
        _own_entries(self._both, self._ends, self._own)
        self.work = 0.0

    def after(self, out: int, undo: float, sizes: Array) -> Array:
        self.work += 12 + len(sizes) / 250
        after = np.empty(len(sizes) + 1)
        _scan(self._both, self._ends, self._own, max(out, 0), undo, sizes, self.loss, after)
        return after

    def apply(self, position: int, size: float, out: int = -1, undo: float = 0.0) -> None:
        self.work += 10 + self._both.size / 2000 + len(self.pool) / 400
        self.loss -= _update(self._both, self._ends, position, size, max(out, 0), undo)
        _own_entries(self._both, self._ends, self._own)


@compiled
def _own_entries(both: Array, ends: Array, own: Array) -> None:
    """bᵀMb and bᵀM²b for each option."""
    for k in range(2):
        matrix = both[k]
        diagonal = np.empty(len(matrix))
        for node in range(len(matrix)):
            diagonal[node] = matrix[node, node]
        for j in range(ends.shape[1]):
            u, v = ends[0, j], ends[1, j]
            own[k, j] = diagonal[u] + diagonal[v] - 2 * matrix[u, v]


@compiled
def _columns(both: Array, ends: Array, option: int) -> Array:
    """Mb and M²b."""
    columns = np.empty((2, both.shape[1]))
    for k in range(2):
        for node in range(both.shape[1]):
            columns[k, node] = both[k, ends[0, option], node] - both[k, ends[1, option], node]
    return columns


@compiled
def _scan(
    both: Array,
    ends: Array,
    own: Array,
    out: int,
    undo: float,
    sizes: Array,
    loss: float,
    after: Array,
) -> None:
    """The loss after each swap, or infinity if it takes an eigenvalue down to μ."""
    columns = _columns(both, ends, out)
    first, alone = 1 + undo * own[0, out], undo * own[1, out]
    for j in range(len(sizes)):
        size, u, v = sizes[j], ends[0, j], ends[1, j]
        cross, cross_square = columns[0, u] - columns[0, v], columns[1, u] - columns[1, v]
        second, coupled = 1 + size * own[0, j], undo * size * cross
        determinant = first * second - coupled * cross
        gain = alone * second + size * own[1, j] * first - 2 * coupled * cross_square
        definite = (determinant > _SINGULAR * abs(second)) & (first + second > 0) & (size != 0)
        after[j] = loss - gain / determinant if definite else np.inf
    after[-1] = loss - alone / first if first > _SINGULAR and undo != 0 else np.inf


@compiled
def _update(both: Array, ends: Array, one: int, size: float, other: int, undo: float) -> float:
    """With Z = MB and Y = M²B, M loses ZCZᵀ. Returns how much its trace does."""
    a, b = _columns(both, ends, one), _columns(both, ends, other)
    u, v, s, t = ends[0, one], ends[1, one], ends[0, other], ends[1, other]
    gaa, gab, gbb = a[0, u] - a[0, v], a[0, s] - a[0, t], b[0, s] - b[0, t]
    haa, hab, hbb = a[1, u] - a[1, v], a[1, s] - a[1, t], b[1, s] - b[1, t]
    determinant = (1 + size * gaa) * (1 + undo * gbb) - size * undo * gab * gab
    caa, cbb = size * (1 + undo * gbb) / determinant, undo * (1 + size * gaa) / determinant
    cab = -size * undo * gab / determinant
    za, ya, zb, yb = a[0], a[1], b[0], b[1]
    for i in range(both.shape[1]):
        p, q = caa * za[i] + cab * zb[i], cab * za[i] + cbb * zb[i]  # a row of ZC
        ra, rb = ya[i] - haa * p - hab * q, yb[i] - hab * p - hbb * q
        pa, pb = caa * ra + cab * rb, cab * ra + cbb * rb
        inverse, square = both[0, i], both[1, i]
        for k in range(len(inverse)):
            inverse[k] -= p * za[k] + q * zb[k]
        for k in range(len(square)):
            square[k] -= p * ya[k] + q * yb[k] + pa * za[k] + pb * zb[k]
    return float(caa * haa + 2 * cab * hab + cbb * hbb)


def warm_up() -> None:
    """Compile the kernels, or load them from Numba's cache."""
    resolvent = Resolvent(np.arange(1), np.array([[0], [1]]), np.eye(2), np.eye(2), 1.0)
    resolvent.after(-1, 0.0, np.ones(1))
    resolvent.apply(0, 1.0)
