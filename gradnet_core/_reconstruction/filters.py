"""Kalman filters, which turn the gaps between model and record into independent errors.

Noise in one sample spoils two successive gaps in opposite ways, and noise in the dynamics spoils
only one. Plain least squares on the gaps is blind to that, and loses most of what a record says.

A *forcing*, of shape (rows, N, K), is K cases of what each step adds to the state's distance from
the targets. Both filters are linear maps of it, so the same code serves the record, the
derivatives by the unknowns, and simulated noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dtrtri

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._reconstruction.linear import Linear
from gradnet_core._reconstruction.regressors import JointRegressors, NodeRegressors, Regressors
from gradnet_core._reconstruction.slopes import Slopes

_VAGUE = 1e4  # times the noise: the variance of a first state that was not recorded
_MOST_GROWTH = 3.0  # in the logarithm, within one step


@dataclass(frozen=True)
class Noise:
    """Two variances, of a measurement and of the dynamics per unit time, and each node's share."""

    levels: Array
    shares: Array

    @property
    def measurement(self) -> Array:
        """Each node's variance in a measurement."""
        return np.asarray(self.levels[0] * self.shares)

    @property
    def dynamics(self) -> Array:
        """The variance that the dynamics add to each node in a unit of time."""
        return np.asarray(self.levels[1] * self.shares)

    def over(self, interval: float) -> float:
        """The variance that both put into one sample of a typical node."""
        return float(self.levels @ [1, interval])


class Filter:
    """What the two filters share.

    For each row, a subclass has the matrices, or the diagonals, that take the predicted distance
    to the next row's (`_onward`), to the errors (`_whitener`) and to the corrected distance.
    """

    _product: Callable[..., Array]
    _onward: Array
    _whitener: Array
    _corrector: Array
    _half: Array

    def __init__(self, linear: Linear, noise: Noise) -> None:
        self.linear, self.noise = linear, noise
        variance = noise.over(linear.record.interval) * noise.shares
        self._vague = _VAGUE * variance * ~(linear.seen | linear.linked)
        self._first = np.where(linear.seen, noise.measurement, self._vague)

    def carry(self, states: Array, back: bool = False) -> Array:
        """What each step makes of a change in its first state, or the transpose of that."""
        raise NotImplementedError

    def regressors(self, slopes: Slopes) -> Regressors:
        """The errors' derivatives by the unknowns."""
        raise NotImplementedError

    def forcing(self, gaps: Array) -> Array:
        """The forcing of these gaps, as if each step had begun on the targets."""
        return np.asarray(gaps[..., None] + self.carry(self.linear.offsets[..., None]))

    def pushed(self, rates: Array, back: bool = False) -> Array:
        """The forcing of a change in the rates, or the transpose of that."""
        half = self._transposed(self._half) if back else self._half
        return np.asarray(self._product(half, rates) * self.linear.lengths[:, None, None])

    def whiten(self, forcing: Array) -> Array:
        """The errors: independent and of variance 1, if the noise is as assumed."""
        return self._product(self._whitener, self._accumulate(self._onward[1:], forcing.copy()))

    def adjoint(self, errors: Array) -> Array:
        """The transpose of `whiten`."""
        slopes = self._product(self._transposed(self._whitener), errors)
        self._accumulate(self._transposed(self._onward[:0:-1]), slopes[::-1])
        return slopes

    def path(self, forcing: Array, adjoint: Array) -> Array:
        """The state at each sample, as known from it and those before.

        Later samples must have no say, or their noise would leak into the derivatives. They only
        tell, through the `adjoint` of the errors, where unrecorded first states were.
        """
        predicted = self._accumulate(self._onward[1:], forcing - self._vague[..., None] * adjoint)
        states = self.linear.targets + self._product(self._corrector, predicted)[..., 0]
        return np.asarray(states[self.linear.samples])

    def _transposed(self, matrices: Array) -> Array:
        return matrices

    def _accumulate(self, onward: Array, sums: Array) -> Array:
        """Carry each row on into the next, in place."""
        product = self._product
        for matrix, before, now in zip(onward, sums, sums[1:], strict=False):
            now += product(matrix, before)
        return sums


