"""The changes that can be chosen, and the limits on a choice of them."""

import copy

import numpy as np

from gradnet_core._design.pruning import keeping
from gradnet_core._design.rules.edge_limits import EdgeLimits
from gradnet_core._design.rules.node_limits import NodeLimits
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError
from gradnet_core._graph import Array

_SLACK = 1e-10  # of the budget or of a node's limit: less than `DesignSpace.admits` forgives


class Options:
    """Each way in which a candidate can change: up, down, or one option for each.

    Attributes:
        whole: Whether an option is taken in full, or else as far as the budget reaches.
        edge, full: Per option, the candidate and its signed room.
        rate: Per option, the share of the budget for one unit. Shares add up in their `power`.
        nodes, headroom: The nodes whose strength each candidate counts in, as rows, and how far
            each node's may rise from the base. None without such limits.
        exact: Whether the strengths must use all their headroom.
    """

    slack = _SLACK

    def __init__(self, space: DesignSpace) -> None:
        self.space, self.whole, self.unit = space, space.rules.whole, space.unit
        up, down = np.flatnonzero(space.upper > 0), np.flatnonzero(space.lower < 0)
        self.edge, self.full = np.r_[up, down], np.r_[space.upper[up], space.lower[down]]
        self.two_way = len(self.edge) > space.size
        self.most = min(space.rules.max_edges or space.size, space.size)
        self.rate: Array | None = None
        self.power = 1.0
        if space.budget and space.total:
            self._set_budget(space.price[self.edge] / space.total, space.budget.norm)
        self.nodes: Array | None = None
        self.headroom, self.exact = np.empty(0), False
        if (limits := NodeLimits(space)).bind:
            self.nodes, self.headroom = limits._ends[:, : space.size], limits.headroom
            self.exact = limits.limits.exact

    def in_full(self) -> "Options | None":
        """The same options as whole ones, if no limit but the count keeps any from its room."""
        options = copy.copy(self)
        options.whole = True
        if self.whole or self.nodes is not None or np.isinf(self.full).any():
            return None
        if self.rate is not None and np.sort(options.shares)[-self.most :].sum() > 1 + _SLACK:
            return None
        options.rate = None
        return options

    @property
    def ends(self) -> Array:
        """The source and the target of each option."""
        return self.space.graph.edges[:, self.edge]

    @property
    def shares(self) -> Array:
        """What each option takes of the budget in full, or 1 if they are only counted."""
        if self.rate is None or not self.whole:
            return np.ones(len(self.edge))
        return np.asarray((self.rate * np.abs(self.full)) ** self.power)

    def weights(self, change: Array) -> Array:
        """The weights for these changes, or rows of them."""
        base = self.space.graph.weights
        weights = np.tile(base, (*change.shape[:-1], 1))
        weights[..., : self.space.size] += change
        return weights

    def exact_weights(self, change: Array) -> Array:
        """The weights for these changes, with each full edge exactly at its cap or at 0."""
        return EdgeLimits(self.space).weights(change)

    def admits(self, change: Array) -> bool:
        """Whether these changes break no rule of the space."""
        return self.space.admits(self.weights(change))

    def fitted(self, change: Array) -> Array:
        """The changes, scaled to the budget again unless they are whole."""
        if self.whole:
            return change
        try:
            weights = keeping(self.space, self.weights(change), np.flatnonzero(change))
        except InputError:  # these edges cannot meet the limits on the nodes
            return change
        return self.space.change(weights)

    def taken(self, change: Array) -> Array:
        """Per option, the size of its change."""
        sizes = change[self.edge]
        return np.where(sizes * np.sign(self.full) > 0, sizes, 0.0) if self.two_way else sizes

    def _set_budget(self, rate: Array, power: float) -> None:
        if np.isinf(power) and not self.whole:
            self.full = self.full.clip(-1 / rate, 1 / rate)
            return
        if self.whole:
            payable = rate * np.abs(self.full) <= 1 + _SLACK
            self.edge, self.full, rate = self.edge[payable], self.full[payable], rate[payable]
            if np.isinf(power):
                return
            shares = np.sort((rate * np.abs(self.full)) ** power)
            affordable = int(np.count_nonzero(np.cumsum(shares) <= 1 + _SLACK))
            self.most = min(self.most, affordable)
            if shares[-self.most :].sum() <= 1 + _SLACK:
                return  # the count alone keeps within the budget
        self.rate, self.power = rate, power


