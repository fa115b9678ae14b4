"""The set of admissible networks."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gradnet_core._design import alignment
from gradnet_core._design.budget import Budget, norm
from gradnet_core._design.geometry import edge_lengths
from gradnet_core._errors import InputError
from gradnet_core._graph import Array, Graph, as_graph
from gradnet_core._validation import Count, Positive, Settings

Changes = Literal["increase", "decrease", "any"]
Signs = Literal["nonnegative", "nonpositive", "any"]


class Rules(Settings):
    """The rules on a network that are plain words and numbers."""

    section = "network"

    changes: Changes = "increase"
    weights: Signs = "nonnegative"
    max_edges: Count | None = None
    smooth_abs: Positive | None = None
    whole: bool = False


class DesignSpace:
    """The networks A = A₀ + Δ that the rules admit.

    A graph is a NetworkX graph, a `Graph`, or a NumPy, SciPy or torch matrix. Graphs are joined
    by node name.

    Args:
        candidates: The edges that may change: a graph, "base", or "complete".
        base: The network that exists. Its edges outside the candidates stay as they are.
        nodes: A count, a list of names, or a graph whose node attributes are wanted.
        budget: A `Budget`, or None for no budget.
        cost: The price of one unit of change: a number, a number per candidate, a matrix, the
            name of an edge attribute, or "distance".
        directed: By default, whether any of the graphs is directed.
        changes: "increase", "decrease" or "any".
        weights: The sign of the final weights: "nonnegative", "nonpositive" or "any".
        max_weight: A cap on the size of each candidate's final weight, given like `cost`.
        max_edges: How many edges may change.
        smooth_abs: Enforce the sign of the weights as the paper does, by x·tanh(x/ε), with this
            ε in units of a typical change. That reflects a weight which crosses zero, so the
            sign of the changes and the budget may then be broken.
        whole: Each candidate is left alone or changed in full: up to `max_weight`, or down to 0.
            A budget is then an upper limit.

    Attributes:
        graph: The base on the network's edges: the `size` candidates that can change, then the
            base edges that cannot. Every `Network` of this space has these edges in this order.
        cost, lower, upper: Per candidate, the price and the limits lower ≤ 0 ≤ upper on Δ.
    """

    def __init__(
        self,
        candidates: Any = "complete",
        *,
        base: Any = None,
        nodes: Any = None,
        budget: Budget | None = None,
        cost: Any = 1.0,
        directed: bool | None = None,
        changes: Changes = "increase",
        weights: Signs = "nonnegative",
        max_weight: Any = None,
        max_edges: int | None = None,
        smooth_abs: float | None = None,
        whole: bool = False,
    ) -> None:
        self.rules = Rules(
            changes=changes,
            weights=weights,
            max_edges=max_edges,
            smooth_abs=smooth_abs,
            whole=whole,
        )
        self.budget = Budget(**budget) if isinstance(budget, dict) else budget
        if not isinstance(self.budget, Budget | None):
            raise InputError(f"needs a Budget, such as Budget(total={budget!r:.20}).", "budget")
        if self.budget and self.rules.whole:
            self.budget = self.budget.model_copy(update={"exact": False})
        only_removal = (changes, weights) in (
            ("decrease", "nonnegative"),
            ("increase", "nonpositive"),
        )
        if only_removal and not smooth_abs:
            if base is None:
                raise InputError(
                    f"`changes: {changes}` with `weights: {weights}` can only weaken edges, and "
                    "there is no base. Give network.base, or change one of the two rules.",
                    "network.changes",
                )
            if isinstance(candidates, str) and candidates == "complete":
                candidates = "base"
        offered, existing = _join(candidates, base, nodes, directed)
        self._check_base_sign(existing)
        self.graph = replace(offered, weights=alignment.weights_on(offered, existing), edge_data={})
        self.size = len(offered.weights)
        self.lower, self.upper = self._limits(offered, existing, max_weight)
        self.cost = _costs(cost, offered, existing)
        others = existing.select_edges(alignment.find_edges(existing, offered) < 0)
        edges = np.hstack([offered.edges, others.edges])
        self.graph = replace(
            self.graph, edges=edges, weights=np.r_[self.graph.weights, others.weights]
        )
        self._keep(np.flatnonzero(self.lower < self.upper))
        self._check_costs()
        if self.rules.whole:
            self._check_whole()

    def __repr__(self) -> str:
        return (
            f"DesignSpace({len(self.graph.nodes)} nodes, {self.size} candidates, "
            f"budget={self.total})"
        )

    @property
    def base(self) -> Array:
        """The base weight of each candidate."""
        return self.graph.weights[: self.size]

    @property
    def total(self) -> float | None:
        """The budget's total, or None."""
        return self.budget.amount(len(self.graph.nodes)) if self.budget else None

    @property
    def price(self) -> Array:
        """Per candidate, the cost over both matrix entries: spending is ‖price ⊙ Δ‖ₚ."""
        return np.asarray(self.cost * self._entries ** (1 / self._norm))

    @property
    def unit(self) -> float:
        """A typical change. Parameters are measured in it, so that the user's units drop out."""
        if self.total is not None:
            return self.total / norm(self.price, self._norm)
        for sizes in (np.abs(self.graph.weights), np.maximum(self.upper, -self.lower)):
            if (usable := np.isfinite(sizes) & (sizes > 0)).any():
                return float(sizes[usable].mean())
        return 1.0

    def change(self, weights: Array) -> Array:
        """Δ per candidate, for these weights on the edges of `graph`."""
        return np.asarray(weights[: self.size] - self.base)

    def spent(self, weights: Array) -> float:
        """‖C ⊙ Δ‖ₚ for these weights on the edges of `graph`."""
        return norm(self.price * self.change(weights), self._norm)

    def admits(self, weights: Array, tolerance: float = 1e-9) -> bool:
        """Whether these weights on the edges of `graph` break no limit. They may underspend."""
        change = self.change(weights)
        slack = tolerance * (self.unit + np.abs(self.base))
        ends = np.abs([change, change - self.lower, change - self.upper])
        return bool(
            (not self.rules.whole or np.all(ends.min(0) <= slack))
            and np.all((change >= self.lower - slack) & (change <= self.upper + slack))
            and np.allclose(weights[self.size :], self.graph.weights[self.size :], tolerance, 0)
            and (self.total is None or self.spent(weights) <= self.total * (1 + tolerance))
            and np.count_nonzero(change) <= (self.rules.max_edges or self.size)
        )

    def weights_of(self, graph: Any, key: str = "train.start") -> Array:
        """Another network's weights on the edges of `graph`, matched by node name."""
        other = alignment.onto(as_graph(graph, self.graph.directed, key), self.graph, key)
        return alignment.weights_on(self.graph, other)

    def restricted(self, keep: Array) -> DesignSpace:
        """The space in which only the candidates at these positions may change."""
        space = copy.copy(self)
        space._keep(keep)
        return space

    def relaxed(self) -> DesignSpace:
        """A space without `whole` and `max_edges`, in which a capped edge pays its share of the K.

        With `whole` it holds every admissible network, so its bounds are valid: of a budget and
        `max_edges` it keeps the one that allows fewer average edges.
        """
        space, most = copy.copy(self), self.rules.max_edges or self.size
        space.rules = self.rules.model_copy(update={"max_edges": None, "whole": False})
        room = np.maximum(self.upper, -self.lower)
        share = 1 / (most * room)
        if self.rules.whole:
            if self.size / most > max(
                1, norm(self.price * room, self._norm) / (self.total or np.inf)
            ):
                space.cost, space.budget = share / self._entries, Budget(total=1, exact=False)
        elif self._norm == 1 and (self.total or share.all()):
            exact = bool(self.budget and self.budget.exact)
            dearer = np.maximum(share, self.price / (self.total or np.inf))
            space.cost, space.budget = dearer / self._entries, Budget(total=1, exact=exact)
        return space

    @property
    def _entries(self) -> int:
        return 1 if self.graph.directed else 2

    @property
    def _norm(self) -> float:
        return self.budget.norm if self.budget else 1.0

    def _keep(self, keep: Array) -> None:
        if not len(keep):
            raise InputError(
                "no edge can change. Add candidates, or loosen `changes`, `weights` or "
                "`max_weight`.",
                "network.candidates",
            )
        stays = self.graph.weights != 0
        stays[keep] = False
        self.graph = self.graph.select_edges(np.r_[keep, np.flatnonzero(stays)])
        self.cost, self.lower, self.upper = self.cost[keep], self.lower[keep], self.upper[keep]
        self.size = len(keep)

    def _check_base_sign(self, base: Graph) -> None:
        sign = {"nonnegative": 1, "nonpositive": -1, "any": 0}[self.rules.weights]
        if len(wrong := np.flatnonzero(sign * base.weights < 0)):
            raise InputError(
                f"edge {base.edge_name(wrong[0])} has weight {base.weights[wrong[0]]:g}, but "
                f"weights must be {self.rules.weights}. Correct it, or set `weights: any`.",
                "network.base",
            )

    def _limits(self, offered: Graph, existing: Graph, max_weight: Any) -> tuple[Array, Array]:
        key = "network.max_weight"
        cap = alignment.edge_values(
            np.inf if max_weight is None else max_weight, offered, existing, key
        )
        if len(wrong := np.flatnonzero(~(cap >= np.abs(self.base)))):
            edge = wrong[0]
            has = "no cap" if np.isnan(cap[edge]) else f"a cap of {cap[edge]:g}"
            raise InputError(
                f"edge {offered.edge_name(edge)} has {has}, and a base weight of "
                f"{self.base[edge]:g}. Give every candidate a cap of at least its base weight.",
                key,
            )
        sign = "any" if self.rules.smooth_abs else self.rules.weights
        lower = (0.0 if sign == "nonnegative" else -cap) - self.base
        upper = (0.0 if sign == "nonpositive" else cap) - self.base
        if self.rules.changes == "increase":
            lower = np.zeros(self.size)
        if self.rules.changes == "decrease":
            upper = np.zeros(self.size)
        return lower, upper

    def _check_whole(self) -> None:
        key = "network.whole"
        if self.rules.smooth_abs:
            raise InputError("`smooth_abs` bends every weight, so none is whole. Drop one.", key)
        if len(wrong := np.flatnonzero(np.isinf(self.upper - self.lower))):
            raise InputError(
                f"edge {self.graph.edge_name(wrong[0])} has no cap, so it has no full size. Give "
                "`max_weight`: the weight of an edge that is built.",
                key,
            )
        rooms = np.array([self.upper, -self.lower])
        cheapest = float((self.price * np.where(rooms > 0, rooms, np.inf)).min())
        if self.total is not None and cheapest > self.total * (1 + 1e-9):
            twice = "" if self.graph.directed else " (an undirected edge counts twice)"
            raise InputError(
                f"the cheapest whole change costs {cheapest:g}{twice}, and the budget is "
                f"{self.total:g}. Raise the budget, or lower `max_weight`.",
                key,
            )

    def _check_costs(self) -> None:
        usable = np.isfinite(self.cost) & ((self.cost > 0) | (self.budget is None))
        if len(wrong := np.flatnonzero(~usable)):
            cost = self.cost[wrong[0]]
            has = "has no cost that is a number" if np.isnan(cost) else f"costs {cost:g}"
            hint = " (are its ends at one place?)" if cost == 0 else ""
            raise InputError(
                f"edge {self.graph.edge_name(wrong[0])} {has}{hint}, one of {len(wrong)} such. "
                "Give every candidate a positive, finite cost, or take these out of the "
                "candidates.",
                "network.cost",
            )


