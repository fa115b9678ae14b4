"""Least squares within limits, in which an edge changes only if that is worth a penalty.

It is stepwise regression by the sweep operator: an unknown enters or leaves by a rank-one change.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array

Solve = Callable[[Array], Array]

_RIDGE = 1e-12  # of the diagonal: just enough for Cholesky where the record cannot tell edges apart
_DISTINCT = 1e-10  # the share of an unknown's effect that the others must leave, for it to enter
_DUST = 1e-4  # of the largest weight: a smaller change fits only a simulation's own error
_LENIENT = 1 / 8  # of the penalty: edges that help only together get in at this price
_MOST_ENTRIES = 8  # of one unknown, which ends any cycle
_FEW, _MOST_DENSE = 1000, 4000  # unknowns: best kept in one dense matrix, and the most in one


def solver(normal: Any, prior: Array | float = 0.0) -> Solve:
    """Solves with a normal matrix, dense or sparse, with `prior` added to its diagonal."""
    diagonal = normal.diagonal() + prior
    if not len(diagonal):
        return lambda columns: columns
    scale = (1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf)))[:, None]
    extra = _RIDGE + prior * scale[:, 0] ** 2 + (diagonal <= 0)
    if sp.issparse(normal) and len(diagonal) > _FEW:
        matrix = sp.csc_array(normal * scale * scale.T + sp.diags_array(extra))
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return lambda columns: scale * lu.solve(scale * columns)
    for more in (0, 1e3 * _RIDGE, 1e6 * _RIDGE):
        with suppress(LinAlgError):
            matrix = _dense(normal) * scale * scale.T
            matrix[np.diag_indices_from(matrix)] += extra + more
            factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            break
    else:
        raise DivergenceError("the model's derivatives are not finite along the record.")
    return lambda columns: scale * cho_solve(factor, scale * columns, check_finite=False)


def part(normal: Any, which: Array) -> Any:
    """The normal matrix of some of the unknowns, by position."""
    return normal[which][:, which]


@dataclass(frozen=True)
class Quadratic:
    """The sum of squared errors after a step s from `point`: total + 2 slope·s + s·normal·s.

    Attributes:
        free: The unknowns that are fitted. The others rest on their base, on 0, or on a limit.
        count: How many errors there are.
        least: The variance of an error is never taken to be lower than this.
    """

    normal: Any
    slope: Array
    total: float
    point: Array
    free: Array
    base: Array
    lower: Array
    upper: Array
    count: int
    least: float

    @property
    def variance(self) -> float:
        """That of one error, as estimated at the point."""
        return max(self.total / max(self.count - self.free.sum(), 1), self.least)

    def moved(self, point: Array, free: Array) -> "Quadratic":
        """The same function, around another point."""
        step = point - self.point
        slope = self.slope + self.normal @ step
        total = max(self.total + step @ (self.slope + slope), 0.0)
        return replace(self, slope=slope, total=total, point=point, free=free)

    def solved(self) -> "Quadratic":
        """Around the best values of the free unknowns, brought within their limits."""
        point, free = self.point.copy(), np.flatnonzero(self.free)
        point[free] -= solver(part(self.normal, free))(self.slope[free, None])[:, 0]
        return self.moved(point.clip(self.lower, self.upper), self.free)

    def selected(self, penalty: float) -> "Quadratic":
        """Around a point where no edge's entering or leaving gains `penalty` variances."""
        dust, best = _DUST * np.abs(self.point[np.isfinite(self.base)]).max(initial=0), self
        blocks = _blocks(self.normal)
        for block in blocks * min(len(blocks), 2):
            fields = ("slope", "point", "free", "base", "lower", "upper")
            own = {name: getattr(best, name)[block] for name in fields}
            count = best.count - best.free.sum() + own["free"].sum()
            piece = replace(best, normal=part(best.normal, block), count=count, **own)
            point, free = best.point.copy(), best.free.copy()
            point[block], free[block] = _Sweeps(piece, dust).search(penalty)
            best = best.moved(point, free)
        return best.solved() if len(blocks) > 1 else best


