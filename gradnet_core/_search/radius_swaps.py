"""Swap estimates for the spectral radius of an undirected network without negative weights.

They lower tr (μI − A)⁻¹ for a μ just above ρ, a barrier that pushes down all the high eigenvalues.
A change of one edge has rank two, so Woodbury's identity gives its effect exactly.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import orth
from scipy.sparse.linalg import eigsh

from gradnet_core._graph import Array
from gradnet_core._search.moves import largest, without_repeats
from gradnet_core._search.resolvent import compiled
from gradnet_core._search.selection import Options
from gradnet_core._search.swaps import Swaps

_SMALL = 100  # nodes, up to which eigenvalues are found densely
_NODES, _PLACES, _ENTRANTS = 300, 256, 1024  # the most that a large network's estimates cover
_MODES = 12
_MEMORY, _TRACE = 0.8, 1e-3  # of the last start, and of a uniform vector, in the next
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
        self.relaxing_steps = 30
        self.trials = int(2e8 / (n**3 + 4e4)) if n <= _SMALL else 0
        self.gradients = int(5e7 / (n + count + 5000))
        self._building = n**3 / 5e3 + 300 if n <= _NODES else 5e3 + 2 * (n + count)
        self.allowance = max(1e6, 20 * self._building, options.most * (n + count) / 8)
        self._recent = np.full(n, n**-0.5)
        slots = np.tile(np.arange(count), 2), (graph.edges.ravel(), graph.edges[::-1].ravel())
        self._slots = sp.csr_array(slots, shape=(n, n))

    def losses(self, changes: Array) -> Array:
        if self._n > _SMALL:
            return np.array([self._highest(change, 1)[0][-1] for change in changes])
        matrices = np.zeros((len(changes), self._n, self._n))
        source, target = self.options.space.graph.edges
        matrices[:, source, target] = matrices[:, target, source] = self.options.weights(changes)
        return np.asarray(np.linalg.eigvalsh(matrices)[:, -1])

    def warm_up(self) -> None:
        estimates = AdjacencyResolvent(np.arange(1), np.array([[0], [1]]), np.eye(2))
        estimates.after(-1, 0.0, np.ones(1))
        estimates.apply(0, -0.5)

    def slopes(self, change: Array) -> Array:
        """Only the greedy rule asks, and its last few vectors are a good start for the next."""
        vector = np.abs(self._highest(change, 1, self._recent)[1][:, -1])
        self._recent = _MEMORY * self._recent + vector + _TRACE / self._n**0.5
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

    def _highest(
        self, change: Array, count: int, start: Array | None = None
    ) -> tuple[Array, Array]:
        adjacency = self._adjacency(change)
        if self._n <= _SMALL:
            return np.linalg.eigh(adjacency.toarray())
        if not adjacency.data.any():
            return np.zeros(1), np.ones((self._n, 1))
        tolerance = 1e-7 if count == 1 and start is None else 1e-5
        start = 1 + np.random.default_rng(0).random(self._n) if start is None else start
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
        nodes = without_repeats(named)[:_NODES]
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


class AdjacencyResolvent:
    """Estimates whose loss is tr M, for M = (μI − A)⁻¹. `ends` has each option's two nodes."""

    def __init__(self, pool: Array, ends: Array, inverse: Array) -> None:
        self.pool, self.loss, self.work = pool, float(inverse.trace()), 0.0
        self._ends = np.ascontiguousarray(ends, np.uint32)
        self._both = np.array([inverse, inverse @ inverse])

    def after(self, out: int, undo: float, sizes: Array) -> Array:
        self.work += 20 + len(sizes) / 70 + len(self._both[0]) / 30
        after = np.empty(len(sizes) + 1)
        _scan(self._both, self._ends, max(out, 0), undo, sizes, self.loss, after)
        return after

    def apply(self, position: int, size: float, out: int = -1, undo: float = 0.0) -> None:
        for change, option in sorted([(size, position), (undo, out)]):  # the removal first
            if change:
                self.work += 10 + self._both.size / 2000
                self.loss += _update(self._both, self._ends, option, change)


