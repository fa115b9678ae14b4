"""Records of phases: unwrapping them, and noticing units other than radians."""

import math
from dataclasses import replace

import numpy as np

from gradnet_core._errors import InputError
from gradnet_core._graph import Array
from gradnet_core._reconstruction.record import Record, wrapped

_TURN = 2 * math.pi
_DEGREE = math.pi / 180
_LAGS = (1, 4, 16)  # in samples: over a single one, noise may hide the drift
_IN_DEGREES = "Give radians: multiply the phases by π/180."
_IN_HERTZ = "Give radians per unit of time: multiply the frequencies by 2π."


def as_phases(record: Record, frequencies: Array | None) -> Record:
    """The record unwrapped, with these frequencies as its drift, or else with its own."""
    _check_units(record, frequencies)
    drift = _own_drift(record) if frequencies is None else frequencies
    clock, values = np.cumsum(record.lengths), record.values.copy()
    for node, seen in enumerate(record.seen.T):
        moves = np.diff(values[seen, node]) - drift[node] * np.diff(clock[seen])
        values[seen, node] -= _TURN * np.cumsum(np.r_[0, (moves / _TURN).round()])
    return replace(record, values=values, drift=drift, circular=True)


def _own_drift(record: Record) -> Array:
    """Each node's mean rate, from the shorter intervals, in which it turns least."""
    wraps = np.nanmax(record.values) - np.nanmin(record.values) < 1.5 * _TURN
    short = record.compared & (record.lengths <= 1.01 * record.interval)[:, None]
    moves = wrapped(record.moves) if wraps else record.moves
    spans = record.lengths @ short
    return np.asarray((moves * short).sum(0) / np.where(spans > 0, spans, np.inf))


def _check_units(record: Record, frequencies: Array | None) -> None:
    if frequencies is not None and frequencies.any():
        for phase, rate in ((_DEGREE, 1.0), (1.0, _TURN), (_DEGREE, _TURN)):
            if not _agree_better(record, frequencies, phase, rate):
                continue
            if phase == 1:
                fault = "the phases turn 2π times as fast as these, which seem to be in hertz."
                raise InputError(f"{fault} {_IN_HERTZ}", "objective.frequencies")
            also = f" The frequencies seem to be in hertz. {_IN_HERTZ}" * (rate != 1)
            fault = "the phases agree with the frequencies only as degrees."
            raise InputError(f"{fault} {_IN_DEGREES}{also}", "objective.phases")
    moves = np.abs(record.moves[record.compared])
    jumps = moves[moves > 180]
    if len(jumps) and np.nanmax(np.abs(record.values)) < 400 and np.median(jumps) > 270:
        fault = "the phases wrap around at 360, so they seem to be in degrees."
        raise InputError(f"{fault} {_IN_DEGREES}", "objective.phases")


def _agree_better(record: Record, frequencies: Array, phase: float, rate: float) -> bool:
    """Whether the frequencies explain the motion once both are converted, and only then."""
    piece = np.cumsum(~record.linked)
    some = slice(None, None, max(1, record.values.size // 20_000))
    for lag in _LAGS:
        rows = np.flatnonzero(piece[lag:] == piece[:-lag])[some]
        moves = record.values[rows + lag] - record.values[rows]
        turns = np.outer(record.times[rows + lag] - record.times[rows], frequencies)
        if (known := np.isfinite(moves)).sum() < 30:
            break
        moves, turns = moves[known], turns[known]
        given, converted, still = (
            np.mean(1 - np.cos(angles))
            for angles in (moves - turns, phase * moves - rate * turns, phase * moves)
        )
        if converted < 0.25 * min(given, still, 1.0):
            return True
    return False
