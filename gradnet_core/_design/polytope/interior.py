"""The most of a linear function over a `System`, by Mehrotra's interior-point method.

A bound needs only multipliers, and is valid for any. So this may stop early, or fail, at no risk.
It starts afresh each time, so that a resumed run finds the same bounds.
"""

import numpy as np

from gradnet_core._design.polytope.system import System
from gradnet_core._graph import Array

_MAX_ITERATIONS = 50
_GAP = 1e-8
_SHARE_OF_GAIN = 0.1
_TO_BOUNDARY = 0.995


def multipliers_at_best(system: System, slopes: Array, known: float | None = None) -> Array:
    """The rows' multipliers at the most of slopes·x. A `known` value of it allows an early stop."""
    scale = float(np.abs(slopes).mean()) or 1.0
    slopes, n = slopes / scale, len(slopes)
    capped = np.flatnonzero(np.isfinite(system.room))
    # `gaps` are the distances from 0 and then from the finite rooms. `duals` are their multipliers.
    x = np.minimum(np.maximum(1.0, _slack_sizes(system)), system.room / 2)
    gaps = np.concatenate([x, system.room[capped] - x[capped]])
    duals = (1 + np.concatenate([np.abs(slopes), np.abs(slopes[capped])])) / np.maximum(gaps, 1)
    multipliers, unmet = np.zeros(len(system.targets)), 1.0

    def fold(values: Array, sign: float) -> Array:
        folded = values[:n].copy()
        folded[capped] += sign * values[n:]
        return folded

    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            x, gap = gaps[:n], float(gaps @ duals)
            value = float(slopes @ x)
            enough = _GAP * (abs(value) + 1)
            if known is not None:
                enough = max(enough, _SHARE_OF_GAIN * (value - known / scale))
            if gap < enough and unmet * len(gaps) < enough:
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


def _slack_sizes(system: System) -> Array:
    """For each variable, about its share of its rows' targets: a loose cap has a large slack."""
    rows = system.rows
    share = np.abs(system.targets[:-1]) / np.diff(rows.matrix.indptr)
    return np.asarray(np.where(system.cost > 0, 1, np.abs(rows.transposed @ share)))


def _longest(values: Array, step: Array) -> float:
    return float(_TO_BOUNDARY / np.maximum(-(step / values).min(), _TO_BOUNDARY))
