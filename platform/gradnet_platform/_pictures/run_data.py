"""Everything that the pictures of one run are drawn from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gradnet_core import DesignSpace, Graph, Objective
from gradnet_core._internal import Array, weights_on
from gradnet_platform._pictures.layout import positions

Curve = Mapping[str, Sequence[float]]

_SPARSE_EDGES_PER_NODE, _SPARSE_SHARE = 10, 0.25


@dataclass(frozen=True)
class RunData:
    """The arguments of `draw_pictures`, and what several pictures derive from them."""

    space: DesignSpace
    objective: Objective
    network: Graph
    curves: Sequence[Curve]
    snapshots: Sequence[tuple[int, Array]]
    bound: float | None
    value: float | None
    reference: Graph | None

    @property
    def title(self) -> str:
        """The objective's name, in words."""
        words = self.objective.name.replace("_", " ").strip()[:36]
        return words[:1].upper() + words[1:]

    @cached_property
    def weights(self) -> Array:
        """The final weights on the edges of the design space."""
        graph = self.space.graph
        same = np.array_equal(graph.edges, self.network.edges)
        return self.network.weights if same else weights_on(graph, self.network)

    @cached_property
    def base(self) -> Graph:
        """The network before the run."""
        return self.graph(self.space.graph.weights)

    @cached_property
    def outline(self) -> Graph | None:
        """All the edges that there may be, if they are few enough to give the picture a shape."""
        graph, n = self.space.graph, len(self.network.nodes)
        if len(graph.weights) > n * min(_SPARSE_EDGES_PER_NODE, _SPARSE_SHARE * n):
            return None
        return replace(graph, weights=np.ones(len(graph.weights)))

    @cached_property
    def points(self) -> Array:
        """Where the nodes stand, in every picture. A connected base gives the familiar shape."""
        if len(self.base.weights) and not self.base.components().any():
            return positions(self.base)
        if self.outline:
            return positions(self.outline)
        return positions(self.graph(np.abs(self.weights) + np.abs(self.space.graph.weights)))

    def graph(self, weights: Array) -> Graph:
        """The network of these weights on the design space's edges, without its zeros."""
        weights = np.asarray(weights, float)
        return replace(self.space.graph, weights=weights).select_edges(weights != 0)

    def caption(self, step: int | None) -> str:
        """A step and the objective there. None is the result."""
        if step is None:
            return "result" if self.value is None else f"result: {self.value:.6g}"
        values = (
            dict(zip(*(self.curves[0][key] for key in ("step", "value")), strict=True))
            if self.curves
            else {}
        )
        return f"step {step:,}" + ("" if values.get(step) is None else f": {values[step]:.6g}")