class Selection:
    """A choice of changes, of which those in a pool of options are being revised.

    `sizes` has the change of each option of the pool, and `change` that of each candidate.
    """

    def __init__(self, options: Options, change: Array, pool: Array | None = None) -> None:
        self.options, self.change = options, change.copy()
        part = slice(None) if pool is None else pool
        taken = options.taken(self.change)
        self.sizes, self._edge, self._full = taken[part], options.edge[part], options.full[part]
        self._open = np.where(change[self._edge] == 0, self._full, 0.0)
        self._count = int(np.count_nonzero(change))
        self.rate = None if options.rate is None else options.rate[part]
        self._spent = 0.0
        if options.rate is not None:
            self._spent = float(((options.rate * np.abs(taken)) ** options.power).sum())
        self.shares = options.shares[part]
        self._nodes, self._free = None, options.headroom.copy()
        if options.nodes is not None:
            self._nodes = options.nodes[:, self._edge]
            for ends in options.nodes:
                self._free -= np.bincount(ends, change, len(self._free))
        self._slack = _SLACK * options.unit
        self._floor = self._free.clip(max=0) - self._slack  # what is over already gets no further

    @property
    def chosen(self) -> Array:
        """The positions of the options that are taken."""
        return np.flatnonzero(self.sizes)

    @property
    def costs(self) -> Array:
        """The shares, or without a budget what the options cost in full, where they say."""
        if self.rate is not None or not self.options.whole:
            return self.shares
        costs = np.abs(self.options.space.cost[self._edge] * self._full)
        return costs / costs.min() if costs.all() else self.shares

    @property
    def untaken(self) -> Array:
        """The full size of each option whose candidate is unchanged, else 0."""
        return self._open

    @property
    def full(self) -> bool:
        """Whether no more candidates may change."""
        return self._count >= self.options.most

    @property
    def overdrawn(self) -> bool:
        """Whether the budget, or the limit of some node's strength, is exceeded."""
        beyond = self._nodes is not None and bool((self._free < self._floor).any())
        return beyond or self._spent > 1 + _SLACK

    def offers(self, out: int = -1) -> Array:
        """The size at which each option fits, or 0, once option `out` is undone. Read only."""
        options, undone = self.options, float(self.sizes[out]) if out >= 0 else 0.0
        places = options.most - self._count + (out >= 0)
        if places <= 0:
            return np.zeros_like(self._open)
        sizes = self._open
        if options.two_way and out >= 0:
            turned = (self._edge == self._edge[out]) & (self.sizes == 0)
            sizes = np.where(turned, self._full, sizes)
        if self.rate is not None:
            left = 1 - self._spent + self._share(out, undone)
            if options.whole:
                sizes = np.where(self.shares <= left + _SLACK, sizes, 0.0)
            else:
                reach = (left / places * (left > _SLACK)) ** (1 / options.power) / self.rate
                sizes = sizes.clip(-reach, reach)
        elif not options.whole:
            like = abs(undone) or options.unit
            partial = out >= 0 and like < abs(self._full[out])
            sizes = np.where(np.isinf(sizes) | partial, sizes.clip(-like, like), sizes)
        return sizes if self._nodes is None else self._within_strengths(sizes, out, undone)

    def can_undo(self, out: int) -> bool:
        """Whether the strengths stay within their limits without this change."""
        if self._nodes is None or self.sizes[out] > 0:
            return True
        return bool((self._free[self._nodes[:, out]] + self.sizes[out] >= -self._slack).all())

    def set(self, position: int, size: float) -> None:
        """Give an option this size, whether or not it fits."""
        before, edge = float(self.sizes[position]), self._edge[position]
        self._count += bool(size) - bool(before)
        self._spent += self._share(position, size) - self._share(position, before)
        if self._nodes is not None:
            self._free[self._nodes[:, position]] -= size - before
        self.sizes[position] = self.change[edge] = size
        same = self._edge == edge if self.options.two_way else position
        self._open[same] = 0.0 if size else self._full[same]

    def relief(self) -> Array | None:
        """How much undoing each option helps with a broken limit. None if no limit is broken."""
        if self._nodes is not None and (over := self._free < self._floor).any():
            return np.asarray(over[self._nodes].sum(0) * (self.sizes > 0), float)
        if self._spent > 1 + _SLACK:
            return np.asarray(np.minimum(self.shares, self._spent - 1) * (self.sizes != 0))
        return (self.sizes != 0) * 1.0 if self._count > self.options.most else None

    def misses(self) -> float:
        """By how much the strengths miss their limits, in all."""
        apart = np.abs(self._free) if self.options.exact else -self._free
        return float(apart[apart > self._slack].sum())

    def _share(self, position: int, size: float) -> float:
        if self.rate is None:
            return 0.0
        return float((self.rate[position] * abs(size)) ** self.options.power)

    def _within_strengths(self, sizes: Array, out: int, undone: float) -> Array:
        assert self._nodes is not None
        free = self._free.copy()
        free[self._nodes[:, out]] += undone
        reach = free[self._nodes].min(0).clip(min=0)
        if self.options.whole:
            return np.where(sizes <= reach + self._slack, sizes, 0.0)
        return np.asarray(np.minimum(sizes, reach * (reach > self._slack)))
