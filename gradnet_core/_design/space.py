"""The set of admissible networks."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gradnet_core._design import alignment
from gradnet_core._design.budget import Budget, norm
from gradnet_core._design.geometry import edge_lengths
from gradnet_core._design.rules.edge_limits import EdgeLimits, check_signs, limits_on_changes
from gradnet_core._design.rules.few_edges import FewEdges
from gradnet_core._design.rules.node_limits import NodeLimits, read_strengths
from gradnet_core._design.rules.spending import Spending
from gradnet_core._errors import InputError
from gradnet_core._graph import Array, Graph, as_graph
from gradnet_core._validation import Count, Positive, Settings

if TYPE_CHECKING:
    import torch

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

    A graph is a NetworkX graph, a `Graph`, a NumPy, SciPy or torch matrix, or a pandas matrix or
    edge list. Graphs are joined by node name.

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
        max_strength: A cap on each node's `Network.strength()`, base included: a number, the name
            of a node attribute, a mapping by node name, or a number per node.
        strength: Each node's strength exactly, given like `max_strength`.

    Attributes:
        graph: The base on the network's edges: the `size` candidates that can change, then the
            base edges that cannot. Every `Network` of this space has these edges in this order.
        cost, lower, upper: Per candidate, the price and the limits lower ≤ 0 ≤ upper on Δ.
    """

    _variables: Mapping[str, Any] = MappingProxyType({})  # node variables, which a solve may add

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
        max_strength: Any = None,
        strength: Any = None,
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
        check_signs(self.rules, existing)
        self.graph = replace(offered, weights=alignment.weights_on(offered, existing), edge_data={})
        self.size = len(offered.weights)
        cap = np.inf if max_weight is None else max_weight
        self._cap = alignment.edge_values(cap, offered, existing, "network.max_weight")
        self.lower, self.upper = limits_on_changes(self.rules, self.graph, self._cap)
        self.cost = _costs(cost, offered, existing)
        others = existing.select_edges(alignment.find_edges(existing, offered) < 0)
        edges = np.hstack([offered.edges, others.edges])
        self.graph = replace(
            self.graph, edges=edges, weights=np.r_[self.graph.weights, others.weights]
        )
        self._strengths = read_strengths(self.graph, max_strength, strength)
        if self.rules.whole:
            self._allow_underspending()
        NodeLimits(self).tighten()
        self._keep(np.flatnonzero(self.lower < self.upper))
        for rule in (Spending(self), FewEdges(self), NodeLimits(self)):
            rule.check()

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
        most = NodeLimits(self).typical_change()
        if self.total is not None:
            return min(most, self.total / norm(self.price, self._norm))
        for sizes in (np.abs(self.graph.weights), np.maximum(self.upper, -self.lower)):
            if (usable := np.isfinite(sizes) & (sizes > 0)).any():
                return min(most, float(sizes[usable].mean()))
        return most if most < np.inf else 1.0

    def change(self, weights: Array) -> Array:
        """Δ per candidate, for these weights on the edges of `graph`."""
        return np.asarray(weights[: self.size] - self.base)

    def spent(self, weights: Array) -> float:
        """‖C ⊙ Δ‖ₚ for these weights on the edges of `graph`."""
        return norm(self.price * self.change(weights), self._norm)

    def admits(self, weights: Array, tolerance: float = 1e-9) -> bool:
        """Whether these weights on the edges of `graph` break no limit. They may underspend."""
        rules = (EdgeLimits(self), Spending(self), FewEdges(self), NodeLimits(self))
        return all(rule.holds(weights, tolerance) for rule in rules)

    def weights_of(self, graph: Any, key: str = "train.start") -> Array:
        """Another network's weights on the edges of `graph`, matched by node name."""
        other = alignment.onto(as_graph(graph, self.graph.directed, key), self.graph, key)
        return alignment.weights_on(self.graph, other)

    def restricted(self, keep: Array) -> DesignSpace:
        """The space in which only the candidates at these positions may change.

        An exact budget that they cannot spend within the node limits becomes an upper limit.
        """
        space = copy.copy(self)
        space._keep(keep)
        if space.budget and space.budget.exact and not NodeLimits(space).feasible:
            space._allow_underspending()
        return space

    def relaxed(self) -> DesignSpace:
        """A space without `whole` and `max_edges`, in which a capped edge pays its share of the K.

        With `whole` or node limits it holds every admissible network, so its bounds are valid: of
        a budget and `max_edges` it keeps the one that allows fewer average edges.
        """
        space = copy.copy(self)
        space.rules = self.rules.model_copy(update={"max_edges": None, "whole": False})
        space.cost, space.budget = FewEdges(self).as_budget()
        return space

    def module(self, start: Any = None) -> torch.nn.Module:
        """A module whose call returns an admissible `Network`, for a training loop of your own.

        It begins beside the network `start`, or at changes drawn from torch's generator. It is in
        float64 on the CPU until it is moved, as by `.float()` or `.to(device)`.
        """
        from gradnet_core._design.module import NetworkModule

        return NetworkModule(self, start)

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
                f"`max_weight`{f', or {self._strengths.key}' if self._strengths else ''}.",
                "network.candidates",
            )
        stays = self.graph.weights != 0
        stays[keep] = False
        self.graph = self.graph.select_edges(np.r_[keep, np.flatnonzero(stays)])
        self.cost, self.lower, self.upper = self.cost[keep], self.lower[keep], self.upper[keep]
        self._cap, self.size = self._cap[keep], len(keep)
        self._strengths = self._strengths and replace(self._strengths)  # with an empty memo

    def _allow_underspending(self) -> None:
        self.budget = self.budget and self.budget.model_copy(update={"exact": False})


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
