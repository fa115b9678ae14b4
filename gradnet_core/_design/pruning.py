"""Keeping some of a network's changes, and undoing the others."""

import numpy as np

from gradnet_core._design.encoding import Encoding
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array


def largest_changes(
    space: DesignSpace, weights: Array, most: int | None, above: float = 0.0
) -> Array:
    """The positions of at most this many candidates, whose changes are the largest and `above`."""
    size = np.abs(space.change(weights))
    order = np.argsort(-size, kind="stable")[:most]
    return np.sort(order[size[order] > above])


def keeping(space: DesignSpace, weights: Array, keep: Array) -> Array:
    """The weights with only these candidates changed. An exact budget goes to them."""
    kept = space.graph.weights.copy()
    kept[keep] = weights[keep]
    if len(keep) and space.budget and space.budget.exact and not space.rules.smooth_abs:
        encoding = Encoding(space.restricted(keep), "square")
        refitted = encoding.network(encoding.parameters(space.change(weights)[keep]))
        kept[keep] = refitted.weights[: len(keep)].numpy()
    return kept
