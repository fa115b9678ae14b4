"""The most that a linear function can gain over a design space: the heart of every bound."""

import numpy as np

from gradnet_core._design.budget import norm
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array

ROUNDING = 1e-11  # the share of a bound that is given up, so that rounding cannot make it false
_BISECTIONS = 60


def weight_signs(space: DesignSpace) -> tuple[int, ...]:
    """The signs that the weights of admissible networks take: (1,), (-1,) or (1, -1)."""
    if space.rules.weights != "any":
        return (1,) if space.rules.weights == "nonnegative" else (-1,)
    reached = np.r_[space.graph.weights, space.base + space.lower, space.base + space.upper]
    return tuple(sign for sign in (1, -1) if (sign * reached > 0).any())


def best_gain(space: DesignSpace, slopes: Array) -> float:
    """A number that slopes·Δ cannot exceed for any admissible change Δ. It may be infinite.

    It is the exact maximum wherever the space is convex. `max_edges`, an exact budget that is not
    linear, and p < 1 are relaxed, so the number stays valid.
    """
    if space.rules.smooth_abs:
        return np.inf
    most = min(space.rules.max_edges or space.size, space.size)
    rising = (space.lower == 0) | ((space.upper > 0) & (slopes > 0))
    gain, room = np.where(rising, slopes, -slopes), np.where(rising, space.upper, -space.lower)
    if space.budget is None or space.total is None:
        return _top_sum(gain[gain > 0] * room[gain > 0], most)

    # In shares of the budget, z = price·|Δ|/total: maximise rate·z with ‖z‖ₚ ≤ 1 and z ≤ cap.
    p, worth = space.budget.norm, space.total / space.price
    rate, cap = gain * worth, np.minimum(room / worth, 1.0)
    one_way = not ((space.lower < 0) & (space.upper > 0)).any()
    if p == 1 and space.budget.exact and one_way and most == space.size:
        return _knapsack(rate, cap)  # all must be spent, even at a loss
    rate = rate.clip(min=0)
    if np.isinf(p) or not rate.any():
        return _top_sum(rate * cap, most)
    if p <= 1 and most == space.size:
        return _knapsack(rate, cap)
    if p > 1 and cap.min() == 1:
        return norm(np.sort(rate)[-most:], p / (p - 1))
    return _dual(rate, cap, max(p, 1.0), most)


def _top_sum(values: Array, most: int) -> float:
    return float((values if most >= len(values) else np.partition(values, -most)[-most:]).sum())


def _knapsack(rate: Array, cap: Array) -> float:
    """Fill the best rates first."""
    if cap[best := np.argmax(rate)] == 1:
        return float(rate[best])
    order = np.argsort(-rate)
    return float(rate[order] @ np.diff(np.cumsum(cap[order]).clip(max=1), prepend=0))


def _dual(rate: Array, cap: Array, p: float, most: int) -> float:
    """The least Lagrangian bound over the budget's multiplier. Each multiplier's is valid."""
    low, high = 0.0, norm(rate, p / (p - 1) if p > 1 else np.inf)
    least = _top_sum(rate * cap, most)
    for _ in range(_BISECTIONS):
        multiplier = (low + high) / 2
        with np.errstate(over="ignore"):
            wanted = (rate / (p * multiplier)) ** (1 / (p - 1)) if p > 1 else rate > multiplier
        share = np.minimum(wanted, cap)
        profit = rate * share - multiplier * share**p
        chosen = np.argpartition(profit, -most)[-most:]
        least = min(least, multiplier + float(profit[chosen].sum()))
        low, high = (multiplier, high) if (share[chosen] ** p).sum() > 1 else (low, multiplier)
    return least
