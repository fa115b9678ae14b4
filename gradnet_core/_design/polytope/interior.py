"""The most of a linear function over a `System`, by Mehrotra's interior-point method.

A bound needs only multipliers, and is valid for any. So this may stop early, or fail, at no risk.
It starts afresh each time, so that a resumed run finds the same bounds.
"""

import numpy as np

from gradnet_core._design.polytope.system import System
from gradnet_core._graph import Array

_COLD_ITERATIONS, _WARM_ITERATIONS = 60, 4
_GAP = 1e-8
_SHARE_OF_GAIN = 0.3
_LEVEL = 5.0  # the first duals, beside what the first multipliers leave unexplained
_TO_BOUNDARY = 0.995


def multipliers_at_best(system: System, slopes: Array, near: Array | None = None) -> Array:
    """The rows' multipliers at the most of slopes·x.

    From a point `near` that keeps the rows, it takes a few steps: the error is then of the size
    of what can be gained on that point, and vanishes with it.
    """
    scale = float(np.abs(slopes).mean()) or 1.0
    slopes, n = slopes / scale, len(slopes)
    capped = np.flatnonzero(np.isfinite(system.room))
    x, multipliers, level = _cold(system) if near is None else _warm(system, slopes, near)
    # `gaps` are the distances from 0 and then from the finite rooms. `duals` are their multipliers.
    gaps = np.concatenate([x, system.room[capped] - x[capped]])
    net = slopes - system.charges(multipliers, system.spending(x)[1])
    duals = np.concatenate([-net, net[capped]]).clip(min=0) + level / np.maximum(gaps, 1)
    unmet = level * len(gaps)  # about what the equations still miss, in units of the value

    def fold(values: Array, sign: float) -> Array:
        folded = values[:n].copy()
        folded[capped] += sign * values[n:]
        return folded

    with np.errstate(all="ignore"):
        for _ in range(_COLD_ITERATIONS if near is None else _WARM_ITERATIONS):
            x, gap = gaps[:n], float(gaps @ duals)
            value = float(slopes @ x)
            enough = _GAP * (abs(value) + 1)
            if near is not None and unmet < level * len(gaps) / 2:
                enough = max(enough, _SHARE_OF_GAIN * (value - float(slopes @ near)))
            if max(gap, unmet) < enough:
                break
            spent, rates, curvature = system.spending(x)
            short = system.targets - system.times(x, spent)
            net = slopes - system.charges(multipliers, rates)
            ratio = duals / gaps
            d = 1 / (fold(ratio, 1) + duals[n - 1] * curvature)
            solve, aim = system.solver(d, rates), np.zeros(len(gaps))
            for correcting in (False, True):
                push = d * (net + fold(aim, -1)) if correcting else d * net
                by_multipliers = solve(system.times(push, rates @ push) - short)
                by_x = push - d * system.charges(by_multipliers, rates)
                by_gaps = np.concatenate([by_x, -by_x[capped]])
                by_duals = aim - duals - ratio * by_gaps
                primal, dual = _longest(gaps, by_gaps), _longest(duals, by_duals)
                if not correcting:
                    left = (gaps + primal * by_gaps) @ (duals + dual * by_duals) / gap
                    aim = (left**3 * gap / len(gaps) - by_gaps * by_duals) / gaps
            if system.power > 1:
                primal = dual = min(primal, dual)
            if not np.isfinite(primal + dual + by_multipliers.sum()):
                break
            gaps, duals = gaps + primal * by_gaps, duals + dual * by_duals
            multipliers, unmet = (
                multipliers + dual * by_multipliers,
                unmet * (1 - min(primal, dual)),
            )
    return multipliers * scale


def explaining(system: System, slopes: Array, x: Array) -> Array:
    """The multipliers that best explain the slopes of the variables that are off their limits."""
    d, rates = x * (1 - x / system.room) + _GAP, system.spending(x)[1]
    return system.solver(d, rates)(system.times(d * slopes, float(d * rates @ slopes)))


def _cold(system: System) -> tuple[Array, Array, float]:
    """A first x, multipliers, and the size of the duals. A loose cap has a large slack."""
    rows = system.rows
    share = np.abs(system.targets[:-1]) / np.diff(rows.matrix.indptr).clip(min=1)
    x = np.where(system.cost > 0, 1, np.abs(rows.transposed @ share))
    return np.minimum(x.clip(min=1), system.room / 2), np.zeros(len(system.targets)), 1.0


def _warm(system: System, slopes: Array, near: Array) -> tuple[Array, Array, float]:
    """The same, beside a point that keeps the rows."""
    near, rates = np.minimum(near, system.room), system.spending(near)[1]
    multipliers = explaining(system, slopes, near)
    net = slopes - system.charges(multipliers, rates)
    free = np.minimum(np.where(net > 0, system.room - near, near), 1)
    level = _LEVEL * float(np.abs(net) @ free) / len(net) + _GAP
    margin = np.minimum(system.room / 2, 0.5) * level / (np.abs(net) + level)
    return near.clip(margin, system.room - margin), multipliers, level


def _longest(values: Array, step: Array) -> float:
    return float(_TO_BOUNDARY / np.maximum(-(step / values).min(), _TO_BOUNDARY))