@compiled
def _rank_two(both: Array, ends: Array, option: int, size: float) -> tuple[Array, float, float]:
    """Z, Y, P and R, in two rows each: M gains PᵀZ, and M² gains PᵀY + RᵀZ.

    With them come the rise of the trace, and the factor by which det(μI − A) changes.
    """
    u, v = ends[0, option], ends[1, option]
    uu, uv, vv = both[0, u, u], both[0, u, v], both[0, v, v]
    huu, huv, hvv = both[1, u, u], both[1, u, v], both[1, v, v]
    determinant = (1 - size * uv) ** 2 - size * size * uu * vv
    scale = size / determinant
    a, b, c = scale * size * vv, scale * (1 - size * uv), scale * size * uu
    rows = np.empty((8, both.shape[1]))
    for i in range(both.shape[1]):
        zu, zv, yu, yv = both[0, u, i], both[0, v, i], both[1, u, i], both[1, v, i]
        p, q = a * zu + b * zv, b * zu + c * zv
        s, t = yu + p * huu + q * huv, yv + p * huv + q * hvv
        rows[0, i], rows[1, i], rows[2, i], rows[3, i] = zu, zv, yu, yv
        rows[4, i], rows[5, i], rows[6, i], rows[7, i] = p, q, a * s + b * t, b * s + c * t
    return rows, a * huu + 2 * b * huv + c * hvv, determinant


@compiled
def _entries(both: Array, rows: Array, i: int, k: int) -> tuple[float, float]:
    """An entry of M and of M², after the change that these rows stand for."""
    inverse = both[0, i, k] + rows[4, i] * rows[0, k] + rows[5, i] * rows[1, k]
    square = both[1, i, k] + rows[4, i] * rows[2, k] + rows[5, i] * rows[3, k]
    return inverse, square + rows[6, i] * rows[0, k] + rows[7, i] * rows[1, k]


@compiled
def _scan(
    both: Array, ends: Array, out: int, undo: float, sizes: Array, loss: float, after: Array
) -> None:
    """The loss after each swap, or infinity if it takes an eigenvalue up to μ."""
    rows, rise, first = _rank_two(both, ends, out, undo)
    own = np.empty((both.shape[1], 2))
    for i in range(len(own)):
        own[i, 0], own[i, 1] = _entries(both, rows, i, i)
    for j in range(len(sizes)):
        size, u, v = sizes[j], ends[0, j], ends[1, j]
        after[j] = np.inf
        if size != 0 and abs(first) > _SINGULAR:
            cross, cross_square = _entries(both, rows, np.int64(u), np.int64(v))  # type: ignore[arg-type]
            rest = 1 - size * cross
            second = rest * rest - size * size * own[u, 0] * own[v, 0]
            both_ways = own[v, 0] * own[u, 1] + own[u, 0] * own[v, 1]
            total = loss + rise + size * (size * both_ways + 2 * rest * cross_square) / second
            if first * second > _SINGULAR and total > 0:
                after[j] = total
    after[-1] = loss + rise if undo != 0 and first > _SINGULAR else np.inf


@compiled
def _update(both: Array, ends: Array, option: int, size: float) -> float:
    """Make a change, and return the rise of the trace."""
    rows, rise, _ = _rank_two(both, ends, option, size)
    zu, zv, yu, yv = rows[0], rows[1], rows[2], rows[3]
    for i in range(both.shape[1]):
        p, q, s, t = rows[4, i], rows[5, i], rows[6, i], rows[7, i]
        inverse, square = both[0, i], both[1, i]
        for k in range(len(inverse)):
            inverse[k] += p * zu[k] + q * zv[k]
        for k in range(len(square)):
            square[k] += p * yu[k] + q * yv[k] + s * zu[k] + t * zv[k]
    return rise
