"""A record: the samples of all its trials in one table, cut wherever they do not follow on."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import SkipValidation

from gradnet_core._errors import InputError, listing
from gradnet_core._graph import Array, TimeSeries, as_floats, as_series

Trials = Annotated[TimeSeries | list[TimeSeries], SkipValidation]
"""One series or several. `Record.read` checks them, and takes pandas' tables too."""

_PAUSE = 8  # times the usual interval thereabouts
_JUMP = 6  # times the movement just before and just after


def wrapped(angles: Any) -> Any:
    """Angles brought into [−π, π], as an array or a tensor. Small ones keep all their digits."""
    return angles - 2 * math.pi * (angles / (2 * math.pi)).round()


@dataclass(frozen=True, eq=False)
class Record:
    """One row for each sample, and one column for each node.

    Attributes:
        values: NaN where one is missing.
        linked: Whether a row follows on from the one before: not after a pause or a jump, nor at
            the start of a trial.
        drift: The rate at which each node is expected to move by itself.
        circular: Whether the values are angles. They are then unwrapped.
        remarks: What was decided in reading it.
    """

    times: Array
    values: Array
    linked: Array
    drift: Array
    circular: bool = False
    remarks: tuple[str, ...] = ()

    @classmethod
    def read(cls, series: Any, nodes: Sequence[Hashable], key: str) -> "Record":
        """One series or a list of them, with the columns matched to these nodes by name."""
        several = isinstance(series, list | tuple)
        if several and not series:
            raise InputError("the list is empty. Give one series for each trial.", key)
        names = [str(node) for node in nodes]
        trials = [as_series(one, key) for one in (series if several else [series])]
        recorded = {str(name) for trial in trials for name in trial.nodes}
        if missing := [name for name in names if name not in recorded]:
            fix = "Record every node, under the name that the network gives it."
            raise InputError(f"there is no column for node {listing(missing)}. {fix}", key)
        tables = []
        for number, trial in enumerate(trials, 1):
            try:
                tables.append(_table(trial, names))
            except InputError as error:
                raise InputError(f"in trial {number}, " * several + error.message, key) from None
        times, values = (np.concatenate(parts) for parts in zip(*tables, strict=True))
        if (rare := np.isfinite(values).sum(0) < 2).any():
            raise InputError(
                f"node {listing(np.array(names)[rare])} has fewer than two values. Record it, or "
                "take it out of the network.",
                key,
            )
        starts = np.concatenate([np.arange(len(own)) == 0 for own, _ in tables])
        pauses = np.concatenate([_pauses(own) for own, _ in tables])
        record = cls(times, values, ~starts, np.zeros(len(names)))
        if not record.compared.any():
            raise InputError("no node has values in two successive rows. Fill the gaps.", key)
        return record.cut(pauses, "a pause")

    def cut(self, before: Array, why: str) -> "Record":
        """The record without the links into these rows."""
        if not len(rows := np.flatnonzero(before & self.linked)):
            return self
        more = f", and in {len(rows) - 1:,} more place(s)" * (len(rows) > 1)
        remark = (
            f"The record has {why} from time {self.times[rows[0] - 1]:g} to "
            f"{self.times[rows[0]]:g}{more}. Nothing is predicted across it."
        )
        return replace(self, linked=self.linked & ~before, remarks=(*self.remarks, remark))

    def since(self, row: int) -> "Record":
        """The part from this row on."""
        linked = np.r_[False, self.linked[row + 1 :]]
        later = replace(self, times=self.times[row:], values=self.values[row:], linked=linked)
        vars(later)["filled"] = self.filled[row:]
        return later

    def without_jumps(self) -> "Record":
        """The record cut where it jumps, as it does between trials that share one clock."""
        sizes = np.sqrt(np.square(self.moves).sum(1) / self.compared.sum(1).clip(min=1))
        lengths = np.where(self.linked, self.lengths, np.inf)
        usual = np.full(len(sizes), np.median(sizes[self.linked]))
        for side in (1, -1):
            longer = (self.lengths / np.roll(lengths, side)).clip(min=1)
            usual = np.maximum(usual, np.roll(sizes, side) * longer)
        # A transient may be all but over after the first interval of a trial.
        inside = np.roll(self.linked, 1) & np.roll(self.linked, -1)
        return self.cut(inside & (sizes > _JUMP * usual) & (usual > 0), "a jump")

    @cached_property
    def lengths(self) -> Array:
        """The time since the row before, or 0 where there is no link."""
        return np.where(self.linked, np.diff(self.times, prepend=0.0), 0.0)

    @cached_property
    def interval(self) -> float:
        """The usual time between samples."""
        return float(np.median(self.lengths[self.linked]))

    @cached_property
    def seen(self) -> Array:
        """Where there are values."""
        return np.asarray(np.isfinite(self.values))

    @cached_property
    def compared(self) -> Array:
        """Where a value can be predicted from the same node's in the row before."""
        return np.asarray(self.seen & np.roll(self.seen, 1, 0) & self.linked[:, None])

    @cached_property
    def moves(self) -> Array:
        """How far each value is from where drift alone would have taken it, or 0 if unknown."""
        moves = self.values - np.roll(self.values, 1, 0) - self.lengths[:, None] * self.drift
        return np.where(self.compared, moves, 0.0)

    @cached_property
    def motion(self) -> float:
        """The root mean square of those moves."""
        return float(np.sqrt(np.square(self.moves).sum() / max(self.compared.sum(), 1)))

    @cached_property
    def spread(self) -> float:
        """The range over which a value moves: a radian, or else its standard deviation."""
        return 1.0 if self.circular else float(np.sqrt(np.nanvar(self.values, 0).mean()))

    @cached_property
    def filled(self) -> Array:
        """The values, with straight lines through the gaps."""
        if self.seen.all():
            return self.values
        drifted = np.cumsum(self.lengths)[:, None] * self.drift
        filled = self.values - drifted
        means = np.nanmean(filled, 0)
        for rows in np.split(np.arange(len(filled)), np.flatnonzero(~self.linked)[1:]):
            for node in np.flatnonzero(~self.seen[rows].all(0)):
                known = rows[self.seen[rows, node]]
                filled[rows, node] = (
                    np.interp(self.times[rows], self.times[known], filled[known, node])
                    if len(known)
                    else means[node]
                )
        return np.where(self.seen, self.values, filled + drifted)

    def distance(self, difference: Any) -> Any:
        """A difference between states, taken on the circle if they are angles."""
        return wrapped(difference) if self.circular else difference


