"""The set {x : Bx = b, Σ (cost·x)^power = total, 0 ≤ x ≤ room}, and its normal equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import cg

from gradnet_core._graph import Array

Solve = Callable[[Array], Array]

_SMALL = 40  # rows
_DENSE_FILL = 1 / 8
_NARROW = 700  # a bandwidth above which a factor may fill in, so that iteration is tried first
_ITERATIONS = 1000
_RIDGE, _LEAST_PIVOT = 1e-13, 1e-20  # rows may depend on each other, as in a bipartite graph


class Rows:
    """A sparse B with at most two entries in a column, and solves with B·diag(d)·Bᵀ + diag(e)."""

    def __init__(self, matrix: sp.csc_array) -> None:
        self.matrix, self.transposed, self.absolute = matrix.tocsr(), matrix.T, abs(matrix).tocsr()
        self.count = m = matrix.shape[0]
        self._pairs = np.flatnonzero(np.diff(matrix.indptr) == 2)
        first = matrix.indptr[self._pairs]
        one, other = np.sort([matrix.indices[first], matrix.indices[first + 1]], 0).astype(np.int64)
        # The upper triangle, by columns. The two entries of a column have the same sign.
        keys = np.r_[other * m + one, np.arange(m) * (m + 1)]
        self._keys, self._slots = np.unique(keys, return_inverse=True)
        columns, rows = np.divmod(self._keys, max(m, 1))
        self._upper = sp.csc_matrix((np.ones(len(rows)), (rows, columns)), shape=(m, m))
        self._dense = m <= _SMALL or len(rows) > _DENSE_FILL * m * m
        self._narrow = m <= _NARROW or self._dense or _bandwidth(self._upper) <= _NARROW
        self._factor: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factor": None}

    def solver(self, d: Array, e: Array | float) -> Solve:
        """A solve that is valid until the next is made."""
        m = self.count
        diagonal = (self.absolute @ d) * (1 + _RIDGE) + (e + _LEAST_PIVOT)
        values = np.bincount(self._slots, np.concatenate([d[self._pairs], diagonal]))
        if self._dense:
            lower = np.zeros(m * m)
            lower[self._keys] = values
            factor = lapack.dpotrf(lower.reshape(m, m).T, overwrite_a=True, clean=False)[0]
            return lambda right: lapack.dpotrs(factor, right)[0]
        self._upper.data = values
        if self._narrow:
            return self._factorised()
        full = (self._upper + sp.triu(self._upper, 1).T).tocsr()
        jacobi = sp.diags_array(1 / diagonal)

        def iterate(right: Array) -> Array:
            found, failed = cg(full, right, rtol=1e-10, maxiter=_ITERATIONS, M=jacobi)
            return np.asarray(self._factorised()(right) if failed else found)

        return iterate

    def _factorised(self) -> Solve:
        if self._factor is None:
            self._factor = qdldl.Solver(self._upper, upper=True)
        else:
            self._factor.update(self._upper, upper=True)
        solve: Solve = self._factor.solve
        return solve


@dataclass(frozen=True)
class System:
    """The nodes' rows, and a last row for the budget. Without a budget, its costs are zero.

    Multipliers and `targets` have one entry for each row. If `power` exceeds 1, the last variable
    is the budget's slack, which counts linearly.
    """

    rows: Rows
    targets: Array
    room: Array
    cost: Array
    power: float

    def linear(self) -> System:
        """The system without its budget, if that is curved."""
        if self.power == 1:
            return self
        return replace(self, cost=0 * self.cost, power=1, targets=np.r_[self.targets[:-1], 0])

    def spending(self, x: Array) -> tuple[float, Array, Array | float]:
        """The budget's row, and its first and second derivatives by each variable."""
        if self.power == 1:
            return float(self.cost @ x), self.cost, 0.0
        x = np.maximum(x, 1e-100)
        terms = (self.cost * x) ** self.power
        first = self.power * terms / x
        second = (self.power - 1) * first / x
        terms[-1], first[-1], second[-1] = x[-1], 1.0, 0.0
        return float(terms.sum()), first, second

    def times(self, x: Array, last: float) -> Array:
        """Bx, followed by the budget's entry."""
        return np.concatenate([self.rows.matrix @ x, [last]])

    def charges(self, multipliers: Array, rates: Array) -> Array:
        """Aᵀ·multipliers, where A is B above the budget's `rates`."""
        return np.asarray(self.rows.transposed @ multipliers[:-1] + multipliers[-1] * rates)

    def solver(self, d: Array, rates: Array, damping: Array | None = None) -> Solve:
        """Solves with A·diag(d)·Aᵀ + diag(damping). The budget's dense row is eliminated last."""
        nodes = self.rows.solver(d, 0.0 if damping is None else damping[:-1])
        weighted = d * rates
        if not (corner := float(weighted @ rates)):
            return lambda right: np.concatenate([nodes(right[:-1]), [0.0]])
        border = self.rows.matrix @ weighted
        through = nodes(border)
        pivot = max(corner - float(border @ through), 0.0) + _RIDGE * corner
        pivot += 0.0 if damping is None else damping[-1]

        def solve(right: Array) -> Array:
            last = (right[-1] - through @ right[:-1]) / pivot
            return np.concatenate([nodes(right[:-1]) - last * through, [last]])

        return solve


def _bandwidth(upper: sp.csc_matrix) -> int:
    position = np.argsort(reverse_cuthill_mckee(upper))
    rows, columns = upper.nonzero()
    return int(np.abs(position[rows] - position[columns]).max())