class NodeFilter(Filter):
    """Each node by itself, reading the others' recorded values. Its work is linear in the edges.

    The noise in those values counts as noise in the node's dynamics. That leaves the errors of
    neighbours correlated, so error bars come from simulating the noise.
    """

    _product = staticmethod(np.multiply)

    def __init__(self, linear: Linear, noise: Noise) -> None:
        super().__init__(linear, noise)
        slopes, lengths, seen = linear.by_state, linear.lengths[:, None], linear.seen
        own = slopes.nodes == slopes.columns
        half = np.exp((lengths * slopes.values[:, own]).clip(max=_MOST_GROWTH) / 2)
        keep = half**2 * linear.linked
        steps = slopes.values * lengths * half[:, slopes.nodes] * half[:, slopes.columns]
        steps[:, own] = 0
        unsure = noise.measurement + noise.dynamics * _since_seen(linear)
        added = noise.dynamics * lengths * half**2 + self._first * ~linear.linked
        added += slopes.summed(steps**2 * np.roll(unsure, 1, 0)[:, slopes.columns])
        steps[:, own] = keep
        self._steps = replace(slopes, values=steps)
        precision = (seen & linear.linked) / noise.measurement
        predicted, variance = added, np.zeros(len(noise.dynamics))
        for now, growth, firmness in zip(predicted, keep**2, precision, strict=True):
            now += growth * variance
            variance = now / (1 + now * firmness)
        corrector = 1 / (1 + predicted * precision)
        self._half, self._corrector = half[..., None], corrector[..., None]
        self._whitener = np.sqrt(precision * corrector)[..., None]
        self._onward = (keep * np.roll(corrector, 1, 0))[..., None]

    def carry(self, states: Array, back: bool = False) -> Array:
        matrix = self._matrix.T if back else self._matrix
        return np.asarray(matrix @ states.reshape(-1, states.shape[2])).reshape(states.shape)

    def regressors(self, slopes: Slopes) -> Regressors:
        nodes, lengths = slopes.nodes, self.linear.lengths[:, None]
        values = np.multiply(slopes.values, (self._half[..., 0] * lengths)[:, nodes], order="C")
        for onward, before, now in zip(self._onward[1:, :, 0], values, values[1:], strict=False):
            now += onward[nodes] * before
        values *= self._whitener[:, nodes, 0]
        return NodeRegressors(replace(slopes, values=values))

    def path(self, forcing: Array, adjoint: Array) -> Array:
        record = self.linear.record
        return np.where(record.seen, record.values, super().path(forcing, adjoint))

    @cached_property
    def _matrix(self) -> sp.csr_array:
        steps = self._steps
        rows, n = len(steps.values), steps.shape[0]
        columns = steps.columns.astype(np.int32) + n * np.arange(rows, dtype=np.int32)[:, None]
        bounds = np.r_[0, np.cumsum(np.tile(np.bincount(steps.nodes, minlength=n), rows))]
        entries = steps.values.ravel(), columns.ravel(), bounds.astype(np.int32)
        return sp.csr_array(entries, shape=(rows * n, rows * n))


class JointFilter(Filter):
    """All the nodes together: the extended Kalman filter, at a cost of N³ for each row."""

    _product = staticmethod(np.matmul)

    def __init__(self, linear: Linear, noise: Noise) -> None:
        super().__init__(linear, noise)
        lengths, identity = linear.lengths[:, None, None], np.eye(len(noise.dynamics))
        slopes = replace(linear.by_state, values=linear.by_state.values * lengths[:, 0] / 2)
        self._half = half = _exponential(slopes)
        self._steps = half @ half
        starts, seen = linear.lengths == 0, linear.seen & linear.linked
        self._steps[starts] = 0
        added = (half * (noise.dynamics * lengths)) @ half.mT
        added[starts] = self._first[starts, None] * identity
        self._whitener, gains = np.zeros_like(half), np.zeros_like(half)
        variance, measurement = 0 * identity, np.diag(noise.measurement)
        for row, (step, count) in enumerate(zip(self._steps, seen.sum(1).tolist(), strict=True)):
            variance = step @ variance @ step.T + added[row]
            if not count:
                continue
            total = variance + measurement
            if count < len(identity):
                total = np.where(np.outer(seen[row], seen[row]), total, identity)
            root, fault = dpotrf(total.T, lower=True, overwrite_a=True)
            if fault:
                raise DivergenceError("the model is too unstable between samples to be filtered.")
            whitener = dtrtri(root, lower=True, overwrite_c=True)[0]
            np.multiply(whitener, seen[row], out=self._whitener[row])
            gain = np.matmul(self._whitener[row], variance, out=gains[row])
            variance -= gain.T @ gain
            variance = (variance + variance.T) / 2
        self._corrector = np.subtract(identity, gains.mT @ self._whitener, out=added)
        self._onward = gains  # its memory is used again
        self._onward[0] = 0
        np.matmul(self._steps[1:], self._corrector[:-1], out=self._onward[1:])

    def carry(self, states: Array, back: bool = False) -> Array:
        return np.asarray((self._steps.mT if back else self._steps) @ states)

    def regressors(self, slopes: Slopes) -> Regressors:
        pushes = replace(slopes, values=slopes.values * self.linear.lengths[:, None]).dense()
        predicted = self._accumulate(self._onward[1:], self._half @ pushes)
        return JointRegressors(np.matmul(self._whitener, predicted, out=pushes))

    def _transposed(self, matrices: Array) -> Array:
        return matrices.mT


def last_seen(linear: Linear) -> Array:
    """For each row and node, the latest row with a recorded value, or else the latest cut."""
    rows = np.arange(len(linear.seen))[:, None]
    return np.asarray(np.maximum.accumulate(np.where(linear.seen | ~linear.linked, rows, 0)))


def _since_seen(linear: Linear) -> Array:
    clock = np.cumsum(linear.lengths)
    return np.asarray(clock[:, None] - clock[last_seen(linear)])


def _exponential(slopes: Slopes) -> Array:
    """Each matrix's exponential to a part in a thousand. SciPy's is far slower."""
    size = slopes.summed(np.abs(slopes.values)).max()
    halvings = int(np.ceil(np.log2(max(2 * size, 1))))
    matrices = replace(slopes, values=slopes.values / 2**halvings).dense()
    result, diagonal = matrices / 6, np.arange(matrices.shape[1])
    for term in (1 / 2, 1):
        result[:, diagonal, diagonal] += term
        result = matrices @ result
    result[:, diagonal, diagonal] += 1
    for _ in range(halvings):
        result = result @ result
    return np.asarray(result)
