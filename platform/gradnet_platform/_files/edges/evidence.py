"""The evidence that two columns of a table hold the ends of edges: the names that they share."""

import math
from dataclasses import dataclass
from functools import cached_property
from heapq import nlargest
from itertools import combinations

import numpy as np

from gradnet_core import Graph
from gradnet_core._internal import Array, has_repeats
from gradnet_platform._files.edges import columns
from gradnet_platform._files.tables.table import Table

# Factors on a pair's strength. Numbers coincide by chance, and words do not; an edge seldom has
# one name twice; and row numbers or times overlap with any numbered nodes.
_WORDS, _LOOPS, _CLOCK = 4.0, 0.3, 0.4
_MOST_RIVALS = 8

Ends = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Pair:
    """Two columns, with a code for each name.

    `shared` names stand in both, which is the share `overlap` of all. `loops` is the share of the
    rows that have one name twice. `clocks` says that a column holds row numbers or times.
    """

    ends: Ends
    codes: Array
    shared: int
    overlap: float
    loops: float
    worded: bool
    clocks: bool

    def strength(self, least: float = 0.0) -> float:
        """How strongly the values say that these are the ends."""
        found = self.overlap * math.log2(1 + self.shared) * (_LOOPS if self.loops else 1)
        found = max(found * (_WORDS if self.worded else 1), least)
        return found * (1 - self.loops) ** 2 * (_CLOCK if self.clocks else 1)

    @property
    def convincing(self) -> bool:
        """Whether the columns share more than two lists of amounts would."""
        if self.worded:
            return self.shared > 0 and self.loops < 1
        if self.loops:
            return self.shared >= 20 and self.overlap >= 0.5
        return self.shared >= 2 and self.overlap >= 0.25

    @property
    def repeats(self) -> bool:
        return has_repeats(self.codes[0] * (self.codes.max() + 1) + self.codes[1])

    @property
    def spans(self) -> bool:
        """Whether the rows make a connected network without loops or repeats."""
        if self.loops or self.overlap < 0.2 or self.repeats:
            return False
        names, edges = np.unique(self.codes, return_inverse=True)
        graph = Graph(range(len(names)), edges.reshape(2, -1), np.ones(self.codes.shape[1]))
        return not graph.components().any()

    def describes(self, other: "Pair") -> bool:
        """Whether the other pair only tells of these nodes: their classes, or their full names."""
        if set(self.ends) & set(other.ends):
            return False
        names = len(np.unique(self.codes))
        links = len(np.unique(self.codes * (other.codes.max() + 1) + other.codes))
        return links == names < self.codes.size


@dataclass
class Evidence:
    """What a table's values show, worked out when it is asked for.

    `possible` are the columns that may hold names, `front` the two that stand first, and `given`
    an end that an option names.
    """

    table: Table
    possible: list[int]
    front: Ends
    given: int | None

    def worded(self, column: int) -> bool:
        return column in self._worded

    def count(self, column: int) -> int:
        """How many names a column has."""
        return int(self._names[column][1].sum())

    @cached_property
    def nameable(self) -> list[int]:
        """The possible columns, but for those of row numbers and times."""
        return [column for column in self.possible if column not in self._clocks]

    def pair(self, ends: Ends) -> Pair:
        (first, seen), (second, also) = (self._names[column] for column in ends)
        shared = int((seen & also).sum())
        overlap = shared / max(int((seen | also).sum()), 1)
        worded, clocks = set(ends) <= self._worded, bool(set(ends) & self._clocks)
        loops = float((first == second).mean())
        return Pair(ends, np.stack([first, second]), shared, overlap, loops, worded, clocks)

    def rivals(self, usual: Pair | None) -> list[Pair]:
        """The strongest other pairs, best first, without those that only describe one's nodes."""
        sharing = (
            self.pair(ends)
            for ends in combinations(self.possible, 2)
            if self.given in (None, *ends)
            and not (usual and set(ends) == set(usual.ends))
            and (self._names[ends[0]][1] & self._names[ends[1]][1]).any()
        )
        kept = [usual] if usual and usual.shared else []
        for pair in sorted(nlargest(_MOST_RIVALS, sharing, Pair.strength), key=lambda p: p.ends):
            if not any(earlier.describes(pair) for earlier in kept):
                kept = [*(earlier for earlier in kept if not pair.describes(earlier)), pair]
        return sorted((pair for pair in kept if pair is not usual), key=Pair.strength, reverse=True)

    @cached_property
    def _names(self) -> dict[int, tuple[Array, Array]]:
        """For each column, the code of each row's name, and which codes it has."""
        used = sorted({*self.possible, *self.front})
        texts, written = self.table.cells[columns.spread_rows(self.table)][:, used].distinct()
        ids: dict[str, int] = {}
        same = [ids.setdefault(columns.plain_id(text), len(ids)) for text in texts]
        codes = np.array([*same, len(ids)])[written].T  # the last stands for a blank
        seen = (np.bincount(column, minlength=len(ids) + 1)[:-1] > 0 for column in codes)
        return dict(zip(used, zip(codes, seen, strict=True), strict=True))

    @cached_property
    def _worded(self) -> set[int]:
        return {c for c in self._names if not columns.mostly_numbers(self.table.sample(c))}

    @cached_property
    def _clocks(self) -> set[int]:
        first, second = (self._names[column][0] for column in self.front)
        least = 3 if (first == second).any() else 5  # `1 1 2` begins with a number, not a loop
        return {
            column
            for column in self._names.keys() - self._worded
            if columns.counts_rows(self.table, column, least)
            or columns.is_clock(self.table, column)
        }