def _join(candidates: Any, base: Any, nodes: Any, directed: bool | None) -> tuple[Graph, Graph]:
    """The candidates and the base, on the same nodes and in the same direction."""
    word = candidates if isinstance(candidates, str) else None
    if word not in (None, "base", "complete") or (word == "base" and base is None):
        raise InputError(
            f"needs a graph, 'complete', or 'base' with a base, but got {word!r}.",
            "network.candidates",
        )
    given = {"network.base": base, "network.candidates": None if word else candidates}
    graphs = {key: as_graph(g, directed, key) for key, g in given.items() if g is not None}
    if directed is None:
        directed = any(graph.directed for graph in graphs.values())
    tables = [] if nodes is None else [alignment.as_node_table(nodes)]
    if not tables and not graphs:
        raise InputError("there are no nodes. Give `base`, `candidates` or `nodes`.", "network")
    table = alignment.merge_nodes([*tables, *graphs.values()])
    graphs = {key: alignment.onto(as_graph(g, directed), table, key) for key, g in graphs.items()}
    existing = graphs.get("network.base", replace(table, directed=directed))
    if word == "complete":
        return alignment.complete(table, directed), existing
    return graphs.get("network.candidates", existing), existing


def _costs(cost: Any, offered: Graph, existing: Graph) -> Array:
    key = "network.cost"
    if isinstance(cost, str):
        if cost == "uniform":
            cost = 1.0
        elif cost == "distance" and cost not in map(str.lower, offered.edge_data):
            return edge_lengths(offered, key)
    return alignment.edge_values(cost, offered, existing, key)
