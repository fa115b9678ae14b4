"""Swap estimates for λ₂ and the effective resistance.

Both lower tr (L − μI)⁺. At μ = 0 that is the resistance. With μ just below λ₂ it is a barrier that
pushes up all the low eigenvalues, the lowest hardest, and no swap can take one below μ. Work is
counted in about microseconds.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh, lapack
from scipy.sparse.linalg import LinearOperator, eigsh

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array, Graph
from gradnet_core._network import Network
from gradnet_core._search import resolvent
from gradnet_core._search.pools import POOL, on_pool, promising
from gradnet_core._search.resolvent import Resolvent
from gradnet_core._search.selection import Options, Selection
from gradnet_core._search.swaps import NO_VALUE, Estimates, Swaps
from gradnet_core._spectral.dense import dense_laplacian
from gradnet_core._spectral.fiedler import lowest_pairs
from gradnet_core._spectral.laplacian import Laplacian, LaplacianSolver
from gradnet_core._spectral.resistance import SparseResistance

_SMALL = 200  # nodes, up to which everything is dense
_DENSE_TREES = 600  # nodes, if most edges are still to be chosen, from many candidates
_CHEAP_STEP = 4000  # nodes and candidates
_ROUNDS = 30  # of a large network
_SPARSE, _LITTLE_FILL = 20, 2000  # edges, and work of a factorisation, per node
_EXACT_TERMINALS, _EXACT_WORK = 2000, 1e9  # for the resistance's exact greedy rule
_ROUNDING = 1e-13
_IN_PIECES = "the network is in pieces."


class LaplacianSwaps(Swaps):
    """A small network's estimates cover all the options, and a large one's a pool of them."""

    estimating = True

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        graph = options.space.graph
        self._n, self._edges = len(graph.nodes), graph.edges
        self._ends = np.ascontiguousarray(options.ends)
        n, count = self._n, len(options.edge)
        self._small = n <= _SMALL
        self._dense = self._small or (n <= _DENSE_TREES and options.most >= n / 2 <= count / 16)
        self.trials = int(2e8 / (n**3 + 4e4)) * self._small
        if self._dense:
            self._building = 400 + n**3 / 1e4 + count / 20
            sweep = options.most * (12 + count / 250)
            self.allowance = max(1e6, min(1000 * sweep, 3e6), 60 * sweep)
            self.relaxing_steps = int(np.clip(5e4 / count, 5, 50))
        else:
            self._building = 4000 + 6 * n + count / 8
            rounds = _ROUNDS if self._shared else max(_ROUNDS * 0.7 - count / 3e4, _ROUNDS / 3)
            self.allowance = rounds * self._building
            # Where the candidates fill the factor in, a step costs as much as many rounds. But
            # rounds alone cannot place more edges than a few pools hold.
            worthwhile = self._shared or options.most > POOL / 2
            self.relaxing_steps = 20 if worthwhile else 10 * (n + count <= _CHEAP_STEP)
        self._kept: tuple[Array, Laplacian | None] | None = None

    def warm_up(self) -> None:
        resolvent.warm_up()

    def near(self, change: Array, softness: float, random: np.random.Generator) -> Estimates | None:
        self.work += self._building
        try:
            shift, trace = self._barrier(change, softness)
            if self._dense:
                return self._on_nodes(self._inverse(change, shift))
            plain = self._laplacian(change)
            shifted = plain.solver.at(plain.weights, -shift) if shift else plain
            if len(self.options.edge) <= POOL:
                return on_pool(shifted, self._ends, trace)
            selection = Selection(self.options, change)
            return promising(selection, plain, shifted, softness * shift, trace, random)
        except DivergenceError:
            return None

    def _barrier(self, change: Array, softness: float) -> tuple[float, float]:
        """μ, and roughly tr (L − μI)⁺. Raises `DivergenceError` for a network in pieces."""
        raise NotImplementedError

    def _on_nodes(self, inverse: Array) -> Resolvent:
        pool = np.arange(self._ends.shape[1])
        return Resolvent(pool, self._ends, inverse, inverse @ inverse.T, float(inverse.trace()))

    def _graph(self, change: Array) -> Graph:
        weights = self.options.weights(change)
        present = np.flatnonzero(weights)
        return Graph(range(self._n), self._edges[:, present], weights[present])

    def _matrix(self, change: Array) -> Array:
        """L, with the constant vector's eigenvalue lifted above all the others."""
        weights = self.options.weights(change)
        present = np.flatnonzero(weights)
        matrix = dense_laplacian(self._n, self._edges[:, present], weights[present])
        matrix += (3 * matrix.diagonal().max() or 1.0) / self._n
        return matrix

    def _spectra(self, changes: Array) -> Array:
        """The eigenvalues from λ₂ up, for each row. Those that are only rounding are 0."""
        matrices, (source, target) = np.zeros((len(changes), self._n, self._n)), self._edges
        matrices[:, source, target] = matrices[:, target, source] = -self.options.weights(changes)
        matrices[:, range(self._n), range(self._n)] = -matrices.sum(-1)
        values = np.linalg.eigvalsh(matrices)[:, 1:]
        return np.asarray(values * (values > _ROUNDING * values[:, -1:]))

    def _inverse(self, change: Array, shift: float) -> Array:
        matrix = self._matrix(change)
        matrix.flat[:: self._n + 1] -= shift
        factor, failed = lapack.dpotrf(matrix)
        if failed or (factor.diagonal() ** 2 < _ROUNDING * matrix.diagonal().max()).any():
            raise DivergenceError(_IN_PIECES)
        upper = lapack.dpotri(factor)[0]
        inverse = upper + upper.T
        inverse.flat[:: self._n + 1] /= 2
        return np.asarray(inverse)

    @cached_property
    def _shared(self) -> LaplacianSolver | None:
        """One ordering for all the networks, if the candidates add little fill."""
        if self._edges.shape[1] > _SPARSE * self._n:
            return None
        solver = LaplacianSolver(self._n, self._edges)
        mostly = solver.method == "factor" and 2 * self.options.most >= len(self.options.edge)
        return solver if mostly or solver.work < _LITTLE_FILL * self._n else None

    def _laplacian(self, change: Array) -> Laplacian:
        """L, ready to solve with. Raises `DivergenceError` for a network in pieces."""
        if self._kept is None or not np.array_equal(self._kept[0], change):
            self._kept = change.copy(), None
            if self._shared:
                self._kept = self._kept[0], self._shared.at(self.options.weights(change))
            elif not (graph := self._graph(change)).components().any():
                self._kept = self._kept[0], LaplacianSolver(self._n, graph.edges).at(graph.weights)
        if self._kept[1] is None:
            raise DivergenceError(_IN_PIECES)
        return self._kept[1]