def _table(trial: Any, names: list[str]) -> tuple[Array, Array]:
    """A trial's times, and its values under these names, without the rows that have none."""
    times, values = as_floats(trial.times), as_floats(trial.values)
    own = [str(name) for name in trial.nodes]
    if times.ndim != 1 or len(times) < 2 or values.shape != (len(times), len(own)):
        raise InputError(
            f"needs two or more rows, each with a time and one number for each of {len(own)} "
            f"nodes, but has {times.size} times and values of shape {values.shape}."
        )
    if len(wrong := np.flatnonzero(~(np.diff(times) > 0) | ~np.isfinite(np.diff(times)))):
        before, after = times[wrong[0] : wrong[0] + 2]
        raise InputError(f"time {after:g} follows {before:g}. Give finite, rising times.")
    place = {name: i for i, name in enumerate(names)}
    if len(set(own) & place.keys()) < len(own):
        strangers = listing(sorted(set(own) - place.keys())) or "the same name twice"
        fix = "Keep one column for each node of the network."
        raise InputError(f"some columns match no node: {strangers}. {fix}")
    if np.isinf(values).any():
        row, node = np.argwhere(np.isinf(values))[0]
        raise InputError(
            f"node {own[node]!r} is infinite at time {times[row]:g}. Correct it, or make it NaN."
        )
    table = np.full((len(times), len(names)), np.nan)
    table[:, [place[name] for name in own]] = values
    used = np.isfinite(table).any(1)
    return times[used], table[used]


def _pauses(times: Array) -> Array:
    """Whether each row comes after a pause. The rate of sampling may change along a record."""
    if len(lengths := np.diff(times)) < 2:
        return np.zeros(len(times), bool)
    nearby = np.median(sliding_window_view(np.pad(lengths, 10, "symmetric"), 21), axis=1)
    return np.asarray(np.r_[False, lengths > _PAUSE * nearby])
