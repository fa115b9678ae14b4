"""A design space with node limits, written as a `System` in nonnegative parts."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from gradnet_core._design.polytope import feasibility, interior, projection
from gradnet_core._design.polytope.projection import Point
from gradnet_core._design.polytope.system import Rows, System
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array

if TYPE_CHECKING:
    from gradnet_core._design.space import DesignSpace

_NOTHING = 1e-20  # of a typical change: what the least prior leaves of a part


class Parts:
    """Rises, falls, the nodes' slacks and the budget's slack, in this order.

    Args:
        space: Gives the lower limits, the unit and the budget. For p < 1 the ℓ₁ budget stands in.
        upper: The upper limits, infinite where the nodes' rows imply them.
        reach: The change on which each candidate alone would spend the whole budget.
        nodes, incidence, headroom: The nodes whose limits bind, their candidates, and the most by
            which those may change in sum, or `exact`ly that.

    Attributes:
        edges, signs: The candidate and the direction of each part that is not a slack.
    """

    def __init__(
        self,
        space: DesignSpace,
        upper: Array,
        reach: Array,
        nodes: Array,
        incidence: sp.csr_array,
        headroom: Array,
        exact: bool,
    ) -> None:
        self.nodes, self.headroom, self.unit, self._size = nodes, headroom, space.unit, space.size
        rising, falling = np.flatnonzero(upper > 0), np.flatnonzero(space.lower < 0)
        self.edges = np.r_[rising, falling]
        self.signs = np.r_[np.ones(len(rising)), -np.ones(len(falling))]
        self._upper, self._own_upper, self._total = upper, space.upper, space.total or 0.0
        p, reach = space._norm, reach[self.edges] / self.unit
        has_row = space.budget is not None and np.isfinite(p)
        self._node_slacks = 0 if exact else len(nodes)
        self._budget_slacks = int(has_row and not (space.budget and space.budget.exact))
        self._power = max(p, 1.0) if has_row else 1.0
        # The max norm is a box. A loose box keeps another norm's powers from overflowing.
        self._box = reach * 2 ** (1 / p) if p > 1 else np.full(len(reach), np.inf)
        columns = [
            incidence.tocsc()[:, self.edges] @ sp.diags_array(self.signs),
            sp.eye_array(len(nodes), self._node_slacks),
            sp.csc_array((len(nodes), self._budget_slacks)),
        ]
        total = float(space.size) if has_row else 0.0  # so that a typical cost is 1
        cost = total ** (1 / self._power) / reach
        self.system = System(
            Rows(sp.csc_array(sp.hstack(columns))),
            np.r_[headroom / self.unit, total],
            self._rooms(space.lower, upper),
            np.r_[cost, np.zeros(self._node_slacks), np.ones(self._budget_slacks)],
            self._power,
        )
        self._last: tuple[Array, Point] | None = None

    @cached_property
    def pins(self) -> Array | None:
        """Log odds that hold parts where the limits leave them no choice. None if there is no x."""
        return feasibility.pinned(self.system)

    def project(self, prior: Array) -> Point:
        """The parts nearest to these log odds that keep every limit."""
        if (last := self._last) and np.array_equal(last[0], prior):
            return last[1]
        limit = projection.LOG_RANGE
        point = projection.project(self.system, prior.clip(-limit, limit) + self.pins)
        if point is None:
            raise DivergenceError(
                "the parameters are too extreme to scale to the node limits. Lower train.lr."
            )
        self._last = prior.copy(), point
        return point

    def prior(self, x: Array) -> Array:
        """Log odds whose projection is x, if x keeps the limits."""
        return projection.log_odds(x, self.system.room)

    def split(self, change: Array, margin: float = 0.0) -> Array:
        """The parts of these changes, each a `margin` from its limits. They may break the rows."""
        system, count = self.system, len(self.edges)
        x = np.zeros(len(system.room))
        x[:count] = self.signs * change[self.edges] / self.unit
        x[:count] = self.inside(x, margin)[:count]
        spare = system.targets - system.times(x, system.spending(x)[0])
        # A start that overfills a row must still be able to leave it.
        spare = np.maximum(spare, np.minimum(-spare, 1) * bool(margin))
        x[count:] = np.r_[spare[: self._node_slacks], spare[-1:][: self._budget_slacks]]
        return self.inside(x, margin)

    def inside(self, x: Array, margin: float) -> Array:
        """The parts, moved a `margin` from zero and from their rooms."""
        room = self.system.room
        return np.asarray(x.clip(margin * np.minimum(room, 1), room * (1 - margin)))

    def change(self, x: Array) -> Array:
        """Δ for these parts."""
        sizes = x[: len(self.edges)]
        signed = np.where(sizes > _NOTHING, self.signs * sizes, 0)
        return self.unit * np.bincount(self.edges, signed, self._size)

    def slopes(self, by_change: Array) -> Array:
        """The slope by each part, from the slope by each change."""
        slacks = np.zeros(self._node_slacks + self._budget_slacks)
        return np.concatenate([self.signs * by_change[self.edges], slacks])

    def prices(self, slopes: Array, lower: Array, upper: Array, near: Array | None) -> Array:
        """The multipliers of `nodes` at the most of slopes·Δ, within these limits on the edges."""
        room = self._rooms(lower, np.where(upper < self._own_upper, upper, self._upper))
        start = None if near is None else self.split(near)
        system = replace(self.system, room=room.clip(min=1e-9))
        return interior.multipliers_at_best(system, self.slopes(slopes), start)[:-1]

    def break_even(self, slopes: Array, change: Array) -> Array:
        """Per candidate, what the multipliers that fit these slopes charge for a rise."""
        system, x = self.system, self.split(change)
        multipliers = interior.explaining(system, self.slopes(slopes), x)
        charges = system.charges(multipliers, system.spending(x)[1])[: len(self.edges)]
        rates = np.zeros(self._size)
        rates[self.edges[self.signs < 0]] = -charges[self.signs < 0]
        rates[self.edges[self.signs > 0]] = charges[self.signs > 0]
        return rates

    def misses(self) -> Array:
        """By how much each of `nodes` misses its limit where the sum is least, with no budget."""
        room = self.system.room.copy()
        room[np.flatnonzero(room[: len(self._box)] >= self._box)] = np.inf
        return self.unit * feasibility.misses(replace(self.system, room=room))

    def spending_range(self) -> tuple[float, float]:
        """The least and the most of an ℓ₁ budget that the limits allow."""
        system = self.system
        cost = system.cost * (np.arange(len(system.cost)) < len(self.edges))
        return feasibility.extent(system, cost * self._total / system.targets[-1])

    def _rooms(self, lower: Array, upper: Array) -> Array:
        own = np.where(self.signs > 0, upper[self.edges], -lower[self.edges]) / self.unit
        slacks = np.full(self._node_slacks + self._budget_slacks, np.inf)
        return np.asarray(np.r_[np.minimum(own, self._box), slacks])
