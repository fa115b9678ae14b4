"""Solving with the Laplacian of one undirected pattern, under weights that keep changing.

Everything here is NumPy, in float64, on the CPU.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import pymetis
import scipy.sparse as sp
from scipy.linalg import lapack

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._spectral import kernels
from gradnet_core._spectral.dense import dense_laplacian
from gradnet_core._spectral.lanes import BYTES
from gradnet_core._spectral.threads import for_each

Method = Literal["dense", "factor", "iterative"]

_SMALL = 64  # nodes
_WORK_PER_ENTRY = 2e4  # about what iteration costs, for each node and edge, in Σ count²
_DENSE_WORK = 0.1  # as a share of N³, where a full factor has 1/3
_PANEL = 48  # columns at most: the work within a panel is not a matrix product
_MAX_ITERATIONS = 20_000
_NOT_DEFINITE = "the network is disconnected, or its negative weights outweigh the others."


class LaplacianSolver:
    """The ordering and the factor's pattern for edges of shape (2, E), prepared once.

    Unless it is given, `method` follows from the size and the fill, which is counted before any
    factor is formed. `work` is the cost of one sparse factorisation, or infinite.
    """

    def __init__(self, num_nodes: int, edges: Array, method: Method | None = None) -> None:
        self.num_nodes, self.edges = num_nodes, np.ascontiguousarray(edges, np.int64)
        self.work = np.inf
        n, count = num_nodes, edges.shape[1]
        self._arrange(np.arange(n))
        if method is None and (n <= _SMALL or count > n * n / 8):
            method = "dense"
        self.method: Method = method or "factor"
        if self.method == "factor":
            self._analyse(forced=method is not None)

    def at(self, weights: Array, shift: float = 0.0) -> Laplacian:
        """L + shift·I for these weights, factorised if that is the method.

        It must be positive definite on the vectors that sum to zero. If it is not, this or a later
        `solve` raises `DivergenceError`.
        """
        kind = {"dense": _Dense, "factor": _Factored, "iterative": Laplacian}[self.method]
        return kind(self, np.asarray(weights, np.float64), float(shift))

    def factorise(
        self, adjacency: tuple[Array, Array, Array], shift: float | Array, negatives: int
    ) -> tuple[Array, Array, Array, Array] | None:
        """The sparse factor of L + diag(shift), unless it has more negative eigenvalues."""
        pattern, ground = (self.columns, self.rows), np.full(self.num_nodes, shift)
        numbers = (np.zeros(len(self.rows)), np.empty(self.num_nodes))
        done = kernels.eliminate(adjacency, *pattern, self.panel_end, ground, *numbers, negatives)
        return (*pattern, *numbers) if done else None

    def inward(self, x: Array) -> Array:
        """A copy of a vector or block, as a block in the solver's own order of nodes."""
        return np.asarray(x, np.float64).reshape(self.num_nodes, -1).take(self.order, 0)

    def outward(self, block: Array) -> Array:
        """A block back in the caller's order of nodes."""
        return block.take(self.position, 0)

    def _arrange(self, order: Array) -> None:
        """List each node's neighbours, with the nodes renumbered in this order."""
        self.order, self.position = order, np.empty_like(order)
        self.position[order] = np.arange(len(order))
        self.ordered_edges = np.ascontiguousarray(self.position[self.edges])
        ends = self.ordered_edges
        slots = sp.csr_array(
            (np.tile(np.arange(ends.shape[1]), 2), (ends.ravel(), ends[::-1].ravel())),
            shape=(self.num_nodes,) * 2,
        )
        self.starts, self.others = slots.indptr.astype(np.int64), slots.indices.astype(np.uint32)
        self.slot_edges = slots.data

    def _analyse(self, forced: bool) -> None:
        n = self.num_nodes
        neighbours = pymetis.CSRAdjacency(self.starts, self.others.astype(np.int64))
        self._arrange(np.array(pymetis.nested_dissection(neighbours)[0], np.int64))
        parent, counts = np.empty(n, np.int64), np.empty(n, np.int64)
        limit = np.inf if forced else _WORK_PER_ENTRY * (n + self.edges.shape[1])
        work = kernels.count_fill(self.starts, self.others, parent, counts, limit)
        if work > limit or (work > _DENSE_WORK * n**3 and not forced):
            self.method = "iterative" if work > limit else "dense"
            return
        self.work, self.columns = work, np.r_[0, np.cumsum(counts)]
        self.rows = np.empty(self.columns[-1], np.uint32)
        kernels.list_fill(self.starts, self.others, parent, self.columns.copy(), self.rows)
        continues = (parent[:-1] == np.arange(1, n)) & (counts[:-1] == counts[1:] + 1)
        starts = np.maximum.accumulate(np.where(np.r_[True, ~continues], np.arange(n), 0))
        ends = np.r_[np.flatnonzero((np.arange(n) - starts) % _PANEL == 0)[1:], n]
        self.panel_end = np.repeat(ends, np.diff(ends, prepend=0))


