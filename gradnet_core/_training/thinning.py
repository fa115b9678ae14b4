"""From a relaxed network to one that changes few edges."""

import numpy as np

from gradnet_core._design.pruning import keeping, largest_changes
from gradnet_core._design.rules.node_limits import NodeLimits
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError
from gradnet_core._graph import Array
from gradnet_core._objective import Objective
from gradnet_core._search import starts
from gradnet_core._search.selection import Options

_NEGLIGIBLE = 1e-3  # of the largest change: a pass drops all such at once
_FEASIBILITY_TESTS = 200


def rounded(options: Options, objective: Objective, weights: Array) -> Array:
    """An admissible network near these weights, if one is readily found. Nothing is evaluated."""
    space = options.space
    change = space.change(weights)
    if not options.whole:
        keep = np.flatnonzero(change)
        if len(keep) > options.most:
            keep = _largest(space, objective, weights, options.most)
        try:
            return keeping(space, weights, keep)
        except InputError:
            return weights
    use = options.taken(change) / options.full
    change = starts.most_used(options, use)
    if space.graph.components().any() and _refuses(objective, space, np.flatnonzero(change)):
        change = starts.most_used(options, use, starts.spanning(options, use))
    if not options.admits(change) and (nearest := starts.nearest(options, use)) is not None:
        change = nearest
    return options.exact_weights(change)


def survivors(options: Options, objective: Objective, weights: Array, before: int) -> Array:
    """The candidates that the next pass keeps of `before`: all but a third of the surplus."""
    size = np.abs(options.space.change(weights))
    notable = int(np.count_nonzero(size > _NEGLIGIBLE * size.max()))
    count = max(options.most, min(notable, options.most + (before - options.most) * 2 // 3))
    return _largest(options.space, objective, weights, count)


def _largest(space: DesignSpace, objective: Objective, weights: Array, count: int) -> Array:
    """The largest changes, after those that the objective or the nodes' limits cannot spare."""
    keep = largest_changes(space, weights, count)
    order = np.argsort(-np.abs(space.change(weights)), kind="stable")
    if _refuses(objective, space, keep):
        from scipy.cluster.hierarchy import DisjointSet

        parts = space.graph.components()
        joined = DisjointSet(range(parts.max() + 1))
        pairs = parts[space.graph.edges[:, order]].T.tolist()
        links = np.array([joined.merge(*ends) for ends in pairs])
        order = np.r_[order[links], order[~links]]
        keep = np.sort(order[:count])
    if not len(keep) or _can_meet_node_limits(space, keep):
        return keep
    keep = order[space.change(weights)[order] != 0]
    for edge in keep[::-1][:_FEASIBILITY_TESTS]:
        if len(keep) > count and _can_meet_node_limits(space, keep[keep != edge]):
            keep = keep[keep != edge]
    return np.sort(keep)


def _refuses(objective: Objective, space: DesignSpace, keep: Array) -> bool:
    """Whether the objective needs more than these candidates, as to connect the network."""
    try:
        objective.check(space.restricted(keep))
    except InputError:
        return True
    return False


def _can_meet_node_limits(space: DesignSpace, keep: Array) -> bool:
    return not NodeLimits(space).bind or NodeLimits(space.restricted(keep)).feasible
