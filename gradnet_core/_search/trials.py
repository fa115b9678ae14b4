"""Estimates for any loss: its gradient ranks the options, and the likeliest are tried."""

import numpy as np

from gradnet_core._graph import Array
from gradnet_core._search.moves import in_turn
from gradnet_core._search.swaps import Swaps

_REMNANT = 0.01  # of an undone change stays, so that a bridge's gradient points to its stand-ins


class Trials:
    """Exact losses of at most `width` moves at a time, in one batch."""

    def __init__(
        self, swaps: Swaps, change: Array, width: int, random: np.random.Generator
    ) -> None:
        self._swaps, self._change = swaps, change.copy()
        self._width, self._random = width, random
        self._edge = swaps.options.edge
        self.pool = np.arange(len(self._edge))
        self.loss, self.work = swaps.loss(change), 0.0

    def after(self, out: int, undo: float, sizes: Array) -> Array:
        without = self._change.copy()
        without[self._edge[out]] += undo
        tried = np.flatnonzero(sizes)
        if len(tried) > self._width:
            nearly = without.copy()
            nearly[self._edge[out]] -= _REMNANT * undo
            tried = tried[self._likeliest(nearly, tried, sizes[tried])]
        rows = np.tile(without, (len(tried) + (out >= 0), 1))
        rows[np.arange(len(tried)), self._edge[tried]] += sizes[tried]
        after = np.full(len(sizes) + 1, np.inf)
        after[np.r_[tried, -1][: len(rows)]] = self._swaps.losses(rows)
        return after

    def apply(self, position: int, size: float, out: int = -1, undo: float = 0.0) -> None:
        self._change[self._edge[out]] += undo
        self._change[self._edge[position]] += size
        self.loss = self._swaps.loss(self._change)

    def _likeliest(self, change: Array, offered: Array, sizes: Array) -> Array:
        """Each way of ranking names its best in turn. One is chance, as a gradient can mislead."""
        gains = -np.atleast_2d(self._swaps.slopes(change))[:, self._edge[offered]] * sizes
        shares = self._swaps.options.shares[offered]
        rankings = [*gains, *(gains / shares if np.ptp(shares) else ())]
        if len(gains) > 1:  # what does most for a limit, for what it costs the objective
            rankings += [*(gains[1:] / (np.abs(gains[0]) + 1e-9 * np.abs(gains[0]).max() + 1e-300))]
        named = in_turn(np.array(rankings), self._width)
        lucky = self._random.choice(len(offered), self._width // 4, replace=False)
        return np.union1d(named[: self._width - len(lucky)], lucky)
