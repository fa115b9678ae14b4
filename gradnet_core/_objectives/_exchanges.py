"""Finishing a bottleneck network: keep the links that carry its widest paths, then trade them.

Descent cannot move spending from one link to another, because the network is worse all the way
between the two. An exchange makes that move at once, and stays only if the objective rises.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numba
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from gradnet_core._deadline import out_of_time
from gradnet_core._design.budget import norm
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array

Worth = Callable[[Array, Array], tuple[float, ...]]
"""(positions of a tree's edges, their weights) → the true objective, then any tie-breakers."""

_TRIALS, _TRIALS_PER_LINK = 2000, 2  # only uneven caps and `max_edges` have many trials refused
_MOST_LINKS_TRIED = 2e8  # each trial values the whole tree, so this bounds the time on a huge one
_ROUNDING = 1e-12
_BISECTIONS = 100


@dataclass(frozen=True)
class Tree:
    """Links whose weights follow `shape`, as far as the base, the caps and the budget allow."""

    links: Array
    shape: Array
    level: float
    weights: Array
    worth: tuple[float, ...]


class Exchanges:
    """Improves a spanning forest of a design space. Every link stays at or above its base."""

    def __init__(self, space: DesignSpace, worth: Worth) -> None:
        self._space, self._worth = space, worth
        fixed = (0, len(space.graph.weights) - space.size)
        self._base = space.graph.weights
        self._room, self._price = np.pad(space.upper, fixed), np.pad(space.price, fixed)
        self._norm = space.budget.norm if space.budget else 1.0
        self._most = space.rules.max_edges or space.size

    def improve(self, links: Array, shape: Array) -> Tree:
        """Offer each candidate in turn, while exchanges are accepted and there is time."""
        tree = self._build(links, shape)
        trials = min(_TRIALS + _TRIALS_PER_LINK * len(links), _MOST_LINKS_TRIED // len(links))
        settled = None
        while tree is not settled:
            settled = tree
            offers = self._offers(tree)
            while len(offers):
                offers, places = self._next_offer(tree, offers)
                for other in self._swapped(tree, offers[:1], places):
                    if (trials := trials - 1) < 0 or out_of_time():
                        return tree
                    if better(other.worth, tree.worth):
                        tree = other
                        break
                offers = offers[1:]
        return tree

    def weights(self, tree: Tree, before: Array) -> Array:
        """The whole network. What a capped tree leaves of an exact budget goes where it was."""
        space, weights = self._space, self._base.copy()
        weights[tree.links] = tree.weights
        if space.budget and space.total and space.budget.exact:
            spare = (before > self._base) & (weights == self._base)
            kept = np.flatnonzero(spare)
            allowed = self._most - np.count_nonzero(weights != self._base)
            kept = kept[np.argsort(-before[kept])[: max(allowed, 0)]]
            if len(kept) and space.spent(weights) < space.total * (1 - 1e-9):
                links = np.r_[tree.links, kept]
                low = weights[links] - self._base[links]
                high = np.r_[low[: len(tree.links)], self._room[kept]]
                slope = np.r_[np.zeros(len(tree.links)), before[kept] - self._base[kept]]
                level = self._level(links, slope, -low, high)
                weights[kept] += np.minimum(level * slope, high)[len(tree.links) :]
        return weights

    def _build(self, links: Array, shape: Array) -> Tree:
        base, room = self._base[links], self._room[links]
        level = self._level(links, shape, base, room)
        if np.count_nonzero((level * shape > base) & (room > 0)) > self._most:
            level = self._level_within_count(shape, base, room)
            # The few links that may change take the rest of the budget, although it gains little.
            room = np.where(level * shape > base * (1 + _ROUNDING), room, 0.0)
            level = self._level(links, shape, base, room)
        weights = base + (level * shape - base).clip(0, room)
        return Tree(links, shape, level, weights, self._worth(links, weights))

    def _level_within_count(self, shape: Array, base: Array, room: Array) -> float:
        return float(np.partition((base / shape)[room > 0], self._most)[self._most])

    def _level(self, links: Array, shape: Array, base: Array, room: Array) -> float:
        """The highest affordable level, for changes of clip(level·shape − base, 0, room)."""
        total, price = self._space.total, self._price[links]
        moving = (shape > 0) & (room > 0)
        if not moving.any():
            return 0.0
        most = room if total is None else np.minimum(room, total / np.where(moving, price, 1))
        low, high = 0.0, float(((base + most)[moving] / shape[moving]).max())

        def spending(level: float) -> float:
            return norm(price * (level * shape - base).clip(0, room), self._norm)

        if total is None or spending(high) <= total:
            return high
        if (
            not base.any()
            and ((level := total / norm(price * shape, self._norm)) * shape <= room).all()
        ):
            return level
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if middle in (low, high):
                break
            low, high = (middle, high) if spending(middle) <= total else (low, middle)
        return low

    def _offers(self, tree: Tree) -> Array:
        """The edges outside the tree, those that reach a typical link's weight cheapest first."""
        others = np.setdiff1d(np.arange(len(self._base)), tree.links)
        need = (np.median(tree.shape) * tree.level - self._base[others]).clip(min=0)
        return np.asarray(others[np.argsort(self._price[others] * need, kind="stable")])

    def _next_offer(self, tree: Tree, offers: Array) -> tuple[Array, set[int]]:
        """The offers from the first promising one on, and the places in the tree it might take."""
        edges = self._space.graph.edges
        rooted = _rooted(edges[:, tree.links], len(self._space.graph.nodes))
        spent = self._price[tree.links] * (tree.weights - self._base[tree.links])
        skipped, *places = first_promising(
            offers, edges, self._price, self._base, self._room, rooted,
            tree.weights, tree.level * tree.shape, spent,
        )  # fmt: skip
        return offers[skipped:], set(places) - {-1}

    def _swapped(self, tree: Tree, offer: Array, places: set[int]) -> Iterator[Tree]:
        for place in sorted(places):
            links = tree.links.copy()
            links[place] = offer[0]
            yield self._build(links, tree.shape)


def better(new: tuple[float, ...], old: tuple[float, ...]) -> bool:
    """Whether the first number that differs by more than rounding has risen."""
    for ours, theirs in zip(new, old, strict=True):
        if abs(ours - theirs) > _ROUNDING * abs(theirs):
            return ours > theirs
    return False


def _rooted(ends: Array, num_nodes: int) -> Array:
    """Three rows: each node's parent, the link to it, and its place in a walk from the roots."""
    size = num_nodes + 1  # an extra node above the roots makes one walk of it

    def matrix(source: Array, target: Array) -> sp.csr_array:
        return sp.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))

    roots = np.zeros(1, np.int64)
    if ends.shape[1] < num_nodes - 1:
        labels = connected_components(matrix(*ends), directed=False)[1]
        roots = np.unique(labels[:-1], return_index=True)[1]
    joined = matrix(np.r_[ends[0], roots], np.r_[ends[1], np.full(len(roots), num_nodes)])
    order, parent = breadth_first_order(joined, num_nodes, directed=False)
    rooted = np.zeros((3, size), np.int64)
    rooted[0] = parent
    rooted[1, np.where(parent[ends[0]] == ends[1], ends[0], ends[1])] = np.arange(ends.shape[1])
    rooted[2, order] = np.arange(size)
    return rooted


