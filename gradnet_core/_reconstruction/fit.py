"""The fit: Gauss-Newton rounds, each of which also chooses the edges and estimates the noise.

The node filter gets near the answer cheaply. The joint filter then ends it, if it fits in memory.
"""

from contextlib import suppress

import numpy as np

from gradnet_core._deadline import out_of_time
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._reconstruction import noise
from gradnet_core._reconstruction.filters import JointFilter, NodeFilter, Noise
from gradnet_core._reconstruction.linear import Linear
from gradnet_core._reconstruction.record import Record
from gradnet_core._reconstruction.regression import Regression, Review
from gradnet_core._reconstruction.selection import Quadratic
from gradnet_core._reconstruction.unknowns import Unknowns

_ROUNDS, _NODE_ROUNDS = 40, 8
_REACH = 0.9  # step × pace: beyond it, derivatives taken half way are too rough
_MOST_PARTS = 12  # of a usual interval
_MOST_NUMBERS = 80_000_000  # held by the joint filter
_FEW_FOR_NODES, _FEW_FOR_JOINT = 2000, 150  # candidates: so few are all tried in every round
_SOLVER_SHARE = 0.01  # of the noise: the integrator's tolerance


class Fit:
    """A fit from a starting point, which `run` moves on.

    Attributes:
        point, free: The unknowns, and which of them are fitted.
        last, review: The last round's regression, and what its errors say.
        pace: How fast the dynamics change. See `Linear.pace`.
        persistence: By how much errors that are not independent in time widen a variance.
        converged: Whether another round would change nothing that matters.
    """

    last: Regression
    review: Review

    def __init__(self, unknowns: Unknowns, record: Record, point: Array) -> None:
        self.unknowns, self.record, self.point = unknowns, record, point
        self.free = (point != unknowns.base) & (unknowns.lower < unknowns.upper)
        self.pace, self.persistence, self.converged = 0.0, 1.0, False
        self._path, self._correlation, self._joint = record.filled, 1.0, False
        self._noise: Noise | None = None
        self._merits = np.zeros(unknowns.edges)
        self._rows, self._choices = len(record.times), list[bytes]()

    def run(self) -> None:
        """Go on until it converges or time runs out. A bad start raises `DivergenceError`."""
        joint_rounds, sound = 0, None
        for done in range(_ROUNDS):
            state = self.point, self.free, self._path, self._noise, self._joint, self._merits
            free = self.free
            try:
                still = self._round()
            except DivergenceError:
                if sound is None:
                    raise
                self.point, self.free, self._path, self._noise, self._joint, self._merits = sound
                self._round()
                return
            sound, joint_rounds = state, joint_rounds + self._joint
            if not self._joint and self.affords(int(1.5 * self.free.sum())):
                self._joint = done >= _NODE_ROUNDS or self._near(free)
                if self._joint and self._undriven(0.05):  # too little for the node filter to judge
                    found = self.review.noise
                    levels = np.r_[found.levels[0], noise.floors(self.record)[1]]
                    self._noise = Noise(levels, found.shares)
            elif still and joint_rounds != 1:
                residuals = self.last.residuals[self.last.linear.samples]
                persistence = noise.persistence(residuals, self.last.after.count)
                self.converged = persistence <= 1.2 * self.persistence
                self.persistence, self._choices = max(persistence, self.persistence), []
            if self.converged or out_of_time() or (self.lost and done >= _NODE_ROUNDS // 2 + 1):
                return

    @property
    def lost(self) -> bool:
        """Whether samples say so little of each other that a wrong network may fit as well."""
        record = self.record
        far = (0.5 if record.circular else 1.25) * record.spread
        measured, driven = self.review.noise.levels * [1, record.interval]
        unexplained = driven > 0.1 * record.motion**2 or measured > 0.4 * record.spread**2
        return bool(record.motion > far and unexplained)

    def affords(self, unknowns: int) -> bool:
        """Whether the joint filter fits in memory with so many unknowns."""
        n = self.record.values.shape[1]
        return self._rows * n * (8 * n + 2 * unknowns) + 4 * unknowns**2 <= _MOST_NUMBERS

    def _near(self, before: Array) -> bool:
        """Whether the last round changed few edges, or tried all under much the right noise."""
        assumed, found = self.last.filter.noise, self.review.noise
        ratio = found.over(self.record.interval) / assumed.over(self.record.interval)
        if 0.25 < ratio < 4 and len(self.last.chosen) >= len(self.unknowns.candidates):
            return True
        few = (before != self.free).sum() <= 0.25 * self.free.sum()
        return bool(few and (before.any() or self._merits.max() < self.last.penalty))

    def _undriven(self, share: float) -> bool:
        """Whether the dynamics add less than this share of a measurement's noise to a sample."""
        measurement, dynamics = self.review.noise.levels
        return bool(dynamics * self.record.interval < share * measurement)

    def _round(self) -> bool:
        """Take a step, and say whether it was too small to matter."""
        vars(self).pop("last", None)  # it holds most of the memory
        linear = self._linear()
        assumed = self._noise or noise.first_guess(self.record, linear.gaps[linear.samples])
        chosen = self._chosen()
        filter = (JointFilter if self._joint and self.affords(0) else NodeFilter)(linear, assumed)
        self.last = last = Regression(filter, chosen, self.free, self._caution, not self._cycling)
        wanted, last.after = last.after, _shortened(last)
        self.review = review = last.review()
        self.point, self.free = last.point(last.after), self.free.copy()
        self.free[chosen] = last.after.free
        self._path, self._noise, self._correlation = review.path, review.noise, review.correlation
        edges = slice(self.unknowns.edges)
        room = np.where(
            review.estimates > 0, self.unknowns.upper[edges], self.unknowns.lower[edges]
        )
        able = (room != self.point[edges]) & ~self.free[edges]
        self._merits = np.square(review.estimates / review.stderr) * able
        untried = np.delete(self._merits, chosen[chosen < self.unknowns.edges])
        threshold = last.penalty / self._correlation
        if not self._cycling and review.settled and (wanted.free != last.before.free).any():
            self._choices.append(np.flatnonzero(self.free).tobytes())
        searched = self._cycling or untried.max(initial=0) < threshold
        return review.settled and self._small(wanted) and searched

    @property
    def _cycling(self) -> bool:
        """Whether the search has come back to an earlier choice, as marginal edges come and go."""
        return len(set(self._choices)) < len(self._choices)

    def _small(self, after: Quadratic) -> bool:
        """Whether a step gains next to nothing, or leaves the next far within the error bars."""
        before, count = self.last.before, after.free.sum()
        step = after.point - before.point
        if (before.free == after.free).all():
            # Without noise in the dynamics, each short step is a small part of the last.
            short = np.linalg.norm(step) < 0.02 * np.linalg.norm(after.point)
            quick = self.last.joint and short and self._undriven(0.01)
            stride = step @ (before.normal @ step) / after.variance
            return bool(stride <= 1 + count * (2 if quick else 0.05))
        gain = (before.total - after.total) / after.variance
        return bool(gain - self.last.penalty * (count - before.free.sum()) <= 2 + 0.02 * count)

    @property
    def _caution(self) -> float:
        return self._correlation * self.persistence

    def _linear(self) -> Linear:
        """The linear model, on steps that are short enough for the dynamics at this point."""
        record = self.record
        size = self._noise.over(record.interval) ** 0.5 if self._noise else record.motion
        tolerance = _SOLVER_SHARE * max(min(size, record.motion), noise.floors(record)[0] ** 0.5)
        parts = np.clip(_MOST_NUMBERS // 40 // record.values.size, 1, _MOST_PARTS)
        shortest = 1.01 * record.interval / parts

        def around() -> Linear:
            longest = max(_REACH / self.pace, shortest) if self.pace else np.inf
            return Linear.around(self.unknowns, record, self.point, self._path, longest, tolerance)

        linear = around()
        if not 0.75 * self.pace <= (pace := linear.pace()) <= 1.1 * self.pace:
            self.pace, longest = pace, linear.lengths.max()
            if longest * pace > 1.5 * _REACH and longest > shortest:
                del linear
                linear = around()
        self._rows = len(linear.times)
        return linear

    def _chosen(self) -> Array:
        """The free unknowns, and the edges with the best case for joining them."""
        unknowns, n = self.unknowns, self.record.values.shape[1]
        chosen = self.free | (self.point != unknowns.base)
        chosen &= unknowns.lower < unknowns.upper
        few = _FEW_FOR_JOINT if self._joint else _FEW_FOR_NODES
        if len(unknowns.candidates) <= max(few, 4 * n * (not self._joint)):
            chosen[unknowns.candidates] = True
        else:
            best = np.flatnonzero(self._merits > 1)
            most = max(n if self._joint else 2 * n, self.free.sum() // 3)
            chosen[best[np.argsort(-self._merits[best])[:most]]] = True
        return np.flatnonzero(chosen)


def _shortened(regression: Regression) -> Quadratic:
    """The regression's step, halved until the model itself bears it out."""
    before, after = regression.before, regression.after
    step, edges = after.point - before.point, np.isfinite(before.base)
    if all(
        np.linalg.norm(step[k]) <= 0.1 * np.linalg.norm(before.point[k]) for k in (edges, ~edges)
    ):
        return after
    for halvings in range(1, 8):
        allowed = max(before.total, after.total) + 4 * after.variance * np.sqrt(after.free.sum())
        with suppress(DivergenceError):
            if regression.total_at(after) <= allowed:
                return after
        after = before.moved(before.point + step / 2**halvings, before.free | after.free)
    return before
