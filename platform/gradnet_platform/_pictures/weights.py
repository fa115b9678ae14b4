"""Which edges a picture shows, and the colour of a weight."""

from dataclasses import dataclass

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm

from gradnet_core._graph import Array, Graph
from gradnet_platform._pictures.style import POSITIVE, SIGNED

_NEGLIGIBLE = 1e-3


def notable(graph: Graph) -> Graph:
    """The graph without the edges that an optimiser has all but removed.

    They are measured against a typical strong edge, so that one giant cannot hide the rest.
    """
    sizes = np.abs(graph.weights)
    if not len(sizes):
        return graph
    rank = min(len(graph.nodes), np.count_nonzero(sizes)) // 4 + 1
    keep = sizes > _NEGLIGIBLE * np.partition(sizes, -rank)[-rank]
    return graph if keep.all() else graph.select_edges(keep)


@dataclass(frozen=True)
class Scale:
    """Weights up to `largest` in size: blue if positive, orange if negative.

    Shades follow the square root, since optimal weights often span several orders of magnitude.
    """

    largest: float
    signed: bool

    @classmethod
    def of(cls, *weights: Array) -> "Scale":
        """One scale for all these weights."""
        largest = max(float(np.abs(part).max(initial=0)) for part in weights)
        return cls(largest or 1.0, any((part < 0).any() for part in weights))

    def share(self, weights: Array) -> Array:
        """Each weight's prominence, from 0 to 1."""
        return np.asarray(np.sqrt(np.abs(weights) / self.largest))

    def colours(self) -> ScalarMappable:
        """The map from weights to colours."""
        root = (lambda w: np.sign(w) * np.sqrt(np.abs(w)), lambda r: r * np.abs(r))
        norm = FuncNorm(root, -self.largest if self.signed else 0.0, self.largest)
        return ScalarMappable(norm, SIGNED if self.signed else POSITIVE)
