"""Compiled loops for sparse Laplacians. A block of vectors is a C-ordered array of shape (N, k).

SciPy's SuperLU cannot predict its fill, keep its analysis for the next weights, or solve for a
whole block in one pass. Arrays are unsigned where they index, which spares a test for negatives.
"""

from typing import Any

import numba
import numpy as np

from gradnet_core._graph import Array
from gradnet_core._spectral.lanes import BYTES, load, plus, store, times

_WIDE = 12  # columns of a panel
ROWS = 1 << 14  # of a product, that one thread takes at a time

compiled = numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@compiled
def count_fill(starts: Array, others: Array, parent: Array, counts: Array, limit: float) -> float:
    """Fill in the elimination tree and the factor's column counts, and return Σ count².

    That sum is the work of one factorisation. The count stops early once it passes `limit`.
    """
    seen = np.empty_like(parent)
    work = 0.0
    for row in range(len(parent)):
        parent[row], seen[row], counts[row] = -1, row, 0
        for at in range(starts[row], starts[row + 1]):
            column = np.int64(others[at])
            while column < row and seen[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                work += 2 * counts[column] + 1
                counts[column] += 1
                seen[column] = row
                column = parent[column]
        if work > limit:
            break
    return work


@compiled
def list_fill(starts: Array, others: Array, parent: Array, free: Array, rows: Array) -> None:
    """Write the rows of each column of the factor, in order, from that column's place in `free`."""
    seen = np.empty_like(parent)
    for row in range(len(parent)):
        seen[row] = row
        for at in range(starts[row], starts[row + 1]):
            column = np.int64(others[at])
            while column < row and seen[column] != row:
                rows[free[column]] = row
                free[column] += 1
                seen[column] = row
                column = parent[column]


@compiled
def locate(ptr: Array, rows: Array, below: Array, a: int, back: Array) -> None:
    """How far from its end the column of node `below[a]` holds each later node of `below`."""
    at, end = ptr[below[a]], ptr[below[a] + 1]
    for b in range(a + 1, len(below)):
        high = end - 1
        while rows[at] != below[b]:
            middle = (at + high + 1) // 2
            if rows[middle] <= below[b]:
                at = middle
            else:
                high = middle - 1
        back[b] = end - at
        at += 1


@compiled
def add_mesh(
    ptr: Array, rows: Array, panel_end: Array, below: Array, mesh: Array, links: Array, back: Array
) -> None:
    """Add a matrix's upper triangle to the links between these nodes. `back` is room to work."""
    for a in range(len(below) - 1):
        if a == 0 or panel_end[below[a]] != panel_end[below[a - 1]]:
            locate(ptr, rows, below, a, back)
        end = ptr[below[a] + 1]
        for b in range(np.uint64(a + 1), np.uint64(len(below))):
            links[np.uint64(end - back[b])] += mesh[a, b]


@compiled
def eliminate(
    adjacency: tuple[Array, Array, Array],
    columns: Array,
    rows: Array,
    panel_end: Array,
    ground: Array,
    factor: Array,
    pivots: Array,
    negatives: int,
) -> bool:
    """Factorise L + diag(ground) as (I − F)·diag(pivots)·(I − F)ᵀ.

    False if it has more than `negatives` negative eigenvalues, which are as many as its negative
    pivots (Sylvester's law of inertia), or if it is singular before the last pivot.

    A pivot is the sum of its node's remaining weights (Grassmann, Taksar and Heyman), so positive
    weights are never subtracted and may span any range. Without a ground the last pivot is zero.
    A panel is a run of columns with the same rows below it. It waits in the list of its next row,
    but a wide one gives to all the rows below it at once, by a matrix product. `factor` starts as
    zeros.
    """
    starts, others, weights = adjacency
    n, ends = len(pivots), columns[1:]
    column, total, back, first = np.zeros(n), np.zeros(n), np.empty(n, np.int64), 0
    waiting, behind, left = np.full(n, -1), np.full(n, -1), np.full(n, -1)
    for j in range(n):
        for at in range(starts[j], starts[j + 1]):
            column[others[at]] += weights[at]  # earlier rows are never read again
        panel = waiting[j]
        while panel >= 0:
            following, size, last = behind[panel], left[panel], min(panel_end[panel], j)
            count, k = np.uint64(size), panel
            for i in range(count):
                total[i] = 0.0
            while k + 4 <= last:  # four columns at a time, for fewer passes over `total`
                a, b = np.uint64(ends[k] - size), np.uint64(ends[k + 1] - size)
                c, d = np.uint64(ends[k + 2] - size), np.uint64(ends[k + 3] - size)
                p, q = factor[a] * pivots[k], factor[b] * pivots[k + 1]
                r, s = factor[c] * pivots[k + 2], factor[d] * pivots[k + 3]
                for i in range(count):
                    half = p * factor[a + i] + q * factor[b + i]
                    total[i] += half + r * factor[c + i] + s * factor[d + i]
                k += 4
            for rest in range(k, last):
                a = np.uint64(ends[rest] - size)
                p = factor[a] * pivots[rest]
                for i in range(count):
                    total[i] += p * factor[a + i]
            top = np.uint64(ends[panel] - size)
            for i in range(count):
                column[rows[top + i]] += total[i]
            for k in range(panel, last):
                ground[j] += factor[ends[k] - size] * ground[k]
            if size > 1 and (j + 1 < panel_end[panel] or panel_end[panel] - panel < _WIDE):
                row = rows[top + np.uint64(1)]
                left[panel], behind[panel], waiting[row] = size - 1, waiting[row], panel
            panel = following
        targets, entries = rows[columns[j] : ends[j]], factor[columns[j] : ends[j]]
        pivot = ground[j]
        for i in range(len(targets)):
            entries[i] += column[targets[i]]
            column[targets[i]] = 0.0
            pivot += entries[i]
        pivots[j] = pivot
        if pivot < 0 and negatives > 0:
            negatives -= 1
        elif not (pivot > 0 or (pivot == 0 and j == n - 1)):
            return False
        for i in range(len(targets)):
            entries[i] /= pivot
        if j == 0 or panel_end[j - 1] == j:
            first = j
            if len(targets):
                left[j], behind[j], waiting[targets[0]] = len(targets), waiting[targets[0]], j
        if j + 1 == panel_end[j] and j + 1 - first >= _WIDE and len(targets):
            shares = np.empty((j + 1 - first, len(targets)))
            whole = np.empty_like(shares)
            for k in range(first, j + 1):
                for i in range(len(targets)):
                    share = factor[ends[k] - len(targets) + i]
                    shares[k - first, i], whole[k - first, i] = share, share * pivots[k]
                    ground[targets[i]] += share * ground[k]
            add_mesh(columns, rows, panel_end, targets, np.dot(shares.T, whole), factor, back)
    return True


@compiled
def centre(x: Array) -> None:
    """Take each vector's mean from it."""
    n, k = x.shape
    mean = np.zeros(k)
    for i in range(n):
        for c in range(k):
            mean[c] += x[i, c]
    for c in range(k):
        mean[c] /= n
    for i in range(n):
        for c in range(k):
            x[i, c] -= mean[c]


@compiled
def aligned(count: int, dtype: Any) -> Array:
    """Zeros, in rows that `lanes` can take, each within one cache line."""
    size = np.empty(0, dtype).itemsize
    width = BYTES // size
    numbers: Array = np.zeros((count + 1) * width, dtype)
    skip = -np.int64(numbers.ctypes.data) % BYTES // size
    return numbers[skip : skip + count * width].reshape(count, width)


@compiled
def substitute(
    columns: Array, rows: Array, factor: Array, pivots: Array, x: Array, first: int
) -> None:
    """Solve in place with the factor from `eliminate`, up to a constant in each vector.

    It takes the vectors from `first` on that fill a register.
    """
    n, k = x.shape
    part = aligned(n, np.float64)
    width = min(part.shape[1], k - first)
    for j in range(n):
        for c in range(width):
            part[j, c] = x[j, first + c]
    for j in range(n):
        own = load(part, j)
        for at in range(np.uint64(columns[j]), np.uint64(columns[j + 1])):
            store(part, rows[at], plus(load(part, rows[at]), times(factor[at], own)))
    for j in range(n - 1, -1, -1):
        own = times(1 / pivots[j] if pivots[j] else 0.0, load(part, j))
        for at in range(np.uint64(columns[j]), np.uint64(columns[j + 1])):
            own = plus(own, times(factor[at], load(part, rows[at])))
        store(part, j, own)
        for c in range(width):
            x[j, first + c] = part[j, c]


@compiled
def multiply(
    adjacency: tuple[Array, Array, Array], shift: float, x: Array, out: Array, first: int
) -> None:
    """`ROWS` rows of (L + shift·I)·x, by differences, which lose nothing on a smooth vector."""
    starts, others, weights = adjacency
    n, k = x.shape
    for i in range(first, min(first + ROWS, n)):
        for c in range(k):
            out[i, c] = shift * x[i, c]
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            other, weight = others[at], weights[at]
            for c in range(k):
                out[i, c] += weight * (x[i, c] - x[other, c])


@compiled
def squared_differences(edges: Array, x: Array, shares: Array, out: Array) -> None:
    """For each edge, Σᵢ sharesᵢ·(xᵢ at its source − xᵢ at its target)²."""
    for edge in range(len(out)):
        source, target, total = edges[0, edge], edges[1, edge], 0.0
        for c in range(len(shares)):
            total += shares[c] * (x[source, c] - x[target, c]) ** 2
        out[edge] = total


@compiled
def shorten(edges: Array, limits: Array, x: Array, sweeps: int, overshoot: float) -> None:
    """Draw together the ends of each edge whose squared length in x is over its limit, in turn."""
    k = x.shape[1]
    for _ in range(sweeps):
        for edge in range(len(limits)):
            source, target, square = edges[0, edge], edges[1, edge], 0.0
            for c in range(k):
                square += (x[source, c] - x[target, c]) ** 2
            if square > limits[edge]:
                part = overshoot * (1 - np.sqrt(limits[edge] / square)) / 2
                for c in range(k):
                    move = part * (x[source, c] - x[target, c])
                    x[source, c] -= move
                    x[target, c] += move
