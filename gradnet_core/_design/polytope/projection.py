"""The point of a `System` that is nearest to a prior in relative entropy.

A variable's *odds* are x/(1 − x/room), which is x itself without a room. The projection multiplies
each variable's odds by one factor for each of its rows, as Sinkhorn's scaling does. Newton's
method finds the factors' logarithms, always from zero, so that no answer depends on an earlier one.
"""

from dataclasses import dataclass

import numpy as np

from gradnet_core._design.polytope.system import System
from gradnet_core._graph import Array

LOG_RANGE = 60.0  # of a prior's odds
_TOLERANCE = 1e-13  # of the sum of a row's terms
_STALLED = 1000  # times the tolerance, which will do if rows that repeat each other disagree
_MAX_ITERATIONS = 300
_DAMPING = 0.1  # times a row's miss: its multiplier then moves by about 10 at most
_HOPELESS = 1e5  # multipliers grow without limit if the set is empty


@dataclass(frozen=True)
class Point:
    """x for some multipliers, with its `log_odds`, and d, its derivative by the prior's."""

    multipliers: Array
    log_odds: Array
    x: Array
    d: Array
    rates: Array
    miss: Array

    def pull_back(self, system: System, gradient: Array) -> Array:
        """The gradient by the prior's log odds, given the one by x."""
        moved = self.d * gradient
        multipliers = system.solver(self.d, self.rates)(system.times(moved, self.rates @ moved))
        return np.asarray(moved - self.d * system.charges(multipliers, self.rates))


def log_odds(x: Array, room: Array) -> Array:
    """The prior that stands for x itself."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(x) - np.log1p(-np.minimum(x / room, 1))).clip(
            -LOG_RANGE, LOG_RANGE
        )


def project(system: System, prior: Array, iterations: int = _MAX_ITERATIONS) -> Point | None:
    """The projection, or None if none is found. Infinite log odds pin a variable to its limit."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        point = _newton(system.linear(), prior, np.zeros(len(system.targets)), iterations)
        # A curved budget is an inequality, which has a multiplier only if it would be broken.
        if point and system.power > 1 and system.spending(point.x)[0] > system.targets[-1]:
            return _newton(system, prior, point.multipliers, iterations)
        return point


def _newton(system: System, prior: Array, multipliers: Array, iterations: int) -> Point | None:
    point, before = _at(system, prior, multipliers), np.inf
    for _ in range(iterations):
        terms = np.concatenate([system.rows.absolute @ point.x, system.targets[-1:]])
        error = float((np.abs(point.miss) / (terms + 0.1)).max()) / _TOLERANCE
        if error <= 1 or 0.9 * before < error <= _STALLED:
            return point
        if not np.abs(point.multipliers).max() < _HOPELESS:
            break
        step = system.solver(point.d, point.rates, _DAMPING * np.abs(point.miss))(point.miss)
        point, before = _search(system, prior, point, step, error > _STALLED), error
    return None


def _search(system: System, prior: Array, point: Point, step: Array, far: bool) -> Point:
    """A point along the step at which the concave dual is higher. Its slope is miss·step."""
    longest = np.inf
    if system.power > 1 and step[-1] < 0:
        longest = 0.9 * point.multipliers[-1] / -step[-1]
    length, slope = min(1.0, longest), point.miss @ step
    trial = _at(system, prior, point.multipliers + length * step)
    while far and trial.miss @ step > 0.25 * slope > 0 and 2 * length < min(longest, 100):
        further = _at(system, prior, point.multipliers + 2 * length * step)
        if not further.miss @ step >= 0:
            break
        trial, length = further, 2 * length
    if trial.miss @ trial.miss < 0.25 * (point.miss @ point.miss):
        return trial
    reach = np.abs(system.charges(step, point.rates)[point.d > 0]).max(initial=0)
    while not trial.miss @ step >= 0 and length * reach > 1:  # within 1, Newton's model holds
        length /= 2
        trial = _at(system, prior, point.multipliers + length * step)
    return trial


def _at(system: System, prior: Array, multipliers: Array) -> Point:
    price, inverse_room = multipliers[-1], 1 / system.room
    odds = prior - system.rows.transposed @ multipliers[:-1]
    odds = odds - price * system.cost if system.power == 1 else _taxed(system, odds, price)
    x = 1 / (np.exp(-odds) + inverse_room)
    spent, rates, curvature = system.spending(x)
    d = x * np.maximum(1 - x * inverse_room, 0)
    if system.power > 1:
        d = d / (1 + price * curvature * d)
    return Point(multipliers, odds, x, d, rates, system.times(x, spent) - system.targets)


def _taxed(system: System, untaxed: Array, price: float) -> Array:
    """The log odds t with t + price·rates(x(t)) = untaxed, by Newton's method in a bracket."""
    finite, last = np.isfinite(untaxed), np.full(len(untaxed), np.inf)
    odds, low, high = untaxed, np.full(len(untaxed), -np.inf), untaxed
    for _ in range(_MAX_ITERATIONS):
        x = 1 / (np.exp(-odds) + 1 / system.room)
        _, rates, curvature = system.spending(x)
        miss = np.where(finite, odds + price * rates - untaxed, 0)
        step = miss / (1 + price * curvature * x * (1 - x / system.room))
        done = ~(np.abs(step) > 1e-9)
        if done.all():
            return np.asarray(odds - step)
        low = np.where(miss > 0, np.maximum(low, odds - miss), odds)
        high = np.where(miss > 0, odds, high)
        newton = odds - step
        inside = done | ((newton >= low) & (newton <= high) & (np.abs(step) < 0.9 * last))
        moved = np.where(inside, newton, (low + high) / 2)
        odds, last = moved, np.abs(moved - odds)
    return odds
