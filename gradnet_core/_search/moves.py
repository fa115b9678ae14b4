"""Adding, dropping and swapping changes, by the estimates around one network."""

from collections.abc import Callable

import numpy as np

from gradnet_core._graph import Array
from gradnet_core._search.selection import Selection
from gradnet_core._search.swaps import INFEASIBLE, Estimates

GAIN = 1e-11  # of the loss: anything less is rounding
_SWEEPS = 6
_COOLING = (1.0, 0.6, 0.35, 0.2, 0.1)
_FORCED = 24  # the most forced moves after the sweeps
_LIKELY = 4.0  # the mean rank of an option that is forced in


class Moves:
    """Revises a selection, and keeps its estimates in step. `stopping` ends any of it early."""

    def __init__(
        self,
        selection: Selection,
        estimates: Estimates,
        random: np.random.Generator,
        stopping: Callable[[], bool],
    ) -> None:
        self.selection, self._estimates = selection, estimates
        self._random, self._stopping = random, stopping
        self._made: list[tuple[int, float]] = []  # each option that was set, and its size before

    def fill(self, thrift: float = 1.0, barred: int = -1) -> None:
        """The greedy rule: add what gains most for its price, to the power of `thrift`.

        While a limit is broken, the gain is what an option does for that limit.
        """
        selection, estimates = self.selection, self._estimates
        while not selection.full and not self._stopping():
            sizes = selection.offers()
            if barred >= 0:
                sizes = sizes.copy()
                sizes[barred] = 0
            if not sizes.any():
                return
            after, broken = estimates.after(-1, 0.0, sizes)[:-1], estimates.loss >= INFEASIBLE
            prices = selection.costs if broken else selection.shares
            best = int(np.argmin((after - estimates.loss) / prices**thrift))
            if broken and after.min() < INFEASIBLE:
                best = int(after.argmin())
            wanted = after[best] < (np.inf if selection.options.exact else estimates.loss)
            if not (wanted or (broken and after[best] == estimates.loss)):
                return
            self._move(best, sizes[best])

    def improve(self, heat: float = 0.0, limited: bool = False) -> None:
        """Swap until no swap helps. With heat, anneal: swaps that lose a little are made too.

        `limited` says that the loss has limits of its own.
        """
        selection, options = self.selection, self.selection.options
        self.fill()
        if heat and not options.exact:
            typical = self._typical_regret()
            for factor in _COOLING:
                self._sweep(heat * factor * typical)
        for _ in range(0 if options.exact else _SWEEPS):
            if not self._sweep(0.0):
                break
        if options.whole and (limited or options.rate is not None or options.nodes is not None):
            for turn in range(min(_FORCED, len(selection.sizes) // 2 + 1)):
                self._force(bool(turn % 2), bool(heat) and turn == 0, limited)

    def _typical_regret(self) -> float:
        """What the best swap for a change loses, in the median."""
        regrets = []
        for out in self._random.permutation(self.selection.chosen)[:16].tolist():
            after = self._estimates.after(
                out, -self.selection.sizes[out], self.selection.offers(out)
            )
            regrets.append(abs(after.min() - self._estimates.loss))
        usable = [regret for regret in regrets if regret < INFEASIBLE * GAIN]
        return float(np.median(usable)) if usable else 0.0

    def _sweep(self, temperature: float) -> bool:
        """Offer each change's place to all the options. Says whether anything moved."""
        selection, estimates, before = self.selection, self._estimates, len(self._made)
        count = len(selection.sizes) + 1
        chosen = self._random.permutation(selection.chosen)
        if temperature:
            noise = temperature * self._random.gumbel(size=count + 2 * len(chosen))
        for turn, out in enumerate(chosen.tolist()):
            if self._stopping():
                break
            if not selection.can_undo(out):
                continue
            sizes = selection.offers(out)
            after = estimates.after(out, -selection.sizes[out], sizes)
            staying = estimates.loss - GAIN * abs(estimates.loss)
            if temperature:
                after, staying = after - noise[turn : turn + count], staying - noise[-1 - turn]
            best = int(after.argmin())
            if after[best] >= staying:
                continue
            if best == count - 1:
                self._move(out, 0.0)
            else:
                self._move(best, sizes[best], out)
        self.fill()
        return len(self._made) > before

    def _force(self, inward: bool, keep: bool, trim: bool) -> None:
        """Force one option in or out, restore the limits, and fill up. Undone unless it pays.

        This trades one change for several, which prices and limits call for.
        """
        selection, estimates = self.selection, self._estimates
        if self._stopping():
            return
        mark, before, missed = len(self._made), estimates.loss, selection.misses()
        sizes = selection.untaken if inward else -selection.sizes
        after = estimates.after(-1, 0.0, sizes)[:-1]
        if not (usable := int(np.count_nonzero(np.isfinite(after)))):
            return
        order = np.argsort((after - before) / selection.shares ** self._random.random())
        forced = int(order[int(self._random.exponential(_LIKELY)) % usable])
        self._move(forced, sizes[forced] if inward else 0.0)
        if fits := self._make_room(forced):
            self.fill(self._random.random() ** 0.5, barred=forced)
        while fits and trim and self._drop_one(forced):
            pass
        better = keep or estimates.loss < before - GAIN * abs(before)
        if not fits or (selection.misses(), not better) >= (missed, True):
            for position, size in reversed(self._made[mark:]):
                self._move(position, size)
            del self._made[mark:]

    def _drop_one(self, forced: int) -> bool:
        """Undo the change that is best undone, if that is a gain."""
        selection, sizes = self.selection, -self.selection.sizes
        sizes[forced] = 0
        after = self._estimates.after(-1, 0.0, sizes)[:-1]
        out = int(after.argmin())
        if gains := after[out] < self._estimates.loss and selection.can_undo(out):
            self._move(out, 0.0)
        return bool(gains)

    def _make_room(self, forced: int) -> bool:
        """Undo the changes that lose least, until no limit is broken."""
        selection, estimates = self.selection, self._estimates
        while (relief := selection.relief()) is not None:
            relief[forced] = 0
            if not relief.any():
                return False
            after = estimates.after(-1, 0.0, np.where(relief > 0, -selection.sizes, 0.0))[:-1]
            out = int(np.argmin((after - estimates.loss) / np.where(relief > 0, relief, 1)))
            if not np.isfinite(after[out]):
                return False
            self._move(out, 0.0)
        return True

    def _move(self, position: int, size: float, out: int = -1) -> None:
        selection, size = self.selection, float(size)
        undo = -float(selection.sizes[out]) if out >= 0 else 0.0
        self._estimates.apply(position, size - float(selection.sizes[position]), out, undo)
        for place, new in ((out, 0.0), (position, size))[out < 0 :]:
            self._made.append((place, float(selection.sizes[place])))
            selection.set(place, new)


def largest(scores: Array, count: int) -> Array:
    """The positions of the largest scores above −∞, at most `count` of them, the largest first."""
    top = np.argpartition(-scores, count)[:count] if count < len(scores) else np.arange(len(scores))
    top = top[np.argsort(-scores[top], kind="stable")]
    return np.asarray(top[scores[top] > -np.inf])


def in_turn(rankings: Array, depth: int) -> Array:
    """Each row's best position, then each one's second best, and so on, without repeats."""
    depth = min(depth, rankings.shape[1])
    top = np.argpartition(-rankings, depth - 1, axis=1)[:, :depth]
    order = np.argsort(-np.take_along_axis(rankings, top, 1), axis=1, kind="stable")
    return without_repeats(np.take_along_axis(top, order, 1).T.ravel())


def without_repeats(values: Array) -> Array:
    """The values in the order in which they first come."""
    return np.asarray(values[np.sort(np.unique(values, return_index=True)[1])])
