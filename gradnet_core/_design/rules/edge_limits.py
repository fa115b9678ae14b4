"""The signs of changes and weights (the paper's steps 2 and 6), and the cap on a weight.

Together they are the limits lower ≤ 0 ≤ upper on each change: its *room* to either side.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gradnet_core._errors import InputError, note
from gradnet_core._graph import Array, Graph

if TYPE_CHECKING:
    from torch import Tensor

    from gradnet_core._design.space import DesignSpace, Rules

_AT_LIMIT = 1e-12  # the share of a room that a root finder may leave of an edge that is full


@dataclass(frozen=True)
class EdgeLimits:
    """lower ≤ Δ ≤ upper on the candidates, and no change elsewhere."""

    space: DesignSpace

    @property
    def two_way(self) -> Array:
        """Which candidates may go both up and down."""
        return np.asarray((self.space.lower < 0) & (self.space.upper > 0))

    def weights(self, change: Array) -> Array:
        """The weights on the edges of `graph` for these changes: exactly 0 or the cap if full."""
        space = self.space
        cap, base = space._cap, space.base
        full = [change >= space.upper * (1 - _AT_LIMIT), change <= space.lower * (1 - _AT_LIMIT)]
        change = np.select(full, [space.upper, space.lower], change)
        capped = [change == cap - base, change == -cap - base]
        weights = np.select(capped, [cap, 0.0 - cap], base + change)
        return np.asarray(np.r_[weights, space.graph.weights[space.size :]])

    def slack(self, tolerance: float) -> Array:
        """By how much each change may miss a limit."""
        return np.asarray(tolerance * (self.space.unit + np.abs(self.space.base)))

    def holds(self, weights: Array, tolerance: float) -> bool:
        space, slack = self.space, self.slack(tolerance)
        change = space.change(weights)
        return bool(
            np.all((change >= space.lower - slack) & (change <= space.upper + slack))
            and np.allclose(weights[space.size :], space.graph.weights[space.size :], tolerance, 0)
        )

    def ends(self, eps: float) -> Array:
        """For `fit`, four rows: the changes that count as full, down and up, and their weights."""
        space = self.space
        limits = np.array([space.lower, space.upper])
        weights = [self.weights(limit)[: space.size] for limit in limits]
        return np.vstack([limits * (1 - max(_AT_LIMIT, 2 * eps)), *weights])

    @staticmethod
    def fit(weights: Tensor, change: Tensor, ends: Tensor) -> Tensor:
        """The weights, with each full edge exactly at its limit, so that a removed edge is 0."""
        down, up, lowest, highest = ends
        weights = lowest.where(change <= down, highest.where(change >= up, weights))
        return weights.clamp(lowest, highest)

    def best(self, slopes: Array) -> tuple[Array, Array]:
        """For each candidate, the sign of the change that gains most, and the room that way."""
        space = self.space
        rising = (space.lower == 0) | ((space.upper > 0) & (slopes > 0))
        return np.where(rising, 1.0, -1.0), np.where(rising, space.upper, -space.lower)


def limits_on_changes(rules: Rules, candidates: Graph, cap: Array) -> tuple[Array, Array]:
    """`lower` and `upper`, for candidates that have their base weights."""
    base = candidates.weights
    if len(wrong := np.flatnonzero(~(cap >= np.abs(base)))):
        edge = wrong[0]
        has = "no cap" if np.isnan(cap[edge]) else f"a cap of {cap[edge]:g}"
        raise InputError(
            f"edge {candidates.edge_name(edge)} has {has}, and a base weight of "
            f"{base[edge]:g}. Give every candidate a cap of at least its base weight.",
            "network.max_weight",
        )
    sign = "any" if rules.smooth_abs else rules.weights
    lower = (0.0 if sign == "nonnegative" else -cap) - base
    upper = (0.0 if sign == "nonpositive" else cap) - base
    return (
        np.zeros(len(base)) if rules.changes == "increase" else lower,
        np.zeros(len(base)) if rules.changes == "decrease" else upper,
    )


def check_signs(rules: Rules, base: Graph) -> None:
    """Refuse a base of the wrong sign, and tell of a freedom that cannot be used."""
    sign = {"nonnegative": 1, "nonpositive": -1, "any": 0}[rules.weights]
    if len(wrong := np.flatnonzero(sign * base.weights < 0)):
        raise InputError(
            f"edge {base.edge_name(wrong[0])} has weight {base.weights[wrong[0]]:g}, but "
            f"weights must be {rules.weights}. Correct it, or set `weights: any`.",
            "network.base",
        )
    if (rules.weights, rules.changes) == ("any", "increase") and not (base.weights < 0).any():
        note(
            "`weights: any` has no effect: with `changes: increase`, no weight can become "
            "negative. Set `changes: any` to allow that."
        )
