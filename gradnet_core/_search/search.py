"""The search: swaps from many starts, and then annealing of the best networks that they reach.

A *round* makes estimates around the present network, swaps by them, and finds the exact loss. A
*climb* is the rounds from one network, at ever sharper levels. All that a round depends on is in
`State`, and its randomness is addressed by its number, so a resumed search makes the same moves.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gradnet_core._graph import Array
from gradnet_core._search import starts
from gradnet_core._search.moves import GAIN, Moves
from gradnet_core._search.selection import Selection
from gradnet_core._search.swaps import NO_VALUE, Swaps
from gradnet_core._search.trials import Trials

_STREAM = 15  # keeps these random numbers apart from the training loop's
_FOR_STARTS, _LAST_CLIMB = 0.4, 0.9  # shares of the allowance
_PATIENCE = 50  # annealed climbs without a gain
_WIDE_GAP, _LEAST_SHARE = 0.02, 0.1
_KEPT = 8  # networks that are annealed
_SLOW = 0.05  # of the softness: a round that gains less has finished its level
_HEAT = (0.2, 2.0)
_ALL_TRIED, _FEWEST_TRIED = 32, 4
_CHUNK = 256  # choices that are tried between two looks at the clock


class Choice(NamedTuple):
    """A network by its loss, its changed candidates and their changes."""

    loss: float
    changed: tuple[int, ...]
    sizes: tuple[float, ...]

    @classmethod
    def of(cls, loss: float, change: Array) -> "Choice":
        changed = np.flatnonzero(change)
        return cls(loss, tuple(changed.tolist()), tuple(change[changed].tolist()))

    def change(self, size: int) -> Array:
        change = np.zeros(size)
        change[list(self.changed)] = self.sizes
        return change


@dataclass(frozen=True)
class State:
    """Where a search stands between rounds.

    Attributes:
        kept: The best network of each of the best climbs, the best first.
        starts, begun: The networks to climb from, and how many such climbs have begun. Each is
            climbed from the softest level, and then from a sharp one, which strays less.
        climb: While there is one: its present network, and the one of `kept` that it may replace.
        idle: The annealed climbs since the last gain.
    """

    kept: tuple[Choice, ...]
    starts: tuple[Choice, ...] = ()
    begun: int = 0
    climb: tuple[Choice, ...] = ()
    level: int = 0
    rounds: int = 0
    idle: int = 0
    work: float = 0.0

    def plain(self) -> dict[str, Any]:
        """In numbers, lists and tuples, as a checkpoint holds it."""
        values = vars(self).items()
        return {key: list(map(tuple, v)) if isinstance(v, tuple) else v for key, v in values}

    @classmethod
    def from_plain(cls, values: Mapping[str, Any]) -> "State":
        """The inverse of `plain`."""
        lists = ("kept", "starts", "climb")
        return cls(**{**values, **{key: tuple(map(Choice._make, values[key])) for key in lists}})


class Search:
    """`effort` scales the allowance of work. `stopping` is asked often, and ends it at once.

    No loss is below `bound`. On a large network, less work is allowed the nearer that is.
    """

    def __init__(
        self,
        swaps: Swaps,
        seed: int,
        effort: float,
        stopping: Callable[[], bool],
        bound: float = -math.inf,
    ) -> None:
        self._bound, self._share = bound, 1.0
        self._swaps, self._options = swaps, swaps.options
        self._seed, self._effort, self._stopping = seed, effort, stopping
        self._size, count = self._options.space.size, len(self._options.edge)
        width = np.clip(
            swaps.trials * effort / (20 * self._options.most), _FEWEST_TRIED, _ALL_TRIED
        )
        self._width = count if count <= _ALL_TRIED else int(width)

    def begin(self, given: Array, relaxed: Array | None) -> State:
        """The state with the best start in it. A choice among few is settled by trying them all."""
        options, swaps = self._options, self._swaps
        first = self._judged(given)
        if (choices := starts.every_choice(options, swaps.trials)) is not None:
            return State((self._best_of_all(first, choices),), idle=_PATIENCE)
        found = self._each_judged(self._starts(relaxed))  # one at least, however late it is
        stars = starts.trees(options, swaps.gradients + swaps.trials // 16)
        trees = () if self._stopping() else self._each_judged(stars)
        # A star's hub says more of where its swaps will lead than its own loss does.
        ranked = sorted([first, *found, *trees])
        places = {choice: place for place, choice in reversed(list(enumerate(ranked)))}
        places |= {choice: min(place, places[choice]) for place, choice in enumerate(trees)}
        waiting = sorted((c for c in places if c.loss < NO_VALUE), key=lambda c: (places[c], c))
        return State((ranked[0],), tuple(waiting or ranked[:1]))

    def advance(self, state: State) -> State | None:
        """The state after one more round, or None if the search is over."""
        swaps, random, heat = self._swaps, self._random(state.rounds + 1), 0.0
        swaps.work, least = state.work, state.kept[0].loss
        if swaps.estimating and not swaps.trials and least:
            self._share = min(max((least - self._bound) / abs(least) / _WIDE_GAP, _LEAST_SHARE), 1)
        if not state.climb:
            if state.idle >= _PATIENCE or (state.rounds and self._spent() >= _LAST_CLIMB):
                return None
            state, heat = self._next_climb(state, random)
        (before, own), softness = state.climb, swaps.levels[state.level]
        change, thorough = self._round(before.change(self._size), softness, heat, random)
        after, kept, idle = self._judged(change), state.kept, state.idle
        if _beats(after, own):
            idle = 0 if _beats(after, kept[0]) else idle
            others = [c for c in kept if c != own and (_beats(c, after) or _beats(after, c))]
            kept, own = tuple(sorted([after, *others])[:_KEPT]), after
        gaining = _beats(after, before, _SLOW * softness) and self._spent() < _LAST_CLIMB
        level = state.level + (not gaining or (thorough and not softness))
        climb = (after, own) if level < len(swaps.levels) else ()
        state = replace(state, kept=kept, climb=climb, level=level, idle=idle)
        return replace(state, rounds=state.rounds + 1, work=swaps.work)

    def _next_climb(self, state: State, random: np.random.Generator) -> tuple[State, float]:
        """From the next start, or else with heat from a kept network: late on, from the best."""
        sharp = max(len(self._swaps.levels) - 2, 0)
        again, place = divmod(state.begun, len(state.starts))
        if again <= bool(sharp) and self._spent() < _FOR_STARTS:
            start = state.starts[place]
            own = start if start in state.kept else start._replace(loss=math.inf)
            level = sharp * (again or self._share == _LEAST_SHARE)
            return replace(state, begun=state.begun + 1, climb=(start, own), level=level), 0
        level = int(random.integers(sharp + 1))
        place = int(random.exponential(_KEPT * (1 - self._spent()) ** 2 / 2)) % len(state.kept)
        climb = (state.kept[place],) * 2
        heat = math.exp(random.uniform(*np.log(_HEAT)))
        return replace(state, climb=climb, level=level, idle=state.idle + 1), heat

    def _round(
        self, change: Array, softness: float, heat: float, random: np.random.Generator
    ) -> tuple[Array, bool]:
        """The network after the swaps, and whether all the options were considered."""
        estimates = self._swaps.near(change, softness, random)
        trials = estimates is None
        estimates = estimates or Trials(self._swaps, change, self._width, random)

        def stopping() -> bool:
            return self._stopping() or (trials and self._spent() >= 1)

        selection = Selection(self._options, change, estimates.pool)
        Moves(selection, estimates, random, stopping).improve(heat, self._swaps.limited)
        self._swaps.work += estimates.work
        return selection.change, len(estimates.pool) == len(self._options.edge)

    def _starts(self, relaxed: Array | None) -> Iterator[Array]:
        options, random = self._options, self._random(0)
        if relaxed is not None and options.whole:
            yield from starts.roundings(options, relaxed, random)
            if self._swaps.estimating:  # a brief relaxation has yet to follow its own slopes
                yield starts.steepest(options, self._swaps.slopes(relaxed))
        first = np.zeros(self._size)
        if self._swaps.loss(first) >= NO_VALUE:
            joined = starts.spanning(options, np.abs(options.full) / options.shares)
            first = first if joined is None else joined
        yield from self._greedy(first, random)
        yield first

    def _greedy(self, first: Array, random: np.random.Generator) -> Iterator[Array]:
        """The greedy rules that can be afforded: by the gradient, and by the true gains."""
        swaps, options = self._swaps, self._options
        steps = max(options.most - int(np.count_nonzero(first)), 1)
        if steps <= swaps.gradients or not swaps.estimating:
            yield starts.by_gradient(options, first, swaps.slopes, swaps.gradients, self._stopping)
        width = swaps.trials // steps
        for thrift in (1.0, 0.0) if np.ptp(options.shares) or swaps.limited else (1.0,):
            estimates = swaps.exactly(first)
            if estimates is None and width >= (len(options.edge) if swaps.estimating else 2):
                estimates = Trials(swaps, first, width, random)
            if estimates is not None:
                selection = Selection(options, first, estimates.pool)
                Moves(selection, estimates, random, self._stopping).fill(thrift)
                yield selection.change

    def _best_of_all(self, best: Choice, choices: Array) -> Choice:
        """The choices come with the fewest changes first, and of equals the first is kept."""
        if self._options.nodes is not None:
            choices = choices[[self._options.admits(change) for change in choices]]
        best = best._replace(loss=best.loss + 4 * GAIN * abs(best.loss))
        for first in range(0, len(choices), _CHUNK):
            if self._stopping():
                break
            losses = self._swaps.losses(part := choices[first : first + _CHUNK])
            found = Choice.of(float(losses.min()), part[losses.argmin()])
            best = found if _beats(found, best) else best
        return best

    def _each_judged(self, changes: Iterable[Array]) -> Sequence[Choice]:
        found = []
        for change in changes:
            found.append(self._judged(change))
            if self._stopping():
                break
        return found

    def _judged(self, change: Array) -> Choice:
        """With its exact loss, or one worse than any if the network is not admissible."""
        options = self._options
        if options.admits(change := options.fitted(change)):
            return Choice.of(self._swaps.loss(change), change)
        return Choice.of(NO_VALUE * (2 + Selection(options, change).misses()), change)

    def _spent(self) -> float:
        return self._swaps.work / (self._swaps.allowance * self._effort * self._share)

    def _random(self, number: int) -> np.random.Generator:
        return np.random.default_rng(
            np.random.SeedSequence(self._seed, spawn_key=(_STREAM, number))
        )


def _beats(one: Choice, other: Choice, share: float = 0.0) -> bool:
    return one.loss + (GAIN + share) * abs(one.loss) < other.loss