@numba.njit(cache=True, nogil=True)
def first_promising(
    offers: Array,
    edges: Array,
    price: Array,
    base: Array,
    room: Array,
    rooted: Array,
    weights: Array,
    wanted: Array,
    spent: Array,
) -> tuple[int, int, int]:
    """The position of the first offer that beats a link on the cycle it closes, and those links.

    They are the link whose weight the offer carries at the greatest saving, and the capped link
    that it most exceeds. Either may be −1.
    """
    for position in range(len(offers)):
        offer = offers[position]
        a, b, cap = edges[0, offer], edges[1, offer], base[offer] + room[offer]
        dearest, saving, weakest, gain = -1, 0.0, -1, 0.0
        while a != b:
            if rooted[2, a] < rooted[2, b]:
                a, b = b, a
            link, a = rooted[1, a], rooted[0, a]
            weight = weights[link]
            saved = spent[link] * (1 - _ROUNDING) - price[offer] * max(weight - base[offer], 0.0)
            if cap >= weight and saved > saving:
                dearest, saving = link, saved
            gained = min(cap, wanted[link]) - weight * (1 + _ROUNDING)
            if gained > gain:
                weakest, gain = link, gained
        if dearest >= 0 or weakest >= 0:
            return position, dearest, weakest
    return len(offers), -1, -1
