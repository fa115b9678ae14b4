"""Keeping some of a network's changes, and undoing the others."""

import numpy as np

from gradnet_core._design.encoding import Encoding
from gradnet_core._design.rules.edge_limits import EdgeLimits
from gradnet_core._design.rules.node_limits import NodeLimits
from gradnet_core._design.scaled import Parametrization
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError
from gradnet_core._graph import Array

_ROUNDING = 1e-12
_SLIGHT = 1e-4


def largest_changes(
    space: DesignSpace, weights: Array, most: int | None, above: float = 0.0
) -> Array:
    """The positions of at most this many candidates, whose changes are the largest and `above`."""
    size = np.abs(space.change(weights))
    order = np.argsort(-size, kind="stable")[:most]
    return np.sort(order[size[order] > above])


def keeping(space: DesignSpace, weights: Array, keep: Array) -> Array:
    """The weights with only these candidates changed, and fitted to the rules again.

    If those cannot meet the node limits, slight changes of others stay, and larger ones raise
    `InputError`.
    """
    kept, change = space.graph.weights.copy(), space.change(weights)
    kept[keep] = weights[keep]
    excess = 0.0
    if len(keep) and space.budget and space.total and not space.rules.smooth_abs:
        excess = space.spent(kept) / space.total - 1
        excess = abs(excess) if space.budget.exact else excess
    if excess <= _ROUNDING and NodeLimits(space).holds(kept, _ROUNDING):
        return kept
    try:
        kind: Parametrization = "smooth" if excess < _SLIGHT else "square"
        kept[keep] = fitted(space.restricted(keep), change[keep], kind)[: len(keep)]
    except InputError:
        if np.abs(weights - kept).max() > _SLIGHT * np.abs(change).max():
            raise
        return fitted(space, change)
    return kept


def snapped(space: DesignSpace, weights: Array, within: float) -> Array:
    """The weights, with each change that is `within` this share of a limit taken all the way.

    A descent nears a limit, but never reaches it. The other changes make up for the difference.
    """
    change = space.change(weights)
    limit = np.where(change > 0, space.upper, space.lower)
    near = (change != 0) & (np.abs(change) >= (1 - within) * np.abs(limit))
    if space.rules.smooth_abs or not (near & (change != limit)).any():
        return weights
    moved = EdgeLimits(space).weights(np.where(near, limit, change))
    try:
        return keeping(space, moved, np.flatnonzero(change))
    except InputError:
        return weights


def fitted(space: DesignSpace, change: Array, kind: Parametrization = "square") -> Array:
    """The weights for these changes, brought within the limits and to the budget.

    Scaling by `smooth` leaves a full edge full, and by `square` keeps the changes' proportions.
    """
    encoding = Encoding(space, kind)
    return encoding.network(encoding.parameters(change)).weights.numpy()
