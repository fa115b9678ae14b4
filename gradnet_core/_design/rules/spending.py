"""The budget, the paper's step 4: ‖C ⊙ Δ‖ₚ is its total, or at most that."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from gradnet_core._design.budget import norm
from gradnet_core._design.rules.edge_limits import EdgeLimits
from gradnet_core._design.rules.few_edges import FewEdges
from gradnet_core._errors import InputError
from gradnet_core._graph import Array

if TYPE_CHECKING:
    from torch import Tensor

    from gradnet_core._design.space import DesignSpace

_LOG_RANGE = 40.0  # γ stays within e^±40, which float32 can multiply by
_LOG_RANGE_AT_MOST = 7.0  # a budget that need not be spent is not chased to where gradients vanish
_MAX_ITERATIONS = 100
_BISECTIONS = 60


@dataclass(frozen=True)
class Spending:
    """The budget of a space, which may have none."""

    space: DesignSpace

    @property
    def linear(self) -> bool:
        """Whether spending is linear in the changes: the ℓ₁ norm, and no edge goes both ways."""
        return self.space._norm == 1 and not EdgeLimits(self.space).two_way.any()

    @property
    def reach(self) -> Array:
        """The change on which each candidate alone would spend the whole budget."""
        space = self.space
        return np.full(space.size, np.inf) if space.total is None else space.total / space.price

    def holds(self, weights: Array, tolerance: float) -> bool:
        total = self.space.total
        return total is None or self.space.spent(weights) <= total * (1 + tolerance)

    def fit(self, like: Tensor, smooth: bool) -> Scaling | None:
        """The map on sizes in the space's unit, or None if the edges' limits keep the budget."""
        space = self.space
        if space.budget is None or space.total is None:
            return None
        capacity = norm(space.price * np.maximum(space.upper, -space.lower), space.budget.norm)
        if not space.budget.exact and capacity <= space.total:
            return None
        price = like.new_tensor(space.price * space.unit / space.total)
        return Scaling(price, space.budget.norm, space.budget.exact, smooth)

    def best(self, gain: Array, room: Array) -> float:
        """A bound on gain·size, for sizes within these rooms."""
        space, few = self.space, FewEdges(self.space)
        if space.budget is None:
            profit = gain * np.where(gain > 0, room, 0.0)
            return float(profit[few.best(profit)].sum())

        # In shares of the budget, z = size/reach: maximise rate·z with ‖z‖ₚ ≤ 1 and z ≤ cap.
        p, reach, everyone = space.budget.norm, self.reach, few.most == space.size
        rate, cap = gain * reach, np.minimum(room / reach, 1.0)
        if not (space.budget.exact and everyone and self.linear):  # else all is spent, at any loss
            cap = np.where(rate > 0, cap, 0.0)
        if np.isinf(p) or not cap.any():
            share = cap * few.best(rate * cap)
        elif everyone:
            share = _knapsack(rate, cap) if p <= 1 else _water_level(rate, cap, p)
        elif p > 1 and cap[cap > 0].min() == 1:
            share = _water_level(rate, cap * few.best(rate), p)
        else:
            return _dual(rate.clip(min=0), cap, max(p, 1.0), few)
        return float(rate @ share)

    def check(self) -> None:
        """Refuse costs that are missing, or that would make a change free."""
        space = self.space
        usable = np.isfinite(space.cost) & ((space.cost > 0) | (space.budget is None))
        if len(wrong := np.flatnonzero(~usable)):
            cost = space.cost[wrong[0]]
            has = "has no cost that is a number" if np.isnan(cost) else f"costs {cost:g}"
            hint = " (are its ends at one place?)" if cost == 0 else ""
            raise InputError(
                f"edge {space.graph.edge_name(wrong[0])} {has}{hint}, one of {len(wrong)} such. "
                "Give every candidate a positive, finite cost, or take these out of the "
                "candidates.",
                "network.cost",
            )


@dataclass(frozen=True)
class Scaling:
    """Finds the γ at which ‖price ⊙ scaled(γ, size)‖ₚ is the share of the budget to spend.

    Prices are relative to the budget, so spending all of it is 1. Without rooms, scaled is γ·size.
    With them it is min(γ·size, room), or, if `smooth`, the map that multiplies the odds
    size : (room − size) by γ. What a full edge cannot take goes to the others.
    """

    price: Any  # a tensor, or its NumPy view while γ is sought on a CPU
    p: float
    exact: bool
    smooth: bool

    def fit(self, size: Tensor, room: Tensor | None) -> Tensor:
        """The sizes, scaled to the budget."""
        return self._spend(size, room, self._share(size, room))

    def drifted(self, size: Tensor, room: Tensor, most: float) -> bool:
        """Whether a γ meets the budget for one network's sizes, and |log γ| is more than `most`."""
        share, ends = self._share(size, room), size.new_tensor([[-most], [most]])
        least, greatest = self._spending(self._scaled(ends, size, room)) - share
        return not least <= 0 <= greatest and bool(self._solve(size, room, share)[2])

    def unfit(self, size: Tensor, room: Tensor | None) -> Tensor:
        """Sizes that `fit` takes to these, if they are within the budget."""
        if self.exact:
            return self.fit(size, room)
        share = self._spending(size).clamp(max=1)
        raw = share / (1 + (1 - share.square()).sqrt()) if self.smooth else share
        return self._spend(size, room, raw)

    def _share(self, size: Tensor, room: Tensor | None) -> Tensor:
        """How much of the budget to spend."""
        if self.exact:
            return size.new_ones(())
        raw: Tensor = self._spending(size if room is None else size.minimum(room))
        # 2ρ/(1 + ρ²) peaks at the whole budget where min(ρ, 1) turns flat, and has a way back.
        return 2 * raw / (1 + raw.square()) if self.smooth else raw.clamp(max=1)

    def _spending(self, size: Any) -> Any:
        if self.p == 1:
            return (size @ self.price)[..., None]
        costs = size * self.price
        largest = _library(size).amax(costs, axis=-1, keepdims=True)
        if math.isinf(self.p):
            return largest
        largest = largest.clip(min=float(_precision(size).tiny))
        if isinstance(size, np.ndarray):
            return largest * np.linalg.norm(costs / largest, self.p, -1, keepdims=True)
        return largest.detach() * (costs / largest.detach()).norm(self.p, -1, keepdim=True)

    def _spend(self, size: Tensor, room: Tensor | None, share: Tensor) -> Tensor:
        tiny = float(_precision(size).tiny) ** 0.5
        if room is None:
            gamma: Tensor = share / self._spending(size).clamp(min=tiny)
            return size * gamma
        share = share.clamp(min=tiny)
        log_gamma, slope, solved = self._solve(size.detach(), room, share.detach())
        # One Newton step from the root, less its value, has the root's implicit gradient.
        miss = (
            self._spending(self._scaled(log_gamma, size, room)).clamp(min=tiny).log() - share.log()
        )
        step = ((miss - miss.detach()) / slope).where(solved, 0.0)
        scaled = self._scaled(log_gamma - step, size, room)
        excess = miss.detach().clamp(min=0)
        fitted: Tensor = scaled * (-excess).exp().where(~solved, 1.0)
        return fitted

    def _scaled(self, log_gamma: Any, size: Any, room: Any) -> Any:
        xp = _library(size)
        gamma = xp.exp(log_gamma)
        if not self.smooth:
            return xp.minimum(gamma * size, room)
        full = size / room
        return gamma * size / (1 - full + gamma * full)

    def _solve(self, size: Tensor, room: Tensor, share: Tensor) -> tuple[Tensor, ...]:
        """log γ, the slope of log spending there, and whether it meets the budget."""
        if not size.is_cpu:
            return self._newton(size, room, share)
        # NumPy spends a quarter of torch's time on each of these many small operations.
        arrays = (values.detach().numpy() for values in (size, room, share))
        with np.errstate(all="ignore"):
            log_gamma, slope, solved = replace(self, price=self.price.numpy())._newton(*arrays)
        return size.new_tensor(log_gamma), size.new_tensor(slope), size.new_tensor(solved).bool()

    def _newton(self, size: Any, room: Any, share: Any) -> tuple[Any, Any, Any]:
        """Newton's method on log spending against log γ, kept inside a shrinking bracket."""
        xp, eps = _library(size), float(_precision(size).eps)
        log_gamma = xp.zeros_like(size[..., :1])
        ceiling = _LOG_RANGE if self.exact else _LOG_RANGE_AT_MOST
        low, high = log_gamma - _LOG_RANGE, log_gamma + math.inf
        for _ in range(_MAX_ITERATIONS):
            miss, slope = self._miss(log_gamma, size, room, share)
            done = (abs(miss) <= 8 * eps) | (high - low <= 4 * eps * (1 + abs(log_gamma)))
            done |= (log_gamma >= ceiling) & (miss < 0)  # the rooms cannot take the share
            if done.all():
                break
            low, high = xp.where(miss < 0, log_gamma, low), xp.where(miss < 0, high, log_gamma)
            newton = log_gamma - miss / slope
            better = xp.where((newton > low) & (newton < high), newton, (low + high) / 2)
            log_gamma = xp.where(done, log_gamma, better.clip(max=ceiling))
        solved = (abs(miss) <= 1000 * eps) & (slope > eps)
        return log_gamma, slope.clip(min=eps), solved

    def _miss(self, log_gamma: Any, size: Any, room: Any, share: Any) -> tuple[Any, Any]:
        """log(spending / share), and its derivative by log γ."""
        xp, scaled = _library(size), self._scaled(log_gamma, size, room)
        spending = self._spending(scaled)
        part = scaled * self.price / spending.clip(min=float(_precision(size).tiny))
        part = xp.floor(part) if math.isinf(self.p) else part**self.p
        free = 1 - scaled / room if self.smooth else scaled < room
        slope = (part * free).sum(-1) / part.sum(-1).clip(min=0.5)
        return xp.log(spending / share), slope[..., None]


