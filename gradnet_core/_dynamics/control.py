"""The choice of steps. It runs as Python over torch's steps, and is translated for compiled ones.

So it keeps to the part of Python that `compiler.translation` describes.
"""

from dataclasses import dataclass
from math import inf, sqrt
from typing import Protocol

from gradnet_core._dynamics.compiler.translation import Floats, Ints

GOING, UNDERFLOW, EXHAUSTED, NOT_FINITE, UNSTABLE = range(5)

_SHORTEST = 4e-15  # of the time: a few of its last digits
_RADIUS_AGE = 25  # steps for which an estimate of the spectral radius serves
_MARGIN = 1.2  # power iteration approaches that radius from below
_MOST_FORCED = 3


class Steps(Protocol):
    """A state, and the arithmetic of one step from it."""

    def begin(self, t: float, end: float, index: int) -> None:
        """Find the rate at the state, and the noise for the chunk's step of this index."""

    def attempt(self, t: float, end: float, level: int) -> None:
        """Find the state at the end. `level` picks a Chebyshev method."""

    def error(self, t: float, end: float) -> float:
        """Find the rate at the end, and the attempt's error as a share of the tolerance."""

    def growth(self, step: float) -> float:
        """`unstable_growth` over the last step."""

    def stretch(self, t: float, fresh: int) -> float:
        """One round of power iteration on the Jacobian, with a new direction added if `fresh`."""

    def output(self, index: int, share: float, step: float) -> None:
        """Give the state at this share of the attempt."""

    def accept(self, index: int) -> None:
        """Move to the end of the attempt."""


def stage_time(t: float, end: float, share: float, rounding: float) -> float:
    """A time within a step, just short of its ends, where f may jump."""
    inset = min(rounding * max(abs(t), abs(end)) / abs(end - t), 0.5)
    return t + (end - t) * min(max(share, inset), 1 - inset)


def tempered(first: float, second: float) -> float:
    """The error from the mean squares of a method's estimates, as DOP853 joins them."""
    return first / sqrt(first + 0.01 * second + 1e-300)


def unstable_growth(
    step: float, state: float, move: float, change: float, both: float, rate: float, earlier: float
) -> float:
    """The factor by which the rate grew over a step too long to be stable, and otherwise 0.

    The arguments are the squared norms of the state, its move, the rate's change, and the rate now
    and earlier. `both` is the product of move and change. An unstable step changes the rate by
    more than twice the move over the step, and not along the move, as true growth would.
    """
    if not state + rate < inf:
        return inf
    too_long = step * step * change > max(4 * move, 1e-4 * state)
    against = step * both < 0.5 * abs(step) * sqrt(move) * sqrt(change)
    return sqrt(rate / max(earlier, 1e-300)) if too_long and against and rate > earlier else 0.0


def spectral_radius(steps: Steps, t: float) -> float:
    """Of the Jacobian at the state, after `begin`."""
    earlier, radius, rounds = 0.0, steps.stretch(t, 1), 1
    while rounds < 4 or (rounds < 50 and abs(radius - earlier) > 0.01 * radius):
        earlier, radius, rounds = radius, steps.stretch(t, 0), rounds + 1
    return max(radius, earlier)


@dataclass
class Control:
    """How far a solve has come. Each `advance` leaves its steps in `marks` and `levels`.

    Steps land on each of the `stops`. Fixed steps, with `order` 0, go from one to the next.
    """

    times: Floats
    stops: Floats
    stop_count: int
    order: int
    reaches: Floats
    level_count: int
    attempts_left: int
    patience: int  # how many unstable steps in a row end the solve
    marks: Floats
    levels: Ints
    time: float
    length: float
    taken: int = 0
    stop: int = 0
    filled: int = 1
    fresh: int = 1
    rejected: int = 0
    forced: int = 0
    radius: float = 0.0
    age: int = _RADIUS_AGE
    streak: int = 0
    grown: float = 1.0

    def advance(self, steps: Steps, most: int) -> int:
        """Take up to this many steps, and say how it went."""
        self.taken, self.marks[0], status = 0, self.time, GOING
        while status == GOING and self.taken < most and self.stop < self.stop_count:
            if self.order > 0:  # noqa: SIM108 (a translated `a if c else b` runs both)
                status = self.adaptive_step(steps)
            else:
                status = self.fixed_step(steps)
        return status

    def fixed_step(self, steps: Steps) -> int:
        t, end = self.time, self.stops[self.stop]
        steps.begin(t, end, self.taken)
        if self.stop > 0:
            growth = steps.growth(self.length)
            if growth == inf:
                return NOT_FINITE
            self.streak = self.streak + 1 if growth > 0 else 0
            self.grown = self.grown * growth if growth > 0 else 1.0
            if self.streak >= self.patience and self.grown > 2:
                return UNSTABLE
        steps.attempt(t, end, 0)
        self.length = end - t
        self.accept(steps, end, 0)
        return GOING

    def adaptive_step(self, steps: Steps) -> int:
        t, goal = self.time, self.stops[self.stop]
        shortest = _SHORTEST * max(abs(t), 1e-10 * abs(goal))
        length = max(self.length, shortest)
        if self.fresh:
            steps.begin(t, goal if length > abs(goal - t) else self.toward(goal, length), 0)
            self.fresh = 0
        if self.level_count > 0:
            if self.age >= _RADIUS_AGE:
                self.radius, self.age = max(1e-300, _MARGIN * spectral_radius(steps, t)), 0
            length = max(min(length, self.reaches[self.level_count - 1] / self.radius), shortest)
        end = goal if 1.01 * length >= abs(goal - t) else self.toward(goal, length)
        step, level = abs(end - t), 0
        while level + 1 < self.level_count and self.reaches[level] < step * self.radius:
            level += 1
        if self.attempts_left == 0:
            return EXHAUSTED
        self.attempts_left -= 1
        steps.attempt(t, end, level)
        error = steps.error(t, end)
        factor = min(max(0.1, 0.9 * pow(max(error, 1e-30), -1 / self.order)), 10.0)
        if error <= 1:
            self.length = step * (min(factor, 1.0) if self.rejected else factor)
            self.length = max(self.length, length) if step < 0.5 * length else self.length
            self.fresh, self.forced = int(end == goal), 0
        elif length > shortest:
            self.length, self.rejected = min(step, length) * factor, 1
            self.age = _RADIUS_AGE if self.age > 0 else 0
            return GOING
        elif error < inf and self.forced < _MOST_FORCED:  # f jumps within this shortest step
            self.fresh, self.forced = 1, self.forced + 1
        else:
            return UNDERFLOW
        self.rejected, self.age = 0, self.age + 1
        self.accept(steps, end, level)
        return GOING

    def toward(self, goal: float, length: float) -> float:
        return self.time + (length if goal > self.time else -length)

    def accept(self, steps: Steps, end: float, level: int) -> None:
        self.filled = give_outputs(steps, self.times, self.filled, self.time, end)
        steps.accept(self.taken)
        self.stop += int(end == self.stops[self.stop])
        self.levels[self.taken] = level
        self.taken += 1
        self.time, self.marks[self.taken] = end, end


def give_outputs(steps: Steps, times: Floats, filled: int, t: float, end: float) -> int:
    """Give the states at the times within an attempt. The times end with a NaN."""
    while (times[filled] - t) / (end - t) <= 1:
        steps.output(filled, (times[filled] - t) / (end - t), end - t)
        filled += 1
    return filled
