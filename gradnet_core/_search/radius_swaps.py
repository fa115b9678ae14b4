"""Swap estimates for the spectral radius of an undirected network without negative weights.

They lower tr (μI − A)⁻¹ for a μ just above ρ, a barrier that pushes down all the high eigenvalues.
A change of one edge has rank two, so Woodbury's identity gives its effect exactly.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import orth
from scipy.sparse.linalg import eigsh

from gradnet_core._graph import Array
from gradnet_core._search.moves import largest
from gradnet_core._search.selection import Options
from gradnet_core._search.swaps import Swaps

_SMALL = 100  # nodes, up to which eigenvalues are found densely
_NODES, _PLACES, _ENTRANTS = 300, 256, 1024  # the most that a large network's estimates cover
_MODES = 12
_SINGULAR = 1e-9


class RadiusSwaps(Swaps):
    """The loss is ρ, and a softness is how far μ lies above it, as a share of it."""

    estimating, helps = True, -1
    levels = (0.03, 0.01, 0.003, 0.0005)

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        graph = options.space.graph
        self._n, self._ends = len(graph.nodes), options.ends
        n, count = self._n, len(graph.weights)
        self.relaxing_steps = 40
        self.trials = int(2e8 / (n**3 + 4e4)) if n <= _SMALL else 0
        self.gradients = int(5e7 / (n + count + 5000))
        self._building = n**3 / 5e3 + 300 if n <= _NODES else 5e3 + 2 * (n + count)
        self.allowance = max(1e6, 20 * self._building, options.most * (n + count) / 8)
        slots = np.tile(np.arange(count), 2), (graph.edges.ravel(), graph.edges[::-1].ravel())
        self._slots = sp.csr_array(slots, shape=(n, n))

    def losses(self, changes: Array) -> Array:
        if self._n > _SMALL:
            return np.array([self._highest(change, 1)[0][-1] for change in changes])
        matrices = np.zeros((len(changes), self._n, self._n))
        source, target = self.options.space.graph.edges
        matrices[:, source, target] = matrices[:, target, source] = self.options.weights(changes)
        return np.asarray(np.linalg.eigvalsh(matrices)[:, -1])

    def slopes(self, change: Array) -> Array:
        vector = np.abs(self._highest(change, 1)[1][:, -1])
        return np.asarray(2 * vector[self.options.space.graph.edges[:, : len(change)]].prod(0))

    def near(
        self, change: Array, softness: float, random: np.random.Generator
    ) -> "AdjacencyResolvent | None":
        self.work += self._building
        adjacency = self._adjacency(change)
        if self._n <= _NODES:
            pool, ends, matrix = np.arange(self._ends.shape[1]), self._ends, adjacency.toarray()
        else:
            pool, ends, matrix = self._reduced(change, adjacency, softness, random)
        values, vectors = np.linalg.eigh(matrix)
        if values[-1] <= 0:
            return None
        distances = values[-1] * (1 + softness) - values
        inverse = (vectors / distances) @ vectors.T
        return AdjacencyResolvent(pool, ends, inverse)

    def _adjacency(self, change: Array) -> sp.csr_array:
        slots = self._slots
        numbers = self.options.weights(change)[slots.data]
        return sp.csr_array((numbers, slots.indices, slots.indptr), shape=slots.shape)

    def _highest(self, change: Array, count: int) -> tuple[Array, Array]:
        adjacency = self._adjacency(change)
        if self._n <= _SMALL:
            return np.linalg.eigh(adjacency.toarray())
        if not adjacency.data.any():
            return np.zeros(1), np.ones((self._n, 1))
        start = 1 + np.random.default_rng(0).random(self._n)
        tolerance = 1e-7 if count == 1 else 1e-4
        values, vectors = eigsh(adjacency, count, which="LA", v0=start, tol=tolerance, rng=0)
        return values, vectors

    def _reduced(
        self, change: Array, adjacency: sp.csr_array, softness: float, random: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """A pool, its ends, and A on its nodes and on what the top eigenvectors have elsewhere."""
        values, vectors = self._highest(change, _MODES)
        scaled = vectors / (values[-1] * (1 + softness) - values + 1e-300)
        pull = np.abs((scaled[self._ends[0]] * scaled[self._ends[1]]).sum(1) * self.options.full)
        pull /= self.options.shares
        taken = self.options.taken(change) != 0
        idle = largest(np.where(taken, -pull, -np.inf), _NODES // 8)
        pull *= np.exp(random.standard_normal(len(pull)))
        pull[idle] = np.inf
        named = self._ends[:, largest(pull, 100 * _NODES)].T.ravel()
        nodes = named[np.sort(np.unique(named, return_index=True)[1])[:_NODES]]
        place = np.full(self._n, -1)
        place[nodes] = np.arange(len(nodes))
        pull[(place[self._ends] < 0).any(0)] = -np.inf
        pool = np.r_[
            largest(np.where(taken, pull, -np.inf), _PLACES),
            largest(np.where(taken, -np.inf, pull), _ENTRANTS),
        ]
        vectors[nodes] = 0
        rest = orth(vectors, 1e-6)
        image = adjacency @ rest
        inner = adjacency[nodes][:, nodes].toarray()
        matrix = np.block([[inner, image[nodes]], [image[nodes].T, rest.T @ image]])
        return pool, place[self._ends[:, pool]], matrix


class _Update(NamedTuple):
    """M gains `inverse`·Zᵀ, and M² gains `inverse`·Yᵀ + `square`·Zᵀ. Each has two columns."""

    z: Array
    y: Array
    inverse: Array
    square: Array
    rise: float
    determinant: float


class AdjacencyResolvent:
    """Estimates whose loss is tr M, for M = (μI − A)⁻¹. `ends` has each option's two nodes."""

    def __init__(self, pool: Array, ends: Array, inverse: Array) -> None:
        self.pool, self.loss, self.work = pool, float(inverse.trace()), 0.0
        self._ends, self._inverse, self._square = ends, inverse, inverse @ inverse

    def after(self, out: int, undo: float, sizes: Array) -> Array:
        self.work += 80 + len(sizes) / 12
        after, first = np.full(len(sizes) + 1, np.inf), self._update(max(out, 0), undo)
        if first is None:
            return after
        tried = np.flatnonzero(sizes)
        (u, v), size = self._ends[:, tried], sizes[tried]
        left, right = np.c_[first.inverse, first.square], np.c_[first.y, first.z]
        rows, columns = left.take(u, 0), right.take(v, 0)
        own = self._inverse.diagonal() + np.einsum("ij,ij->i", first.inverse, first.z)
        own_square = self._square.diagonal() + np.einsum("ij,ij->i", left, right)
        cross = self._inverse[u, v] + rows[:, 0] * columns[:, 2] + rows[:, 1] * columns[:, 3]
        cross_square = self._square[u, v] + np.einsum("ij,ij->i", rows, columns)
        rest = 1 - size * cross
        determinant = rest**2 - size**2 * own[u] * own[v]
        rise = size * (own[v] * own_square[u] + own[u] * own_square[v]) + 2 * rest * cross_square
        definite = determinant * np.sign(first.determinant) > _SINGULAR
        losses = self.loss + first.rise + (size * rise)[definite] / determinant[definite]
        after[tried[definite]] = np.where(losses > 0, losses, np.inf)
        if undo and first.determinant > 0:
            after[-1] = self.loss + first.rise
        return after

    def apply(self, position: int, size: float, out: int = -1, undo: float = 0.0) -> None:
        for change, option in sorted([(size, position), (undo, out)]):  # the removal first
            if change and (update := self._update(option, change)):
                self.work += 30 + self._inverse.size / 600
                self._inverse += update.inverse @ update.z.T
                self._square += np.c_[update.inverse, update.square] @ np.c_[update.y, update.z].T
                self.loss += update.rise

    def _update(self, option: int, size: float) -> _Update | None:
        pair = self._ends[:, option]
        z, y = self._inverse[pair].T, self._square[pair].T
        (uu, uv), (_, vv) = z[pair].tolist()
        determinant = (1 - size * uv) ** 2 - size**2 * uu * vv
        if abs(determinant) < _SINGULAR:
            return None
        core = (
            size / determinant * np.array([[size * vv, 1 - size * uv], [1 - size * uv, size * uu]])
        )
        inverse, rise = z @ core, float((core * y[pair]).sum())
        return _Update(z, y, inverse, (y + inverse @ y[pair]) @ core, rise, determinant)
