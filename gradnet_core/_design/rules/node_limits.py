"""Limits on each node's strength: `max_strength`, or `strength` exactly.

Strengths are linear in the weights, so with the budget they make one `System` of equations in
*parts* x ≥ 0, measured in the space's unit: the rises of the edges that can rise, the falls of
those that can fall, a slack for each capped node, and one for a budget that need not be spent.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from gradnet_core._design.rules.spending import Spending
from gradnet_core._errors import DivergenceError, InputError, listing, note
from gradnet_core._graph import Array, Graph, as_floats, attribute

if TYPE_CHECKING:
    from gradnet_core._design.polytope.parts import Parts
    from gradnet_core._design.space import DesignSpace

_REMEMBERED = 3
_ROUNDING = 1e-12
_TOLERANCE = 1e-10  # by which a base may miss its limits


@dataclass(frozen=True)
class Strengths:
    """One limit for each node, which is infinite for none. `memo` holds the last few `Parts`."""

    limit: Array
    exact: bool
    memo: list[tuple[tuple[Any, ...], Parts]] = field(default_factory=list, init=False)

    @property
    def key(self) -> str:
        return "network.strength" if self.exact else "network.max_strength"


def read_strengths(graph: Graph, at_most: Any, exactly: Any) -> Strengths | None:
    """The limits, from a number, an attribute's name, a mapping by node name, or a sequence."""
    if at_most is None and exactly is None:
        return None
    if at_most is not None and exactly is not None:
        raise InputError("fixes what `max_strength` caps. Give one of them.", "network.strength")
    values = exactly if at_most is None else at_most
    key = Strengths(np.empty(0), at_most is None).key
    if isinstance(values, bool):
        raise InputError(f"needs a number or a node attribute, not {str(values).lower()}.", key)
    if isinstance(values, str):
        values = attribute(graph.node_data, values, "node", key)
    elif isinstance(values, Mapping):
        by_name = {str(name): value for name, value in values.items()}
        values = [by_name.get(str(node)) for node in graph.nodes]
    numbers = as_floats(values)
    numbers = numbers if numbers.ndim else np.full(len(graph.nodes), numbers)
    free = np.isposinf(numbers) & (exactly is None)
    limit = np.where(free, np.inf, graph.node_values(np.where(free, 0, numbers), key))
    return Strengths(limit, at_most is None)