class Laplacian:
    """L + shift·I on the vectors that sum to zero. This base class solves by iteration.

    `product` and `solve` are for callers. `times` and `inverse` do the same on blocks in the
    solver's own order, which spares an eigensolver the reordering.
    """

    def __init__(self, solver: LaplacianSolver, weights: Array, shift: float) -> None:
        self.solver, self.weights, self.shift = solver, weights, shift
        self.adjacency = (solver.starts, solver.others, weights[solver.slot_edges])

    def product(self, x: Array) -> Array:
        """The matrix times x, of shape (N,) or (N, k)."""
        return self.solver.outward(self.times(self.solver.inward(x))).reshape(x.shape)

    def solve(self, b: Array, tolerance: float = 1e-10) -> Array:
        """The pseudo-inverse times b, of shape (N,) or (N, k): b's mean is ignored, and x has none.

        `tolerance` is the relative residual at which iteration stops.
        """
        block = self.solver.inward(b)
        kernels.centre(block)
        return self.solver.outward(self.inverse(block, tolerance)).reshape(b.shape)

    def times(self, block: Array) -> Array:
        out = np.empty_like(block)
        rows = partial(kernels.multiply, self.adjacency, self.shift, block, out)
        for_each(rows, range(0, len(block), kernels.ROWS), len(self.weights) * block.shape[1])
        return out

    def strengths(self) -> Array:
        """Σ|w| at each node, in the solver's order. L is at most twice this diagonal."""
        ends, sizes = self.solver.ordered_edges, np.abs(self.weights)
        n = self.solver.num_nodes
        return np.asarray(np.bincount(ends[0], sizes, n) + np.bincount(ends[1], sizes, n))

    def inverse(self, block: Array, tolerance: float = 1e-10) -> Array:
        diagonal = (self.strengths() + self.shift)[:, None]
        x = conjugate_gradients(self.times, diagonal, block, tolerance)
        kernels.centre(x)
        return x


class _Factored(Laplacian):
    def __init__(self, solver: LaplacianSolver, weights: Array, shift: float) -> None:
        super().__init__(solver, weights, shift)
        constant = int(shift < 0)  # the constant vector's eigenvalue is the shift
        factor = solver.factorise(self.adjacency, shift, constant)
        if factor is None:
            raise DivergenceError(_NOT_DEFINITE)
        self._factor = factor

    def inverse(self, block: Array, tolerance: float = 0.0) -> Array:
        x = block.copy()
        substitute(self._factor, x)
        kernels.centre(x)
        return x


class _Dense(Laplacian):
    def __init__(self, solver: LaplacianSolver, weights: Array, shift: float) -> None:
        super().__init__(solver, weights, shift)
        n = solver.num_nodes
        matrix = dense_laplacian(n, solver.ordered_edges, weights)
        matrix += np.abs(matrix.diagonal()).mean() / n  # lifts the constant vector alone
        matrix.flat[:: n + 1] += shift
        self._factor, failed = lapack.dpotrf(matrix)
        rounding = n * np.finfo(float).eps * matrix.diagonal()
        if failed or (self._factor.diagonal() ** 2 < rounding).any():
            raise DivergenceError(_NOT_DEFINITE)

    def inverse(self, block: Array, tolerance: float = 0.0) -> Array:
        x = np.ascontiguousarray(lapack.dpotrs(self._factor, block)[0])
        kernels.centre(x)
        return x


def substitute(factor: tuple[Array, Array, Array, Array], block: Array) -> None:
    """Solve in place with what `factorise` gave, up to a constant in each vector."""
    groups = range(0, block.shape[1], BYTES // block.itemsize)
    for_each(partial(kernels.substitute, *factor, block), groups, len(factor[1]) * len(groups))


def conjugate_gradients(
    times: Callable[[Array], Array], diagonal: Array, block: Array, tolerance: float
) -> Array:
    """Solve for all the vectors of a block at once, preconditioned by a diagonal, shape (N, 1)."""
    if not (diagonal > 0).all():
        raise DivergenceError(_NOT_DEFINITE)
    x, residual = np.zeros_like(block), block.copy()
    direction = residual / diagonal
    size = column_dots(residual, direction)
    goal = tolerance**2 * size
    for _ in range(_MAX_ITERATIONS):
        if not (active := size > goal).any():
            return x
        image = times(direction)
        curvature = np.where(active, column_dots(direction, image), np.inf)
        if not (curvature > 0).all():
            raise DivergenceError(_NOT_DEFINITE)
        x += size / curvature * direction
        residual -= np.multiply(image, size / curvature, out=image)
        scaled = np.divide(residual, diagonal, out=image)
        size, before = column_dots(residual, scaled), np.where(active, size, np.inf)
        direction *= size / before
        direction += scaled
    raise DivergenceError(
        f"a Laplacian solve did not converge in {_MAX_ITERATIONS:,} iterations: the network is "
        "almost disconnected."
    )


def column_dots(a: Array, b: Array) -> Array:
    """The dot product of each column of one block with the same column of another."""
    return np.asarray(np.einsum("ij,ij->j", a, b))


def warm_up() -> None:
    """Compile the kernels, or load them from Numba's cache."""
    solver = LaplacianSolver(3, np.array([[0, 1], [1, 2]]), "factor")
    laplacian = solver.at(np.ones(2))
    block = laplacian.product(laplacian.solve(np.eye(3)))
    kernels.squared_differences(solver.edges, block, np.ones(3), np.empty(2))
    kernels.shorten(solver.edges, np.ones(2), block, 1, 1.0)