def _library(values: Any) -> Any:
    """NumPy or torch, whichever these values belong to."""
    return np if isinstance(values, np.ndarray) else import_module("torch")


def _precision(like: Any) -> np.finfo[np.floating]:
    return np.finfo(f"f{like.itemsize}")


def _knapsack(rate: Array, cap: Array) -> Array:
    """Fill the best rates first."""
    share = np.zeros(len(rate))
    if cap[best := np.argmax(rate)] == 1:
        share[best] = 1
    else:
        order = np.argsort(-rate)
        share[order] = np.diff(np.cumsum(cap[order]).clip(max=1), prepend=0)
    return share


def _water_level(rate: Array, cap: Array, p: float) -> Array:
    """min(cap, t·rate^(1/(p − 1))) at the t that spends all. In logarithms, for p near 1."""
    if (cap**p).sum() <= 1:
        return cap
    share, used = np.zeros(len(rate)), np.flatnonzero(cap)
    log_wish, log_cap = np.log(rate[used] / rate[used].max()) / (p - 1), np.log(cap[used])
    order = np.argsort(log_cap - log_wish)  # in which they fill up
    left = 1 - np.r_[0, np.cumsum(np.exp(p * log_cap[order]))[:-1]]
    rest = np.logaddexp.accumulate(p * log_wish[order][::-1])[::-1]
    log_level = (np.log(left[left > 0]) - rest[left > 0]).max() / p
    share[used] = np.exp(np.minimum(log_level + log_wish, log_cap))
    return share


def _dual(rate: Array, cap: Array, p: float, few: FewEdges) -> float:
    """The least Lagrangian bound over the budget's multiplier. Each multiplier's is valid."""
    low, high = 0.0, norm(rate, p / (p - 1) if p > 1 else np.inf)
    least = float(rate @ (cap * few.best(rate * cap)))
    for _ in range(_BISECTIONS):
        multiplier = (low + high) / 2
        with np.errstate(over="ignore"):
            wanted = (rate / (p * multiplier)) ** (1 / (p - 1)) if p > 1 else rate > multiplier
        share = np.minimum(wanted, cap)
        profit = rate * share - multiplier * share**p
        chosen = few.best(profit)
        least = min(least, multiplier + float(profit[chosen].sum()))
        low, high = (multiplier, high) if (share[chosen] ** p).sum() > 1 else (low, multiplier)
    return least
