"""The model's derivatives at every sample, from a few calls of it.

Unknowns that move no node in common are nudged together (Curtis, Powell and Reid's colouring).
Which nodes an unknown moves is guessed from the edges, and the guess is widened until it is right.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gradnet_core._graph import Array

_AGREEMENT = 1e-3
_MOST_NUMBERS = 1 << 25  # a wider guess than this is not tried


@dataclass(frozen=True, eq=False)
class Slopes:
    """A sparse matrix for each sample: `values[t, e]` stands at (`nodes[e]`, `columns[e]`).

    The entries are sorted by node. `shape` is that of one matrix, and `complete` says that it has
    no others.
    """

    nodes: Array
    columns: Array
    values: Array
    shape: tuple[int, int]
    complete: bool = True

    def by_node(self) -> Iterator[tuple[int, slice]]:
        """Each node that has entries, and where they are."""
        bounds = np.searchsorted(self.nodes, np.arange(self.shape[0] + 1)).tolist()
        spans = enumerate(map(slice, bounds, bounds[1:]))
        return ((node, span) for node, span in spans if span.start < span.stop)

    def summed(self, values: Array) -> Array:
        """Numbers for each sample and entry, summed over each node's entries."""
        return np.asarray((self._owners @ values.T).T)

    def times(self, vector: Array) -> Array:
        """Each matrix times one vector."""
        return np.asarray(((self._owners * vector[self.columns]) @ self.values.T).T)

    def dense(self) -> Array:
        """The matrices in full."""
        matrices = np.zeros((len(self.values), *self.shape))
        matrices[:, self.nodes, self.columns] = self.values
        return matrices

    @cached_property
    def _owners(self) -> sp.csr_array:
        count = len(self.nodes)
        entries = np.ones(count), (self.nodes, np.arange(count))
        return sp.csr_array(entries, shape=(self.shape[0], count))


def measure(
    change: Callable[[Array], Array],
    nudges: Array,
    guesses: list[sp.csc_array],
    shape: tuple[int, int],
) -> Slopes:
    """The derivatives of rates of this shape, given their `change` when the columns are nudged.

    `guesses` are ever wider patterns of the nodes that each column moves. The last resort is all.
    """
    signs = np.random.default_rng(0).uniform(-1, 1, len(nudges))
    wanted = change(nudges * signs)
    rounding = np.linalg.norm(change(nudges * signs / 2) * 2 - wanted)
    if shape[0] * shape[1] * len(nudges) <= _MOST_NUMBERS:
        guesses = [*guesses, sp.csc_array(np.ones((shape[1], len(nudges))))]
    for pattern in guesses:
        slopes = _on_pattern(change, nudges, pattern, shape)
        error = np.linalg.norm(slopes.times(nudges * signs) - wanted)
        if error <= _AGREEMENT * np.linalg.norm(wanted) + 10 * rounding:
            return slopes
    return replace(slopes, complete=False)


def _on_pattern(
    change: Callable[[Array], Array], nudges: Array, pattern: sp.csc_array, shape: tuple[int, int]
) -> Slopes:
    entries, colours = sp.coo_array(sp.csr_array(pattern)), _colours(pattern)
    nodes, columns = entries.row, entries.col
    values = np.empty((len(nodes), shape[0]))
    for colour in range(colours.max(initial=-1) + 1):
        own = np.flatnonzero(colours[columns] == colour)
        values[own] = change(nudges * (colours == colour)).T[nodes[own]]
    values /= nudges[columns, None]
    return Slopes(nodes, columns, np.nan_to_num(values, False, 0, 0, 0).T, pattern.shape)


def _colours(pattern: sp.csc_array) -> Array:
    """A colour for each column, such that no two of a colour share a row."""
    rows, bounds = pattern.indices.tolist(), pattern.indptr.tolist()
    taken, colours = [0] * pattern.shape[0], []  # each row's colours, as the bits of a number
    for span in map(slice, bounds, bounds[1:]):
        bits = 0
        for row in rows[span]:
            bits |= taken[row]
        free = ~bits & (bits + 1)
        for row in rows[span]:
            taken[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, int)