class ConnectivitySwaps(LaplacianSwaps):
    """The loss is −λ₂, and a softness is how far μ lies below λ₂, as a share of it."""

    helps = 1
    levels = (0.3, 0.1, 0.02, 0.002)

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.gradients = max(int(2e5 / self._n), 20)
        self._pair: tuple[Array, float, Array] | None = None

    def value(self, loss: float) -> float:
        return -loss if loss < NO_VALUE else 0.0

    def losses(self, changes: Array) -> Array:
        if len(changes) > 1 and self._small:
            values = self._spectra(changes)[:, 0]
        else:
            values = np.array([self._fiedler(change)[0] for change in changes])
        return np.where(values > 0, -values, NO_VALUE)

    def slopes(self, change: Array) -> Array:
        source, target = self._fiedler(change)[1][self._edges[:, : len(change)]]
        return np.asarray(-np.square(source - target))

    def _barrier(self, change: Array, softness: float) -> tuple[float, float]:
        if not (value := self._fiedler(change)[0]):
            raise DivergenceError(_IN_PIECES)
        return (1 - softness) * value, 1 / (softness * value)

    def _fiedler(self, change: Array) -> tuple[float, Array]:
        if self._pair is None or not np.array_equal(self._pair[0], change):
            self._pair = (change.copy(), *self._solved(change))
        return self._pair[1:]

    def _solved(self, change: Array) -> tuple[float, Array]:
        n = self._n
        if self._small:
            matrix = self._matrix(change)
            values, vectors = eigh(matrix, subset_by_index=(0, 0), check_finite=False)
            resolved = values[0] > _ROUNDING * matrix.diagonal().max()
            return float(values[0] * resolved), vectors[:, 0]
        try:
            laplacian = self._laplacian(change)
        except DivergenceError:
            return 0.0, np.sin(self._graph(change).components())
        solver = laplacian.solver
        if solver.method == "iterative":
            values, vectors = lowest_pairs(self._graph(change), 1, solver)
            return float(values[0]), vectors[:, 0]
        inverse = LinearOperator(
            (n, n), lambda x: laplacian.inverse((x - x.mean()).reshape(n, 1)), dtype=float
        )
        start = np.random.default_rng(0).standard_normal(n)
        values, vectors = eigsh(inverse, 1, v0=start, ncv=12, tol=1e-7, rng=0)
        return float(1 / values[0]), solver.outward(vectors)[:, 0]


class ResistanceSwaps(LaplacianSwaps):
    """The loss is N·tr L⁺."""

    helps = 1

    def losses(self, changes: Array) -> Array:
        if not self._small:
            return np.array([self._resistance(change) for change in changes])
        values = self._spectra(changes)
        totals = self._n * (1 / np.where(values > 0, values, 1)).sum(1)
        return np.where(values[:, 0] > 0, totals, NO_VALUE)

    def value(self, loss: float) -> float:
        return loss if loss < NO_VALUE else np.inf

    def exactly(self, change: Array) -> Resolvent | None:
        terminals = min(self._n, count := self._ends.shape[1])
        if terminals > _EXACT_TERMINALS or self.options.most * terminals**2 > _EXACT_WORK:
            return None
        try:
            if self._n <= max(count, _SMALL):
                return self._on_nodes(self._inverse(change, 0.0))
            return on_pool(self._laplacian(change), self._ends, self._barrier(change, 0.0)[1])
        except DivergenceError:
            return None

    def _barrier(self, change: Array, softness: float) -> tuple[float, float]:
        return 0.0, self._n / float(self.options.weights(change).max() or 1.0)

    def _resistance(self, change: Array) -> float:
        graph = self._graph(change)
        if graph.components().any():
            return NO_VALUE
        total = SparseResistance(self._n, graph.edges)(Network.from_graph(graph)).total
        return min(float(total), NO_VALUE)
