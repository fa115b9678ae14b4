"""Keeping some of a network's changes, and undoing the others."""

import numpy as np

from gradnet_core._design.encoding import Encoding
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array

_ROUNDING = 1e-12


def largest_changes(
    space: DesignSpace, weights: Array, most: int | None, above: float = 0.0
) -> Array:
    """The positions of at most this many candidates, whose changes are the largest and `above`."""
    size = np.abs(space.change(weights))
    order = np.argsort(-size, kind="stable")[:most]
    return np.sort(order[size[order] > above])


def keeping(space: DesignSpace, weights: Array, keep: Array) -> Array:
    """The weights with only these candidates changed, and fitted to the budget again."""
    kept = space.graph.weights.copy()
    kept[keep] = weights[keep]
    if not len(keep) or not space.budget or not space.total or space.rules.smooth_abs:
        return kept
    excess = space.spent(kept) / space.total - 1
    if (abs(excess) if space.budget.exact else excess) > _ROUNDING:
        kept[keep] = fitted(space.restricted(keep), space.change(weights)[keep])[: len(keep)]
    return kept


def fitted(space: DesignSpace, change: Array) -> Array:
    """The weights for these changes, brought within the edges' limits and to the budget."""
    encoding = Encoding(space, "square")
    return encoding.network(encoding.parameters(change)).weights.numpy()
