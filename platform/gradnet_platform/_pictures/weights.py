"""Which edges a picture shows, and the colour of a weight."""

from dataclasses import dataclass

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm

from gradnet_core import Graph
from gradnet_core._internal import Array
from gradnet_platform._pictures.style import GREYS, POSITIVE, SIGNED

_NEGLIGIBLE = 1e-3
_MANY, _OUTLYING = 2000, 2.0
_EVEN = 0.3  # weights whose median is above this share of the largest need no stretching


def notable(graph: Graph) -> Graph:
    """The graph without the edges that an optimiser has all but removed.

    They are measured against a typical strong edge, so that one giant cannot hide the rest.
    """
    sizes = np.abs(graph.weights)
    if not len(sizes):
        return graph
    rank = min(len(graph.nodes), int(np.count_nonzero(sizes))) // 4 + 1
    keep = sizes > _NEGLIGIBLE * np.partition(sizes, -rank)[-rank]
    return graph if keep.all() else graph.select_edges(keep)


@dataclass(frozen=True)
class Scale:
    """Weights up to `largest` in size: blue if positive, orange if negative.

    Shades follow this `power` of the size, since optimal weights often span orders of magnitude.
    Among many edges a few giants are `clipped`, or all the rest would be pale.
    `grey` leaves the colours to the nodes, unless they are needed for signs.
    """

    largest: float
    signed: bool
    power: float
    clipped: bool
    grey: bool

    @classmethod
    def of(cls, *weights: Array, grey: bool = False) -> "Scale":
        """One scale for all these weights."""
        everything = np.concatenate(weights)
        sizes = np.abs(everything[everything != 0]) if everything.any() else np.ones(1)
        largest = float(sizes.max())
        usual = float(np.quantile(sizes, 0.99)) if len(sizes) > _MANY else largest
        clipped = largest > _OUTLYING * usual
        largest = usual if clipped else largest
        power = 1.0 if np.median(sizes) > _EVEN * largest else 0.5
        return cls(largest, bool((everything < 0).any()), power, clipped, grey)

    def share(self, weights: Array) -> Array:
        """Each weight's prominence, from 0 to 1."""
        return np.asarray(np.minimum(np.abs(weights) / self.largest, 1) ** self.power)

    def colours(self) -> ScalarMappable:
        """The map from weights to colours."""
        stretch = (
            lambda weights: np.sign(weights) * np.abs(weights) ** self.power,
            lambda shades: np.sign(shades) * np.abs(shades) ** (1 / self.power),
        )
        norm = FuncNorm(stretch, -self.largest if self.signed else 0.0, self.largest, self.clipped)
        return ScalarMappable(norm, SIGNED if self.signed else GREYS if self.grey else POSITIVE)
