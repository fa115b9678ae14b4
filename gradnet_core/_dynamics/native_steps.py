"""The steps and their exact adjoint, for any compiled f. They are compiled once, for all models.

This file is translated, as `compiler.translation` describes. A matrix is its rows, end to end.
"""

from dataclasses import dataclass
from math import sqrt

from gradnet_core._dynamics.compiler.translation import UNSET, Floats, Ints, Kernel, Table
from gradnet_core._dynamics.control import stage_time, tempered, unstable_growth
from gradnet_core._dynamics.methods import DEGREE
from gradnet_core._dynamics.vectors import (
    add,
    clear,
    combine,
    copy,
    dot,
    dot_of_differences,
    mean_size,
    mean_square_error,
    multiply,
    recur,
)


@dataclass
class Function:
    """A compiled function of `compiler.source`, with room for the work of each stage."""

    forward: Kernel
    backward: Kernel
    table: Table
    work: Floats
    slopes: Floats
    size: int

    def value(self, t: float, x: Floats, result: Floats, stage: int) -> None:
        self.forward(t, x, result, self.work[stage * self.size :], self.table)

    def pull(self, x: Floats, slope: Floats, x_slope: Floats, stage: int) -> None:
        self.backward(x, slope, x_slope, self.slopes, self.work[stage * self.size :], self.table)


