"""Choices that a search begins from, as changes per candidate."""

import math
from collections.abc import Callable, Iterator
from itertools import islice, product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order, dijkstra

from gradnet_core._deadline import seconds_left
from gradnet_core._graph import Array
from gradnet_core._search.moves import largest
from gradnet_core._search.selection import Options, Selection

_NEGLIGIBLE = 1e-3  # of the greatest use of an option
_SAMPLES = 3
_SURPLUS = 4  # times as many options as can be taken are offered to a rounding
_STARS, _STAR_EDGES = 40, 1e6  # the most stars, and the most edges visited for them all
_STAR_POWERS = (1.0, 0.01, 0.5, 2.0)
_MILP_OPTIONS, _MILP_NODES, _MILP_SECONDS = 20_000, 2000, 30


def taking(options: Options, order: Array, change: Array | None = None) -> Array:
    """Take these options in turn, each if it fits."""
    selection = Selection(options, np.zeros(options.space.size) if change is None else change)
    sizes = selection.offers().copy()
    for option in order[sizes[order] != 0].tolist():
        if selection.full:
            break
        if selection.untaken[option]:
            selection.set(option, sizes[option])
            if selection.overdrawn:
                selection.set(option, 0.0)
    return selection.change


def by_gradient(
    options: Options,
    change: Array,
    slopes: Callable[[Array], Array],
    gradients: int,
    stopping: Callable[[], bool],
) -> Array:
    """The first-order greedy rule. With too few gradients or too little time, it takes batches."""
    shares = options.shares
    for left in range(gradients, 0, -1):
        selection = Selection(options, change)
        if not (sizes := selection.offers()).any():
            break
        gains = -np.atleast_2d(slopes(change))[0, options.edge] * sizes / shares
        last = stopping()
        count = math.ceil((options.most - np.count_nonzero(change)) / (1 if last else left))
        order = largest(np.where(gains > 0, gains, -np.inf), count)
        change = taking(options, order, change)
        if last or not len(order):
            break
    return change


def roundings(options: Options, relaxed: Array, random: np.random.Generator) -> Iterator[Array]:
    """The options that the relaxation uses most, and samples in proportion to that use.

    The largest alone can all lie in one region. A systematic sample along a depth-first walk of
    the base gives each region its share.
    """
    use = options.taken(relaxed) / options.full
    joined = spanning(options, use)
    yield most_used(options, use, joined)
    yield most_used(options, use * (use > 0.5))
    walk = np.lexsort(np.sort(_walk(options)[options.ends], 0)[::-1])
    for offset in random.random(_SAMPLES):
        drawn = walk[np.diff(np.floor(np.cumsum(use[walk]) + offset), prepend=0) > 0]
        yield most_used(options, use + np.isin(np.arange(len(use)), drawn), joined)
    if (change := nearest(options, use)) is not None:
        yield change


def steepest(options: Options, slopes: Array) -> Array:
    """Take the options that fit, by what these slopes promise for their price."""
    gains = -slopes[options.edge] * options.full / options.shares
    return taking(options, largest(np.where(gains > 0, gains, -np.inf), _SURPLUS * options.most))


def most_used(options: Options, use: Array, change: Array | None = None) -> Array:
    """Take the options that fit, by the share of their full size that the relaxation uses."""
    notable = np.where(use > _NEGLIGIBLE * use.max(), use, -np.inf)
    return taking(options, largest(notable, _SURPLUS * options.most), change)


def spanning(options: Options, priority: Array) -> Array | None:
    """Kruskal's choice of options that join the base's parts, if it has parts and they can."""
    parts = options.space.graph.components()
    if not 0 < parts.max() <= options.most:
        return None
    from scipy.cluster.hierarchy import DisjointSet  # too slow an import for every run

    selection, joined = Selection(options, np.zeros(options.space.size)), DisjointSet(parts)
    sizes, ends = selection.offers().copy(), parts[options.ends]
    useful = np.flatnonzero((ends[0] != ends[1]) & (sizes > 0))
    useful = useful[np.argsort(-priority[useful], kind="stable")]
    for option, (a, b) in zip(useful.tolist(), ends[:, useful].T.tolist(), strict=True):
        if not joined.connected(a, b):
            selection.set(option, sizes[option])
            if selection.overdrawn:
                selection.set(option, 0.0)
            elif joined.merge(a, b) and joined.n_subsets == 1:
                return selection.change
    return None