@dataclass(frozen=True)
class NodeLimits:
    """The node limits of a space, which may have none."""

    space: DesignSpace

    @property
    def limits(self) -> Strengths:
        assert self.space._strengths is not None
        return self.space._strengths

    @property
    def bind(self) -> bool:
        """Whether some network would break them that the edges' own limits allow."""
        return self.space._strengths is not None and bool(self._binding.any())

    @cached_property
    def headroom(self) -> Array:
        """For each node, its limit less its strength in the base."""
        return np.asarray(self.limits.limit - self.strength(self.space.graph.weights))

    def strength(self, weights: Array) -> Array:
        """Each node's sum of these numbers on the first edges of `graph`."""
        ends = self._ends[:, : len(weights)]
        return np.bincount(ends.ravel(), np.tile(weights, len(ends)), len(self.space.graph.nodes))

    def holds(self, weights: Array, tolerance: float) -> bool:
        if self.space._strengths is None:
            return True
        over = self.strength(weights) - self.limits.limit
        slack = tolerance * (self.space.unit + self.strength(np.abs(weights)))
        return bool(np.all((np.abs(over) if self.limits.exact else over) <= slack))

    def fit(self) -> Parts:
        """The parts, whose projection is the map. `InputError` if no network keeps the limits."""
        if (parts := self._parts()).pins is None:
            self._check_each_node()
            raise self._contradiction()
        return parts

    def nearest(self, change: Array) -> Array:
        """Changes that keep the limits and the budget, near these. Zeros stay, where they can."""
        parts = self.fit()
        try:
            return parts.change(parts.project(parts.prior(parts.split(change))).x)
        except DivergenceError:
            raise self._contradiction() from None

    def best(self, slopes: Array, near: Array | None = None) -> tuple[float, Array]:
        """Prices on the nodes, as the headroom's worth and a charge on each candidate's slope.

        No admissible change gains more than that worth plus its gain at the charged slopes.
        """
        parts = self._parts(narrowed=True)
        prices = parts.prices(slopes, self.space.lower, self.space.upper, near)
        by_node = np.zeros(len(self.space.graph.nodes))
        by_node[parts.nodes] = prices if self.limits.exact else prices.clip(min=0)
        limit, headroom = self.limits.limit[parts.nodes], parts.headroom
        rounding = _ROUNDING * np.abs(prices) @ (np.abs(limit) + np.abs(headroom))
        charges = by_node[self._ends[:, : self.space.size]].sum(0)
        return float(by_node[parts.nodes] @ headroom + rounding), charges

    def break_even(self, slopes: Array, change: Array) -> Array:
        """The slope at which each candidate would just pay for its budget and its ends' headroom.

        The prices are fitted to the slopes of the edges that this change leaves off their limits.
        """
        return self._parts(narrowed=True).break_even(slopes, change)

    def typical_change(self) -> float:
        """About how far an edge can move before its ends stop it."""
        space = self.space
        if space._strengths is None:
            return np.inf
        falls = self.strength(np.where(space.lower < 0, np.abs(space.base), 0))
        shares = (np.abs(self.headroom) + falls) / self.strength(np.ones(space.size)).clip(min=1)
        shares = shares[self._binding & (shares > _TOLERANCE * np.abs(self.limits.limit))]
        return float(np.median(shares)) if len(shares) else np.inf

    def ceilings(self) -> Array:
        """The most that each candidate can rise, with the others at its ends at their lowest."""
        space = self.space
        bottomless = np.isinf(space.lower)
        lower = np.where(bottomless, 0, space.lower)
        ends = self._ends[:, : space.size]
        spare = (self.headroom - self.strength(lower))[ends] + lower
        spare[spare < _ROUNDING * np.abs(self.limits.limit[ends])] = 0
        others = self.strength(1.0 * bottomless)[ends] - bottomless
        return np.asarray(np.where(others > 0, np.inf, spare).min(0))

    def tighten(self) -> None:
        """Refuse what one node alone shows to be impossible, and give the edges their ceilings."""
        space = self.space
        if space._strengths is None:
            return
        if space.rules.smooth_abs:
            raise InputError("`smooth_abs` bends the weights past it. Drop one.", self.limits.key)
        self._check_each_node()
        if not space.rules.whole:
            space.upper = np.minimum(space.upper, self.ceilings())

    def check(self) -> None:
        """Refuse limits that contradict the other rules."""
        space, budget = self.space, self.space.budget
        if not self.bind:
            return
        if budget and budget.exact and not Spending(space).linear:
            note(
                f"With {self.limits.key}, a budget is spent exactly only if its norm is 1 and no "
                "edge may both rise and fall. This one is an upper limit, as with `exact: false`."
            )
            space._allow_underspending()
        if space._norm < 1 and not self.holds(space.graph.weights, _TOLERANCE):
            raise InputError(
                f"a norm below 1 needs a base that already keeps {self.limits.key}. Use a norm of "
                "1 or more.",
                "budget.norm",
            )
        self.fit()
        if space.rules.max_edges and not NodeLimits(space.relaxed()).feasible:
            raise InputError(
                f"{space.rules.max_edges} edge(s) are too few to bring every node within "
                f"{self.limits.key}. Allow more.",
                "network.max_edges",
            )

    @property
    def feasible(self) -> bool:
        """Whether some network keeps the limits with the budget."""
        return not self.bind or self._parts().pins is not None

    @property
    def _ends(self) -> Array:
        """The nodes whose strength each edge counts for: a directed edge's is its target."""
        graph = self.space.graph
        return graph.edges[1:] if graph.directed else graph.edges

    @cached_property
    def _binding(self) -> Array:
        slack = _TOLERANCE * np.abs(np.nan_to_num(self.limits.limit, posinf=0))
        reached = self.strength(self.space.upper) >= self.headroom - slack
        return np.asarray(self.limits.exact | (reached & np.isfinite(self.limits.limit)))

    def _parts(self, narrowed: bool = False) -> Parts:
        """They are kept for copies of the space too, even `narrowed` ones with less room."""
        from gradnet_core._design.polytope.parts import Parts  # SciPy's solvers load slowly

        space, memo = self.space, self.limits.memo
        key = (space.graph, space.cost, space.budget, space.lower, space.upper)
        for known, parts in memo:
            if all(map(operator.is_, known, key[:3] if narrowed else key)):
                return parts
        nodes, ends = np.flatnonzero(self._binding), self._ends[:, : space.size]
        entries = (ends.ravel(), np.tile(np.arange(space.size), len(ends)))
        shape = (len(space.graph.nodes), space.size)
        incidence = sp.csr_array((np.ones(ends.size), entries), shape=shape)[nodes]
        # A room that the nodes' own rows imply would only repeat them.
        implied = (space.upper > 0) & (space.upper >= self.ceilings() * (1 - _ROUNDING))
        upper = np.where(implied, np.inf, space.upper)
        rows = (nodes, incidence, self.headroom[nodes], self.limits.exact)
        parts = Parts(space, upper, Spending(space).reach, *rows)
        memo[_REMEMBERED - 1 :] = [(key, parts)]
        return parts

    def _check_each_node(self) -> None:
        space, limit = self.space, self.limits.limit
        base = self.strength(space.graph.weights)
        slack = _TOLERANCE * self.strength(np.abs(space.graph.weights))
        least, most = base + self.strength(space.lower), base + self.strength(space.upper)
        short = self.limits.exact & (most + slack + _TOLERANCE * np.abs(limit) < limit)
        for wrong, reach, word, fix in (
            (least > limit + slack, least, "at least", "Raise its limit, or let its edges fall"),
            (short, most, "at most", "Lower its limit, or give it candidates that can rise"),
        ):
            if len(found := np.flatnonzero(wrong)):
                node = found[0]
                such = f" (one of {len(found)} such nodes)" if len(found) > 1 else ""
                raise InputError(
                    f"node {str(space.graph.nodes[node])!r} has a limit of {limit[node]:g}, but "
                    f"its strength is {base[node]:g} in the base, and {word} {reach[node]:g} after "
                    f"any change{such}. {fix} (`changes`, `max_weight`).",
                    self.limits.key,
                )

    def _contradiction(self) -> InputError:
        space, parts = self.space, self._parts()
        misses = parts.misses()
        if len(wrong := parts.nodes[misses > _TOLERANCE * space.unit]):
            names = listing(space.graph.nodes[node] for node in wrong.tolist())
            return InputError(
                f"no network on these candidates gives every node such a strength: the nearest "
                f"misses by {misses.sum():g} in all, at node(s) {names}. Add candidates, or loosen "
                "the limits.",
                self.limits.key,
            )
        if space.budget is None or space.total is None:
            return InputError("the limits leave too little room. Loosen them.", self.limits.key)
        if space.budget.norm == 1:
            least, most = parts.spending_range()
            if space.total > most and space.budget.exact:
                return InputError(
                    f"exactly {space.total:g} is to be spent, but {self.limits.key} lets at most "
                    f"{most:g} be. Set `exact: false`, lower the budget, or raise the limits.",
                    "budget",
                )
        needed = f", which takes {least:g}" if space.budget.norm == 1 else ""
        return InputError(
            f"{space.total:g} is too little to meet {self.limits.key}{needed}. Raise the budget, "
            "or loosen the limits.",
            "budget",
        )
