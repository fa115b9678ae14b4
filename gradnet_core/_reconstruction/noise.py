"""Estimating the noise, by setting what the fit leaves of a record beside what it leaves of noise.

Simulated noise of each kind goes through the same filter and regression as the record. Matching two
sums of squares gives the two variances without bias (Rao's MINQUE), whatever the filter assumed.
"""

from collections.abc import Iterator

import numpy as np

from gradnet_core._graph import Array
from gradnet_core._reconstruction.filters import Filter, Noise, last_seen
from gradnet_core._reconstruction.record import Record

_FLOOR = 1e-6  # of the motion between samples: a record is never taken to be cleaner
_HELD_NUMBERS = 1 << 22
_LAGS = 8


def floors(record: Record) -> Array:
    """The least that the two variances can be."""
    least = max(_FLOOR * record.motion, 1e-13 * np.abs(record.filled).max()) ** 2 or 1e-24
    return np.array([least, 0.01 * least / record.interval])


def first_guess(record: Record, gaps: Array) -> Noise:
    """The noise that the roughness of these gaps shows. What a model still misses is smooth."""
    known = record.compared[1:] & record.compared[:-1]
    bends, counts = np.diff(gaps, axis=0) * known, known.sum(0).clip(min=1)
    # Their variance is 6σ² + 2qh, and the covariance of neighbours is −4σ² − qh.
    squares, products = np.square(bends).sum(0) / counts, (bends[1:] * bends[:-1]).sum(0) / counts
    measured = float(np.clip(-squares.mean() / 2 - products.mean(), 0, squares.mean() / 6))
    driven = max(squares.mean() / 2 - 3 * measured, 0.05 * measured, 0.01 * np.mean(gaps**2))
    shares = squares + np.median(squares) + floors(record)[0]
    levels = np.maximum([measured, driven / record.interval], floors(record))
    return Noise(levels, shares / shares.mean())


def draws(filter: Filter, count: int, shares: Array) -> Iterator[tuple[Array, Array]]:
    """Forcings by noise of level 1 in the measurements and in the dynamics, a few at a time."""
    linear, rng = filter.linear, np.random.default_rng(0)
    size = int(np.clip(_HELD_NUMBERS // (2 * linear.seen.size), 1, count))
    per_time = 1 / np.sqrt(np.where(linear.linked, linear.lengths[:, None], np.inf))
    for done in range(0, count, size):
        shape = (2, *linear.seen.shape, min(size, count - done))
        errors, kicks = (2 * rng.integers(0, 2, shape, np.int8) - 1) * np.sqrt(shares)[:, None]
        if not linear.seen.all():
            errors = errors[last_seen(linear), np.arange(len(shares))]
        measured = filter.carry(np.roll(errors, 1, 0)) - errors * linear.linked[..., None]
        yield measured, filter.pushed(kicks * per_time[..., None])


def evidence(filter: Filter, adjoint: Array, by_rates: Array) -> Array:
    """For each kind of noise, node and case, the sum of squares that speaks for more of it."""
    linear, shares = filter.linear, filter.noise.shares
    measured = np.roll(filter.carry(adjoint, back=True), -1, 0) - adjoint * linear.linked[..., None]
    per_time = 1 / np.where(linear.lengths > 0, linear.lengths, np.inf)
    driven = np.einsum("t,tnk,tnk->nk", per_time, by_rates, by_rates)
    return np.stack([np.einsum("tnk,tnk->nk", measured, measured), driven]) * shares[:, None]


def matching_levels(found: Array, expected: Array, least: Array) -> Array:
    """The levels at which noise gives the evidence `found`: a column of `expected` for each."""
    alone = found / expected.diagonal().clip(min=1e-300)
    coupling = expected / expected.diagonal().clip(min=1e-300)[:, None]
    if np.linalg.det(coupling) < 1e-3:  # the record cannot tell the two kinds apart
        return np.asarray(np.maximum(alone * [0, 1], least))
    levels = np.linalg.solve(coupling, alone)
    return np.asarray(np.maximum(levels if levels.min() > 0 else alone * (levels > 0), least))


def matching_shares(shares: Array, found: Array, expected: Array, counts: Array) -> Array:
    """Each node's share, from its own evidence, drawn to the mean as far as chance explains."""
    if not (found.any() and expected.any()):
        return shares
    known = (expected > 0) & (counts > 0)
    ratios = np.where(known, found / np.where(known, expected, 1), 1).clip(1e-2, None)
    logs, chance = np.log(shares * ratios), 3 / counts.clip(min=1)
    spread = max(logs.var() - chance.mean() * (1 + 2 * np.sqrt(2 / len(logs))), 0)
    shares = np.exp((logs - logs.mean()).clip(-9, 9) * spread / (spread + chance))
    return np.asarray(shares / shares.mean())


def persistence(errors: Array, count: int) -> float:
    """By how much errors that carry over from sample to sample widen a variance, or else 1."""
    total = np.square(errors).sum() or np.inf
    lags = range(1, min(_LAGS + 1, len(errors)))
    factor = 1 + 2 * sum(
        (1 - lag / (_LAGS + 1)) * np.vdot(errors[lag:], errors[:-lag]) / total for lag in lags
    )
    return float(factor) if factor > 1 + max(0.25, 12 / np.sqrt(count)) else 1.0