def _blocks(normal: Any) -> list[Array]:
    """The unknowns in groups that fit in memory. Those that interact stay together if they can."""
    size = normal.shape[0]
    if size <= _FEW or not sp.issparse(normal):
        return [np.arange(size)]
    labels = connected_components(normal, directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    ends = np.cumsum(sizes)
    groups = np.split(order, ends[:-1][np.diff(ends // (_FEW // 2)) > 0])
    return [own for group in groups for own in np.array_split(group, len(group) // _MOST_DENSE + 1)]


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


class _Sweeps:
    """The normal matrix, swept on the free unknowns, in units that make its diagonal 1.

    Its free part is −(their covariance), and the rest is a Schur complement. The rank-one changes
    are kept as a list, since only a column and the diagonal are ever wanted.
    """

    def __init__(self, problem: Quadratic, dust: float) -> None:
        diagonal = problem.normal.diagonal()
        self.problem, self.unit = problem, np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        self.matrix = matrix = _dense(problem.normal / self.unit) / self.unit[:, None]
        self.base, self.lower, self.upper, self.point = (
            values * self.unit
            for values in (problem.base, problem.lower, problem.upper, problem.point)
        )
        self.dust, self.optional = dust * self.unit, np.isfinite(self.base)
        self.may_vanish = (self.lower <= 0) & (self.upper >= 0) & (self.base != 0)
        self.free, self.pull = problem.free.copy(), -problem.slope / self.unit
        inside, outside = np.flatnonzero(self.free), np.flatnonzero(~self.free)
        inverse = solver(matrix[np.ix_(inside, inside)])(np.eye(len(inside)))
        inverse[np.diag_indices_from(inverse)] += (diagonal[inside] <= 0) / _RIDGE
        across = matrix[np.ix_(inside, outside)]
        effects, step = inverse @ across, inverse @ self.pull[inside]
        self.total = problem.total - step @ self.pull[inside]
        self.point[inside] += step
        self.pull[outside] -= step @ across
        matrix[np.ix_(outside, outside)] -= across.T @ effects
        matrix[np.ix_(inside, outside)], matrix[np.ix_(outside, inside)] = effects, effects.T
        matrix[np.ix_(inside, inside)] = np.negative(inverse, out=inverse)
        self.diagonal, self.entries = matrix.diagonal().copy(), np.zeros(len(matrix), int)
        self.changes, self.pivots, self.done = np.empty((256, len(matrix))), np.empty(256), 0

    def search(self, penalty: float) -> tuple[Array, Array]:
        """The point and its free unknowns: from the nearest optimum, or a better one beyond it."""
        found = []
        for prices in ([penalty], [_LENIENT * penalty, penalty]):
            for price in prices:
                while self._leave(price) or self._enter(price):
                    pass
            found.append((self.total, self.point.copy(), self.free.copy()))
        (total, point, free), (later, *other) = found
        gain = (total - later) / self._variance() - penalty * (other[1].sum() - free.sum())
        point, free = other if gain > 1 else (point, free)
        exact = point / self.unit
        for name in ("lower", "upper", "base"):
            exact = np.where(point == getattr(self, name), getattr(self.problem, name), exact)
        return exact, free

    def _variance(self) -> float:
        """Far below where it began, the linear model says little about the error that is left."""
        total = max(float(self.total), 1e-4 * self.problem.total)
        return max(total / max(self.problem.count - int(self.free.sum()), 1), self.problem.least)

    def _rest(self, point: Array) -> Array:
        """Where each edge would rest: on its base, or on 0 if that is nearer."""
        return np.where(self.may_vanish & (np.abs(point) < np.abs(point - self.base)), 0, self.base)

    def _leave(self, price: float) -> bool:
        point, variances = self.point, np.abs(self.diagonal) + 1e-300
        target = point.clip(self.lower, self.upper)
        if (beyond := self.free & (target != point)).any():
            k = int(np.argmax(beyond * np.abs(target - point) / np.sqrt(variances)))
        else:
            target = self._rest(point)
            moves = np.abs(target - point)
            costs = np.where(self.free & self.optional, moves * (moves > self.dust), np.inf)
            costs /= np.sqrt(variances)
            if not len(costs) or costs[k := int(np.argmin(costs))] ** 2 >= price * self._variance():
                return False
        move, pivot = target[k] - point[k], self.diagonal[k]
        self.total -= move**2 / pivot
        self._sweep(k, move / pivot)
        point[k], self.pull[k] = target[k], move / pivot
        return True

    def _enter(self, price: float) -> bool:
        able = ~self.free & (self.diagonal > _DISTINCT) & (self.entries < _MOST_ENTRIES)
        if not able.any() or 2 * self.free.sum() >= self.problem.count:
            return False
        point, resting = self.point, self.point == self._rest(self.point)
        moves = np.where(able, self.pull, 0) / self.diagonal.clip(min=_DISTINCT)
        moves = (point + moves).clip(self.lower, self.upper) - point
        gains = moves * (2 * self.pull - moves * self.diagonal) / self._variance()
        gains -= np.where(resting, price * 1.001, 1e-6)
        gains[~able | (resting & (np.abs(moves) <= self.dust))] = 0
        if gains[k := int(np.argmax(gains))] <= 0:
            return False
        move = self.pull[k] / self.diagonal[k]
        self.total -= move * self.pull[k]
        self.entries[k] += 1
        reached = point[k] + move
        self._sweep(k, -move)
        point[k] = reached
        return True

    def _sweep(self, k: int, amount: float) -> None:
        """Let an unknown enter or leave, and move the others by `amount` times its column."""
        if self.done == len(self.pivots):
            self.matrix -= (self.changes.T / self.pivots) @ self.changes
            self.done = 0
        changes, pivot = self.changes[: self.done], self.diagonal[k]
        column = self.matrix[k] - (changes[:, k] / self.pivots[: self.done]) @ changes
        column[k] = changes[:, k] = 0
        self.point += np.where(self.free, amount * column, 0)
        self.pull += amount * column
        self.changes[self.done], self.pivots[self.done] = column, pivot
        self.done += 1
        self.diagonal -= column**2 / pivot
        self.matrix[k] = self.matrix[:, k] = column / (-pivot if self.free[k] else pivot)
        self.diagonal[k], self.free[k] = -1 / pivot, not self.free[k]