def trees(options: Options, most: int) -> Iterator[Array]:
    """Ways to join a base in parts: the cheapest, the strongest, and stars around many hubs.

    A star here is the tree of shortest paths to its hub, so that any candidates have one. An
    edge's length is a power of its resistance, and the strongest hubs come first.
    """
    graph, n = options.space.graph, len(options.space.graph.nodes)
    parts = graph.components()
    if not 0 < parts.max() <= options.most:
        return
    sizes = Selection(options, np.zeros(options.space.size)).offers()
    for priority in (-options.shares, sizes):
        if (change := spanning(options, priority)) is not None:
            yield change
    ends = parts[options.ends]
    links = np.flatnonzero((ends[0] != ends[1]) & (sizes > 0))
    links = links[np.argsort(-sizes[links], kind="stable")]
    low, high = np.sort(ends[:, links], 0)
    keys, strongest = np.unique(low * np.int64(n) + high, return_index=True)
    links, low, high = links[strongest], low[strongest], high[strongest]
    count = parts.max() + 1
    strength = np.bincount(low, sizes[links], count) + np.bincount(high, sizes[links], count)
    stars = product(_STAR_POWERS, largest(strength, count).tolist())
    for power, hub in islice(stars, min(most, _STARS, int(_STAR_EDGES / (len(links) + 1)) + 1)):
        lengths = sp.csr_array((sizes[links] ** -power, (low, high)), shape=(count, count))
        parent = dijkstra(lengths, False, hub, return_predecessors=True)[1]
        child = np.flatnonzero(parent >= 0)
        pairs = np.sort([child, parent[child]], 0)
        yield taking(options, links[np.searchsorted(keys, pairs[0] * np.int64(n) + pairs[1])])


def every_choice(options: Options, most: int) -> Array | None:
    """All the whole choices within the count and the budget, as rows, unless they exceed `most`."""
    count = len(options.edge)
    if not options.whole or count > most or count > 256:
        return None
    shares = options.shares * (options.rate is not None)
    same = (options.edge[:, None] == options.edge) * 1.0
    level, last = np.zeros((1, count)), np.array([-1])
    levels = [level]
    for _ in range(options.most):
        fits = (np.arange(count) > last[:, None]) & (level @ same == 0)
        row, last = np.nonzero(fits & ((level @ shares)[:, None] + shares <= 1 + options.slack))
        if sum(map(len, levels)) + len(row) > most:
            return None
        level = level[row]
        level[np.arange(len(row)), last] = 1
        levels.append(level)
    changes = np.zeros((count, options.space.size))
    changes[np.arange(count), options.edge] = options.full
    return np.asarray(np.concatenate(levels) @ changes)


def _walk(options: Options) -> Array:
    """Each node's place in a depth-first walk of the base. Other parts follow in their order."""
    base = options.space.graph.to_scipy()
    base.eliminate_zeros()
    place = np.arange(base.shape[0]) + base.shape[0]
    order = depth_first_order(base, 0, directed=False, return_predecessors=False)
    place[order] = np.arange(len(order))
    return place


def nearest(options: Options, use: Array) -> Array | None:
    """The whole choice that agrees most with the relaxation and meets the nodes' limits, if any."""
    if options.nodes is None:
        return None
    from scipy.optimize import LinearConstraint, milp

    pool = largest(use, _MILP_OPTIONS)
    edge, full, places = options.edge[pool], options.full[pool], np.arange(len(pool))

    def rows(index: Array, values: Array, count: int) -> sp.csr_array:
        return sp.csr_array((values, (index, places)), shape=(count, len(pool)))

    room, unit = options.headroom / options.space.unit, full / options.space.unit
    strengths = sum(rows(ends[edge], unit, len(room)) for ends in options.nodes)
    limits = [
        LinearConstraint(strengths, room if options.exact else -np.inf, room),
        LinearConstraint(rows(edge, np.ones(len(pool)), options.space.size), ub=1),
        LinearConstraint(np.ones(len(pool)), ub=options.most),
        LinearConstraint(options.shares[pool] * (options.rate is not None), ub=1),
    ]
    seconds = float(np.clip(seconds_left() / 3, 0.1, _MILP_SECONDS))
    found = milp(
        _NEGLIGIBLE - use[pool],
        constraints=limits,
        integrality=1,
        bounds=(0, 1),
        options={"node_limit": _MILP_NODES, "mip_rel_gap": 0.05, "time_limit": seconds},
    )
    if found.x is None:
        return None
    return np.bincount(edge, full * found.x.round(), options.space.size)
