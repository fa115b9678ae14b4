"""The model made linear around a path through the record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch

from gradnet_core._graph import Array
from gradnet_core._reconstruction.record import Record
from gradnet_core._reconstruction.slopes import Slopes, measure
from gradnet_core._reconstruction.unknowns import Unknowns

_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Linear:
    """One row for each step: an interval of the record, or an equal part of a long one.

    A part that ends between samples is a row whose values are all missing. The first row of a
    trial, or after a cut, is a step of length 0.

    Attributes:
        point: The vector of unknowns.
        samples: The rows that end on the record's samples.
        times, firsts, middles: When each step begins, and the states then and half way.
        targets: The values at its end: the recorded ones, or else the best guess.
        seen: Which of those were recorded.
        gaps: The state that the step reaches, less the targets.
        offsets: The targets of the row before, less `firsts`.
    """

    unknowns: Unknowns
    record: Record
    point: Array
    samples: Array
    times: Array
    lengths: Array
    firsts: Array
    middles: Array
    targets: Array
    seen: Array
    gaps: Array
    offsets: Array
    tolerance: float

    @classmethod
    @torch.no_grad()
    def around(
        cls,
        unknowns: Unknowns,
        record: Record,
        point: Array,
        path: Array,
        longest: float,
        tolerance: float,
    ) -> "Linear":
        """Steps of at most `longest`, from the path's state at each sample to the next sample."""
        counts = np.ceil(record.lengths / longest).astype(int).clip(min=1)
        samples, owner = np.cumsum(counts) - 1, np.repeat(np.arange(len(counts)), counts)
        part, lengths = np.arange(len(owner)) - samples[owner] - 1, (record.lengths / counts)[owner]
        times = record.times[owner] + part * lengths
        ends, middles, network = path[owner], path[owner], unknowns.network(point)
        firsts = np.where(lengths[:, None] > 0, path[owner - 1], ends)
        for done in range(counts.max()):
            rows = np.flatnonzero((part + counts[owner] == done) & (lengths > 0))
            if done:
                firsts[rows] = ends[rows - 1]
            runs = times[rows], lengths[rows], firsts[rows]
            leads = unknowns.model.leads(network, runs, 2, tolerance).cpu().numpy()
            middles[rows], ends[rows] = firsts[rows] + leads
        targets, seen = ends.copy(), np.zeros(ends.shape, bool)
        targets[samples], seen[samples] = np.where(record.seen, record.values, path), record.seen
        linked = lengths[:, None] > 0
        gaps = record.distance(ends - targets) * linked
        offsets = record.distance(np.roll(targets, 1, 0) - firsts) * linked
        steps = samples, times, lengths, firsts, middles, targets, seen, gaps, offsets
        return cls(unknowns, record, point, *steps, tolerance)

    @cached_property
    def linked(self) -> Array:
        """Whether each row follows on from the one before, as a column."""
        return np.asarray(self.lengths[:, None] > 0)

    @cached_property
    def informative(self) -> Array:
        """The recorded values that can be predicted: all but each node's first after a cut."""
        counts = np.cumsum(self.seen, 0) - self.seen
        starts = np.maximum.accumulate(np.where(self.lengths > 0, 0, np.arange(len(counts))))
        return np.asarray(counts > counts[starts]) & self.seen

    @cached_property
    def by_state(self) -> Slopes:
        """The rates' derivatives by the state, half way through each step."""
        spread = 1.0 if self.record.circular else self.middles.std(0)
        sizes = spread + 1e-3 * np.abs(self.middles).mean(0) * (not self.record.circular)
        nudges = _NUDGE * np.where(sizes > 0, sizes, sizes.max() or 1.0)

        def change(nudge: Array) -> Array:
            return self._rates(self.point, self.middles + nudge) - self._middle_rates

        return measure(change, nudges, self._neighbourhoods, self.middles.shape)

    def by_unknowns(self, chosen: Array) -> Slopes:
        """The rates' derivatives by these unknowns, half way through each step."""
        shape, index = (self.middles.shape[1], len(chosen)), np.arange(len(chosen))
        sources, targets = (
            sp.csc_array((np.ones(len(chosen)), (nodes, index)), shape=shape)
            for nodes in self.unknowns.ends[:, chosen]
        )
        guesses = [targets] * self.unknowns.template.directed + [sources + targets]
        own = sp.diags_array(1.0 * (chosen >= self.unknowns.edges))
        if own.count_nonzero():  # a node's variable may act on those who read the node
            guesses.append(sp.csc_array(guesses[-1] + self._neighbourhoods[-1] @ targets @ own))

        def change(nudge: Array) -> Array:
            point = self.point.copy()
            point[chosen] += nudge
            return self._rates(point, self.middles) - self._middle_rates

        return measure(change, self._nudges[chosen], guesses, self.middles.shape)

    def scores(self, adjoints: Array) -> Array:
        """Slopes by the rates, shape (rows, N, K), as slopes by every weight, shape (K, E)."""
        columns = np.ascontiguousarray(np.moveaxis(adjoints, 2, 0))
        return self.unknowns.pulled_back(self.point, self._half_way, self.middles, columns)

    @torch.no_grad()
    def gaps_at(self, point: Array) -> Array:
        """`gaps` for other unknowns, from the same first states."""
        runs, network = (self.times, self.lengths, self.firsts), self.unknowns.network(point)
        leads = self.unknowns.model.leads(network, runs, 1, self.tolerance)[0].cpu().numpy()
        return np.asarray(self.record.distance(self.firsts + leads - self.targets) * self.linked)

    def pace(self) -> float:
        """How fast things change: the state relaxes, or an edge's effect turns, at this rate."""
        by_state, linked = self.by_state, self.lengths > 0
        relaxing = by_state.summed(np.abs(by_state.values))[linked].mean(0).max() * 0.75
        rows = np.flatnonzero(linked)[:: max(1, linked.sum() // 64)]
        some = self.unknowns.candidates[:: max(1, len(self.unknowns.candidates) // 2000)]
        other, times = self.point.copy(), self._half_way[rows]
        other[some] += self._nudges[some] * np.random.default_rng(0).uniform(0, 1, len(some))
        early, late = (
            self.unknowns.rates(other, times, x) - self.unknowns.rates(self.point, times, x)
            for x in (self.firsts[rows], self.middles[rows])
        )
        size = np.linalg.norm(self.lengths[rows, None] / 2 * np.hypot(early, late)) / np.sqrt(2)
        turning = np.linalg.norm(late - early) / size if size > 0 else 0.0
        return float(np.nan_to_num(max(relaxing, 2 * turning)))

    @cached_property
    def _nudges(self) -> Array:
        edges, slow = self.unknowns.edges, 0.01 / self.record.interval
        groups = [self.point[:edges], *self.point[edges:].reshape(-1, self.middles.shape[1])]
        sizes = [np.full(len(group), np.abs(group).max() or slow) for group in groups]
        return _NUDGE * np.concatenate(sizes)

    @cached_property
    def _neighbourhoods(self) -> list[sp.csc_array]:
        """The nodes that read each node, and on a directed network also those that it reads."""
        n, used = self.middles.shape[1], np.flatnonzero(self.point[: self.unknowns.edges])
        sources, targets = self.unknowns.ends[:, used]
        readers = sp.csc_array((np.ones(len(used)), (targets, sources)), shape=(n, n))
        readers = sp.csc_array(readers + sp.eye_array(n))
        return [readers] * self.unknowns.template.directed + [sp.csc_array(readers + readers.T)]

    @cached_property
    def _half_way(self) -> Array:
        return np.asarray(self.times + self.lengths / 2)

    @cached_property
    def _middle_rates(self) -> Array:
        return self._rates(self.point, self.middles)

    def _rates(self, point: Array, states: Array) -> Array:
        return self.unknowns.rates(point, self._half_way, states)
