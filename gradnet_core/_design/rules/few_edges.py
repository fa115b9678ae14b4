"""The rules that count: `max_edges` and `whole`.

No differentiable map keeps them. A descent runs on their relaxation, and a search does the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gradnet_core._design.budget import Budget, norm
from gradnet_core._design.rules.edge_limits import EdgeLimits
from gradnet_core._errors import InputError
from gradnet_core._graph import Array

if TYPE_CHECKING:
    from gradnet_core._design.space import DesignSpace


@dataclass(frozen=True)
class FewEdges:
    """At most `most` candidates change, and with `whole` each of them in full."""

    space: DesignSpace

    @property
    def most(self) -> int:
        """How many candidates may change."""
        return min(self.space.rules.max_edges or self.space.size, self.space.size)

    def holds(self, weights: Array, tolerance: float) -> bool:
        space, change = self.space, self.space.change(weights)
        if space.rules.whole:
            off = np.abs([change, change - space.lower, change - space.upper]).min(0)
            if not np.all(off <= EdgeLimits(space).slack(tolerance)):
                return False
        return bool(np.count_nonzero(change) <= self.most)

    def best(self, profit: Array) -> Array:
        """A mask of the candidates to change, given what each would gain."""
        chosen = profit > 0
        if self.most < len(profit):
            chosen[np.argpartition(profit, -self.most)[: -self.most]] = False
        return chosen

    def as_budget(self) -> tuple[Array, Budget | None]:
        """The relaxation's costs and budget, in which a capped edge pays its share of the K."""
        space = self.space
        room, total = np.maximum(space.upper, -space.lower), space.total or np.inf
        share = 1 / ((space.rules.max_edges or space.size) * room)
        if space.rules.whole or space._strengths is not None:  # no admissible network is lost
            fills = norm(space.price * room, space._norm) / total if space.budget else 0
            free = not (space.budget and space.budget.exact)
            if free and share.all() and space.size / self.most > max(1, fills):
                return share / space._entries, Budget(total=1, exact=False)
        elif space._norm == 1 and (space.total or share.all()):
            exact = bool(space.budget and space.budget.exact)
            dearer = np.maximum(share, space.price / total)
            return dearer / space._entries, Budget(total=1, exact=exact)
        return space.cost, space.budget

    def check(self) -> None:
        """Refuse `whole` where no edge has a full size, or none can be afforded."""
        space, key = self.space, "network.whole"
        if not space.rules.whole:
            return
        if space.rules.smooth_abs:
            raise InputError("`smooth_abs` bends every weight, so none is whole. Drop one.", key)
        if len(wrong := np.flatnonzero(np.isinf(space.upper - space.lower))):
            raise InputError(
                f"edge {space.graph.edge_name(wrong[0])} has no cap, so it has no full size. Give "
                "`max_weight`: the weight of an edge that is built.",
                key,
            )
        if space.total is None:
            return
        rooms = np.array([space.upper, -space.lower])
        cheapest = float((space.price * np.where(rooms > 0, rooms, np.inf)).min())
        if cheapest > space.total * (1 + 1e-9):
            twice = "" if space.graph.directed else " (an undirected edge counts twice)"
            raise InputError(
                f"the cheapest whole change costs {cheapest:g}{twice}, and the budget is "
                f"{space.total:g}. Raise the budget, or lower `max_weight`.",
                key,
            )
