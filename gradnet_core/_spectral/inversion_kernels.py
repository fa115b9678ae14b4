"""Compiled loops for selected inversion: eliminate nodes in turn, and invert on the way back.

Nodes are numbered in the order of elimination. Column j of the pattern, `rows[ptr[j]:ptr[j + 1]]`,
lists the later neighbours that node j has when its turn comes, in rising order. Only the first
nodes have columns: the rest are the `core`, a dense matrix whose upper triangle is used.
Numbers are complex, so that they carry a derivative.
"""

import numpy as np
from numba import njit

from gradnet_core._graph import Array


@njit(cache=True, error_model="numpy")
def eliminate(ptr: Array, rows: Array, links: Array, leak: Array, core: Array) -> Array:
    """Replace each star by its mesh, and return the pivots. `links` become shares of their pivot.

    A pivot is summed from its links and its `leak` to the ground, never found by subtraction, so
    weights of very different sizes keep their precision.
    """
    head = len(ptr) - 1
    pivots = np.empty(head, links.dtype)
    for j in range(head):
        end = ptr[j + 1]
        pivots[j] = leak[j] + links[ptr[j] : end].sum()
        if not pivots[j].real > 0:
            return pivots[:j]
        for a in range(ptr[j], end):
            k, share = rows[a], links[a] / pivots[j]
            links[a] = share
            leak[k] += share * leak[j]
            if k >= head:
                for b in range(a + 1, end):
                    core[k - head, rows[b] - head] += share * links[b]
                continue
            at = ptr[k]
            for b in range(a + 1, end):
                while rows[at] != rows[b]:
                    at += 1
                links[at] += share * links[b]
    return pivots


@njit(cache=True, error_model="numpy")
def invert(
    ptr: Array, rows: Array, shares: Array, pivots: Array, core: Array, diagonal: Array, x: Array
) -> Array:
    """The inverse on the pattern, from the core's, by Takahashi's recurrence.

    It also completes the inverse's `diagonal`, and the back substitution of `x`.
    """
    head = len(ptr) - 1
    inverse = np.zeros_like(shares)
    for j in range(head - 1, -1, -1):
        end = ptr[j + 1]
        diagonal[j] = 1 / pivots[j]
        x[j] /= pivots[j].real
        for a in range(ptr[j], end):
            k, share = rows[a], shares[a]
            total = inverse[a] + share * diagonal[k]
            at = ptr[min(k, head)]
            for b in range(a + 1, end):
                if k >= head:
                    entry = core[k - head, rows[b] - head]
                else:
                    while rows[at] != rows[b]:
                        at += 1
                    entry = inverse[at]
                total += shares[b] * entry
                inverse[b] += share * entry
            inverse[a] = total
            diagonal[j] += share * total
            x[j] += share.real * x[k]
    return inverse
