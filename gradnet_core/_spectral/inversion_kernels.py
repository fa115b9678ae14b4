"""Compiled loops for selected inversion: eliminate nodes in turn, and invert on the way back.

Nodes are numbered in the order of elimination, and the last is grounded. Column j of the pattern,
`rows[ptr[j]:ptr[j + 1]]`, lists the later neighbours that node j has when its turn comes, in rising
order. A *panel* is a run of columns with the same rows below it, so that most of its work is one
matrix product. `panels` holds the first column of each, and then the grounded node. Numbers are
complex, so that they carry a derivative.
"""

import numpy as np

from gradnet_core._graph import Array
from gradnet_core._spectral.kernels import add_mesh, compiled, locate


@compiled
def eliminate(
    ptr: Array, rows: Array, panels: Array, panel_end: Array, links: Array, leak: Array
) -> Array:
    """Replace each star by its mesh, and return the pivots, as far as they are positive.

    `links` become shares of their pivot. A pivot is summed from its links and its `leak` to the
    ground, never found by subtraction, so weights of very different sizes keep their precision.
    """
    pivots, back = np.empty(panels[-1], links.dtype), np.empty(len(leak), np.int64)
    for panel in range(len(panels) - 1):
        first, last = panels[panel], panels[panel + 1]
        below = rows[ptr[last - 1] : ptr[last]]
        shares = np.empty((last - first, len(below)), links.dtype)
        whole = np.empty_like(shares)
        for j in range(first, last):
            column, inside = links[ptr[j] : ptr[j + 1]], last - j - 1
            pivots[j] = leak[j] + column.sum()
            if not pivots[j].real > 0:
                return pivots[:j]
            scale = 1 / pivots[j]
            for a in range(len(column)):
                share = column[a] * scale
                leak[rows[ptr[j] + a]] += share * leak[j]
                if a < inside:
                    later, rest = links[ptr[j + 1 + a] :], column[a + 1 :]
                    for b in range(len(rest)):
                        later[b] += share * rest[b]
                else:
                    shares[j - first, a - inside], whole[j - first, a - inside] = share, column[a]
                column[a] = share
        add_mesh(ptr, rows, panel_end, below, np.dot(shares.T, whole), links, back)
    return pivots


@compiled
def invert(
    ptr: Array, rows: Array, panels: Array, panel_end: Array, links: Array, pivots: Array, x: Array
) -> Array:
    """Replace the shares by the inverse on the pattern (Takahashi), and return its diagonal.

    It also completes the back substitution of `x`.
    """
    diagonal, back = np.zeros(len(x), links.dtype), np.empty(len(x), np.int64)
    x[-1] = 0
    for panel in range(len(panels) - 2, -1, -1):
        first, last = panels[panel], panels[panel + 1]
        below, width = rows[ptr[last - 1] : ptr[last]], last - first
        known = np.empty((len(below), len(below)), links.dtype)
        for a in range(len(below)):
            if a == 0 or panel_end[below[a]] != panel_end[below[a - 1]]:
                locate(ptr, rows, below, a, back)
            end, known[a, a] = ptr[below[a] + 1], diagonal[below[a]]
            for b in range(a + 1, len(below)):
                known[a, b] = known[b, a] = links[np.uint64(end - back[b])]
        shares = np.empty((width, len(below)), links.dtype)
        for i in range(width):
            for b in range(len(below)):
                shares[i, b] = links[ptr[first + i + 1] - len(below) + b]
        outer, inner = np.dot(shares, known), np.empty((width, width), links.dtype)
        for i in range(width - 1, -1, -1):
            j = first + i
            column, inside = links[ptr[j] : ptr[j + 1]], width - i - 1
            x[j] /= pivots[j].real
            for a in range(len(column)):
                x[j] += column[a].real * x[rows[ptr[j] + a]]
            for k in range(i + 1, width):
                share = column[k - i - 1]
                for b in range(len(below)):
                    outer[i, b] += share * outer[k, b]
            for k in range(width - 1, i - 1, -1):
                total = 1 / pivots[j] if k == i else 0j
                for a in range(inside):
                    total += column[a] * inner[k, i + 1 + a]
                for b in range(len(below)):
                    total += shares[i, b] * outer[k, b]
                inner[i, k] = inner[k, i] = total
            diagonal[j] = inner[i, i]
            for a in range(len(column)):
                column[a] = inner[i, i + 1 + a] if a < inside else outer[i, a - inside]
    return diagonal
