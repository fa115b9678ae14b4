"""One regression on the linear model: its best step, the noise, and the case for every edge."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri

from gradnet_core._graph import Array
from gradnet_core._reconstruction import noise
from gradnet_core._reconstruction.filters import Filter, JointFilter, Noise
from gradnet_core._reconstruction.regressors import Regressors
from gradnet_core._reconstruction.selection import Quadratic, Solve, part, solver

_FALSE_EDGES = 0.05  # expected in a whole network, at most
_DRAWS = 8  # of each kind of noise


@dataclass(frozen=True)
class Review:
    """What the errors that a step leaves have to say.

    Attributes:
        noise: The noise that they show.
        settled: Whether that is near enough to what the filter assumed.
        estimates, stderr: For each edge that is not fitted, its change if it alone were added.
        correlation: By how much errors that the filter leaves correlated widen a variance.
        path: The best guess of the state at each sample.
    """

    noise: Noise
    settled: bool
    estimates: Array
    stderr: Array
    correlation: float
    path: Array


class Regression:
    """The filtered errors as a linear function of the `chosen` unknowns.

    `before` and `after` are their sum of squares around the linear model's point and the best one.
    `caution` multiplies the variance by which an edge is judged, if the step may `select` them.
    """

    def __init__(
        self, filter: Filter, chosen: Array, free: Array, caution: float, select: bool
    ) -> None:
        self.filter, self.linear, self.chosen = filter, filter.linear, chosen
        linear, unknowns, record = self.linear, self.linear.unknowns, self.linear.record
        self.slopes = linear.by_unknowns(chosen)
        self.regressors = filter.regressors(self.slopes)
        self._forcing = filter.forcing(linear.gaps)
        self.errors = filter.whiten(self._forcing)
        self.before = Quadratic(
            self.regressors.normal(),
            self.regressors.slopes(self.errors)[:, 0],
            float(np.square(self.errors).sum()),
            linear.point[chosen],
            free[chosen],
            unknowns.base[chosen],
            unknowns.lower[chosen],
            unknowns.upper[chosen],
            int(linear.informative.sum()),
            noise.floors(record)[0] / filter.noise.over(record.interval),
        )
        self.penalty = caution * float(chdtri(1, _FALSE_EDGES / len(unknowns.candidates)))
        self.after = self.before.selected(self.penalty) if select else self.before.solved()

    @property
    def joint(self) -> bool:
        """Whether the errors are independent from node to node too."""
        return isinstance(self.filter, JointFilter)

    def point(self, around: Quadratic) -> Array:
        """All the unknowns, with the chosen ones as these are."""
        point = self.linear.point.copy()
        point[self.chosen] = around.point
        return point

    def total_at(self, around: Quadratic) -> float:
        """The sum of squares there by the model itself, rather than the linear one."""
        gaps = self.linear.gaps_at(self.point(around))
        return float(np.square(self.filter.whiten(self.filter.forcing(gaps))).sum())

    @cached_property
    def residuals(self) -> Array:
        """The errors after the step."""
        step = self.after.point - self.before.point
        return np.asarray(self.errors + self.regressors.times(step[:, None]))

    def widened(self, which: Array) -> tuple[Regressors, Array, Any]:
        """Regressors that include these unknowns, their places there, and their normal matrix."""
        if np.isin(which, self.chosen).all():
            places = self.chosen.searchsorted(which)
            return self.regressors, places, part(self.after.normal, places)
        regressors = self.filter.regressors(self.linear.by_unknowns(which))
        return regressors, np.arange(len(which)), regressors.normal()

    def review(self) -> Review:
        """Judge the residuals against those of simulated noise."""
        filter, linear, assumed = self.filter, self.linear, self.filter.noise
        free = np.flatnonzero(self.after.free)
        solve = solver(part(self.after.normal, free))
        sums: list[Array | float] = [0.0] * 4
        for kinds in noise.draws(filter, _DRAWS, assumed.shares):
            errors = filter.whiten(np.concatenate(kinds, 2))
            slopes = self.regressors.slopes(errors)
            steps = np.zeros_like(slopes)
            steps[free] = solve(slopes[free])
            errors -= self.regressors.times(steps)
            evidence, scores, _ = self._summary(errors)
            squares = np.einsum("tnk,tnk->k", errors, errors)
            found = evidence, np.square(scores.T), squares, (steps * slopes).sum(0)
            sums = [  # the last axis becomes the two kinds
                total + own.reshape(*own.shape[:-1], 2, -1).sum(-1) / _DRAWS
                for total, own in zip(sums, found, strict=True)
            ]
        by_node, spreads, left, fitted = map(np.asarray, sums)
        evidence, scores, adjoint = self._summary(self.residuals)
        least, counts = noise.floors(linear.record), linear.informative.sum(0)
        expected, evidence = by_node.sum(1), evidence[..., 0]
        levels = noise.matching_levels(evidence.sum(1), expected, least)
        own, usual = assumed.levels @ evidence, assumed.levels @ (by_node @ levels)
        shares = noise.matching_shares(assumed.shares, own, usual, counts)
        shares = shares if (levels > least).any() else np.ones(len(shares))
        drift = np.r_[expected @ levels, shares] / np.r_[expected @ assumed.levels, assumed.shares]
        variance = left @ levels / max(self.after.count - len(free), 1)
        estimates, stderr = self._case(scores[0], spreads @ levels, variance, solve)
        step = self.slopes.times(self.after.point - self.before.point)
        correlation = 1.0
        if not self.joint and len(free) >= 20:
            correlation = max(fitted @ levels / len(free) / variance, 1.0)
        settled = not (np.abs(np.log(drift)) > np.r_[0.25, 0.25, [0.7] * len(shares)]).any()
        path = filter.path(self._forcing + filter.pushed(step[..., None]), adjoint)
        return Review(Noise(levels, shares), settled, estimates, stderr, correlation, path)

    def _summary(self, errors: Array) -> tuple[Array, Array, Array]:
        adjoint = self.filter.adjoint(errors)
        by_rates = self.filter.pushed(adjoint, back=True)
        return noise.evidence(self.filter, adjoint, by_rates), self.linear.scores(by_rates), adjoint

    def _case(
        self, scores: Array, spreads: Array, variance: float, solve: Solve
    ) -> tuple[Array, Array]:
        """Each edge's estimate and error, from its score and that score's variance under noise."""
        if self.joint:  # the chosen ones are known exactly
            free, normal = self.after.free, self.after.normal
            others = np.flatnonzero(~free & (self.chosen < len(scores)))
            across = normal[free][:, others]
            left = normal.diagonal()[others] - (across * solve(across)).sum(0)
            scores[self.chosen[others]] = self.after.slope[others]
            spreads[self.chosen[others]] = variance * left
        known = spreads > 0
        spreads = np.where(known, spreads, np.inf)
        return -scores * variance / spreads, np.where(known, variance / np.sqrt(spreads), np.inf)