@dataclass
class NativeSteps:
    """`control.Steps`, and the way back. The method's fields are those of `methods.Method`.

    Unless it is to `keep` them, all stages share one room, which stays in the processor's cache.
    While `taping`, each step has rooms of its own, and the way back need not take it again.
    """

    n: int
    f: Function
    g: Function
    noisy: int
    stages: int
    weights: Floats
    transposed: Floats
    errors: Floats
    error_count: int
    within: Floats
    recurrence: Floats
    starts: Ints
    stiff: int
    rounding: float
    rtol: float
    atol: Floats
    least: float
    state: Floats
    new: Floats
    rates: Floats
    inner: Floats  # the stages' states
    scratch: Floats
    zeros: Floats
    mixed: Floats  # an interpolant's weights
    direction: Floats
    outputs: Floats  # going back, their slopes
    recording: int
    # The rest is set when it is needed.
    probe: Floats = UNSET
    normals: Floats = UNSET
    record: Floats = UNSET  # the chunk's first state, and that after each step
    slopes: Floats = UNSET  # by each stage's state, by the end, and the outputs' slopes' moments
    keep: int = 0
    taping: int = 0

    def begin(self, t: float, end: float, index: int) -> None:
        n, now = self.n, stage_time(t, end, 0.0, self.rounding)
        if not self.error_count:  # for `growth`
            copy(self.rates[(self.stages + 1) * n :], self.rates[n:], n)
        self.f.value(now, self.state, self.rates[n:], 0)
        if self.noisy:
            self.g.value(now, self.state, self.rates, 0)
            multiply(self.rates, 1 / sqrt(abs(end - t)), self.normals[index * n :], n)

    def stage(self, j: int) -> Floats:
        return self.state if j == 0 else self.inner[(j if self.keep else j % 3) * self.n :]

    def attempt(self, t: float, end: float, level: int) -> None:
        n, s, first = self.n, self.stages, 1 - self.noisy
        if self.stiff:
            self.chebyshev(t, end, level)
            return
        for j in range(1, s + 1):
            row, x = self.weights[j * (s + 2) :], self.new if j == s else self.stage(j)
            combine(x, self.state, end - t, row[first:], self.rates[first * n :], j + 1 - first, n)
            if j < s:
                now = stage_time(t, end, row[0], self.rounding)
                self.f.value(now, x, self.rates[(j + 1) * n :], j * self.keep)

    def chebyshev(self, t: float, end: float, level: int) -> None:
        n, count, first = self.n, self.starts[level + 1] - self.starts[level], self.rates[self.n :]
        for j in range(count):
            row, now = self.recurrence[5 * (self.starts[level] + j) :], self.stage(j)
            if j > 0:
                self.f.value(stage_time(t, end, row[4], self.rounding), now, self.scratch, 0)
            to, before = (
                self.new if j + 1 == count else self.stage(j + 1),
                self.stage(max(j - 1, 0)),
            )
            recur(to, self.state, now, before, self.scratch if j else first, first, row, end - t, n)
        copy(self.rates, self.new, n)
        add(self.rates, -1.0, self.state, n)

    def error(self, t: float, end: float) -> float:
        n, s, first, h = self.n, self.stages, 1 - self.stiff, end - t
        last = s * self.taping  # its room is that of the next step's first stage
        self.f.value(
            stage_time(t, end, 1.0, self.rounding), self.new, self.rates[(s + 1) * n :], last
        )
        least, main, second = self.least * mean_size(self.state, n), 0.0, 0.0
        for k in range(self.error_count):
            copy(self.mixed, self.errors[k * (s + 2) :], s + 2)
            self.mixed[0] /= h
            weights, rates = self.mixed[first:], self.rates[first * n :]
            combine(self.scratch, self.zeros, h, weights, rates, s + 2 - first, n)
            found = mean_square_error(
                self.scratch, self.state, self.new, self.atol, least, self.rtol, n
            )
            main, second = main if k else found, found if k else 0.0
        return tempered(main, second)

    def growth(self, step: float) -> float:
        n, x, earlier = self.n, self.state, self.new
        rate, before = self.rates[n:], self.rates[(self.stages + 1) * n :]
        move = dot_of_differences(x, earlier, x, earlier, n)
        change = dot_of_differences(rate, before, rate, before, n)
        both = dot_of_differences(x, earlier, rate, before, n)
        now, then = dot(rate, rate, n), dot(before, before, n)
        return unstable_growth(step, dot(x, x, n), move, change, both, now, then)

    def stretch(self, t: float, fresh: int) -> float:
        n, direction, rate = self.n, self.direction, self.inner
        if fresh:
            add(direction, 0.1, self.probe, n)
            self.f.value(t, self.state, rate, 0)
        size = sqrt(dot(self.state, self.state, n))
        shift = 1e-7 * (size if size > 0 else 1.0)
        copy(self.new, self.state, n)
        add(self.new, shift / sqrt(dot(direction, direction, n)), direction, n)
        self.f.value(t, self.new, self.scratch, 0)
        add(self.scratch, -1.0, rate, n)
        length = sqrt(dot(self.scratch, self.scratch, n))
        if length > 0 and length < 1e300:
            clear(direction, n)
            add(direction, 1 / length, self.scratch, n)
        return length / shift

    def output(self, index: int, share: float, step: float) -> None:
        n, width, to = self.n, self.stages + 2, self.outputs[index * self.n :]
        if share == 1:
            copy(to, self.new, n)
            return
        for j in range(1, width):
            weight = 0.0
            for p in range(DEGREE):
                weight = (weight + self.within[(DEGREE - 1 - p) * width + j]) * share
            self.mixed[j] = weight
        combine(to, self.state, step, self.mixed[1:], self.rates[n:], width - 1, n)

    def accept(self, index: int) -> None:
        n = self.n
        self.state, self.new = self.new, self.state
        if self.error_count:
            copy(self.rates[n:], self.rates[(self.stages + 1) * n :], n)
        if self.recording:
            copy(self.record[(index + 1) * n :], self.state, n)
        self.wind(1)

    def wind(self, steps: int) -> None:
        """Move along the tape."""
        stages = steps * self.stages * self.taping
        self.inner, self.f.work = self.inner[stages * self.n :], self.f.work[stages * self.f.size :]

    def replay(self, marks: Floats, levels: Ints, count: int) -> None:
        """Fill the record from its first state."""
        self.keep = 0
        for k in range(count):
            self.state, self.new = self.record[k * self.n :], self.record[(k + 1) * self.n :]
            self.begin(marks[k], marks[k + 1], k)
            self.attempt(marks[k], marks[k + 1], levels[k])

    def retrace(self, marks: Floats, levels: Ints, count: int, times: Floats, last: int) -> int:
        """Carry the slope by the recorded chunk's end back to its start, with those of the outputs.

        That slope is row s of `slopes`. Returns the last output before the chunk.
        """
        n, s = self.n, self.stages
        slope, moments = self.slopes[s * n :], self.slopes[(s + 1) * n :]
        self.keep = 1
        for back in range(count):
            k = count - 1 - back
            t, end, within = marks[k], marks[k + 1], 0
            self.state, self.new = self.record[k * n :], self.record[(k + 1) * n :]
            self.wind(-1)
            if not self.taping:
                self.begin(t, end, k)
                self.attempt(t, end, levels[k])
            elif self.noisy:
                self.g.value(stage_time(t, end, 0.0, self.rounding), self.state, self.scratch, 0)
            while last > 0 and (times[last] - t) / (end - t) > 0:
                share, given = (times[last] - t) / (end - t), self.outputs[last * n :]
                if share == 1:
                    add(slope, 1.0, given, n)
                else:
                    clear(moments, (DEGREE + 1) * n * (1 - within))
                    within, weight = DEGREE, share
                    for p in range(DEGREE):
                        add(moments[p * n :], weight, given, n)
                        weight *= share
                    add(moments[DEGREE * n :], 1.0, given, n)
                last -= 1
            if self.stiff:
                self.retrace_chebyshev(t, end, levels[k])
            else:
                self.retrace_step(t, end, k, within)
        return last

    def rate_slope(self, j: int, first: int, within: int, h: float) -> None:
        """Into `scratch`: the slope by rate j, from the rows of `slopes` from `first` on."""
        n, s = self.n, self.stages
        weights = self.transposed[j * (s + 1 + DEGREE) + first :]
        rows = s + 1 + within - first
        combine(self.scratch, self.zeros, h, weights, self.slopes[first * n :], rows, n)

    def retrace_step(self, t: float, end: float, index: int, within: int) -> None:
        n, s, slope = self.n, self.stages, self.slopes[self.stages * self.n :]
        if within:  # the interpolant needs the rate at the end
            self.f.value(stage_time(t, end, 1.0, self.rounding), self.new, self.scratch, s)
            self.rate_slope(s + 1, s + 1, within, end - t)
            self.f.pull(self.new, self.scratch, self.inner, s)
            add(slope, 1.0, self.inner, n)
        for back in range(s):
            j = s - 1 - back
            self.rate_slope(j + 1, j + 1, within, end - t)
            self.f.pull(self.stage(j), self.scratch, self.slopes[j * n :], j)
        if self.noisy:
            self.rate_slope(0, 1, 0, end - t)
            multiply(self.scratch, 1 / sqrt(abs(end - t)), self.normals[index * n :], n)
            self.g.pull(self.state, self.scratch, self.inner, 0)
            add(slope, 1.0, self.inner, n)
        for j in range(s):
            add(slope, 1.0, self.slopes[j * n :], n)
        if within:
            add(slope, 1.0, self.slopes[(s + 1 + DEGREE) * n :], n)

    def retrace_chebyshev(self, t: float, end: float, level: int) -> None:
        """In terms of the stages' moves from the state, each of which has a slope."""
        n, h, count = self.n, end - t, self.starts[level + 1] - self.starts[level]
        pulled, slope, first = self.slopes, self.slopes[n:], self.slopes[2 * n :]
        later, now, before = self.slopes[3 * n :], self.slopes[4 * n :], self.slopes[5 * n :]
        clear(first, 4 * n)
        copy(later, slope, n)
        for back in range(count):
            j = count - 1 - back
            row = self.recurrence[5 * (self.starts[level] + j) :]
            self.f.value(stage_time(t, end, row[4], self.rounding), self.stage(j), self.scratch, 0)
            add(first, h * row[3], later, n)
            combine(self.scratch, self.zeros if j else first, h, row[2:], later, 1, n)
            self.f.pull(self.stage(j), self.scratch, pulled, 0)
            add(slope, 1.0, pulled, n)
            add(now, 1.0, pulled, n)
            add(now, row[0], later, n)
            combine(before, self.zeros, 1.0, row[1:], later, 1, n)
            later, now, before = now, before, later


def orbit(f: Function, states: Floats, first: int, count: int, n: int) -> None:
    """Fill a map's states from their first row, which is that of step `first`."""
    for k in range(count):
        f.value(first + k, states[k * n :], states[(k + 1) * n :], 0)


def retrace_orbit(
    f: Function, states: Floats, first: int, count: int, n: int, slopes: Floats, scratch: Floats
) -> None:
    """Carry the states' slopes back to their first row."""
    for back in range(count):
        k = count - 1 - back
        f.value(first + k, states[k * n :], scratch, 0)
        f.pull(states[k * n :], slopes[(k + 1) * n :], scratch, 0)
        add(slopes[k * n :], 1.0, scratch, n)
