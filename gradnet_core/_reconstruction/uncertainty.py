"""Error bars, the edges that a record cannot determine, and the error on a held-out part."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from gradnet_core._deadline import out_of_time
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._reconstruction import noise
from gradnet_core._reconstruction.alternatives import Alternatives
from gradnet_core._reconstruction.fit import Fit
from gradnet_core._reconstruction.selection import solver

# Noise below this share of the motion is a simulation's own. Edges are told apart as if there were
# that much, or else rounding would seem to separate those that have the very same effect.
CLEAN = 1e-3
_VALUES_PER_UNKNOWN = 6  # with fewer, quite another set of edges may fit by chance
_HELD_OUT = 0.2  # the share of the record, at its end
_DRAWS = 100  # for an error bar by simulation, which is then right to 7%
_PLAUSIBLE = 0.1  # the odds at which an absent edge may well be there
_DOUBTFUL = 0.15  # of a node's absent edges
_SHORT = 10  # values for each candidate: with fewer, every edge is open to doubt
_FEW_DRAWN, _MOST_DRAWN = 300, 800  # unknowns among which other choices are drawn
_MOST_RIVALS, _MOST_FORBIDDEN = 1500, 20


@dataclass(frozen=True)
class Uncertainty:
    """For each unknown, its standard error, and whether the record leaves it open."""

    stderr: Array
    undetermined: Array

    @classmethod
    def of(cls, fit: Fit) -> "Uncertainty":
        """Error bars that allow for the absent edges which the record cannot rule out.

        An error bar from the chosen edges alone would be small even where others fit as well.
        """
        unknowns, count = fit.unknowns, fit.unknowns.edges
        sizes = np.abs(fit.point - unknowns.base)[:count]
        known = sizes if sizes.any() else np.abs(unknowns.base[:count])
        changed, absent = known[known > 0], (unknowns.lower < unknowns.upper) & ~fit.free
        stderr = np.zeros(len(fit.point))
        stderr[:count] = np.where(absent[:count], fit.review.stderr * fit.persistence**0.5, 0)
        stderr[count:][absent[count:]] = np.nan  # a variable that rests on its limit
        noise_size = fit.review.noise.over(fit.record.interval) ** 0.5
        undetermined, doubt = (
            np.zeros(len(stderr), bool),
            max(CLEAN * fit.record.motion / noise_size, 1),
        )
        undetermined[:count] = absent[:count] & _plausible(fit, doubt * stderr[:count], changed)
        if not len(changed):
            stderr[fit.free] = _spread(fit, np.flatnonzero(fit.free), 0.0, 1.0)
            return cls(stderr, undetermined)
        rivals, left_out = _rivals(fit, undetermined, stderr)
        which, typical = np.union1d(np.flatnonzero(fit.free), rivals), changed.max()
        prior = np.where(fit.free[which], 0, typical**-2)
        spread = _spread(fit, which, prior, doubt if len(rivals) else 1.0)
        stderr[which] = np.maximum(stderr[which].clip(max=2 * typical), spread)
        undetermined[rivals] |= 2.5 * stderr[rivals] > np.median(changed)
        undetermined[left_out] = True
        beside = np.isin(unknowns.ends[1], unknowns.ends[1, left_out])
        if not unknowns.template.directed:
            beside = np.logical_or(*np.isin(unknowns.ends, unknowns.ends[:, left_out]))
        stderr = np.where(beside & fit.free, np.maximum(stderr, typical), stderr)
        ambiguous = fit.last.after.count < _VALUES_PER_UNKNOWN * fit.free.sum()
        if len(which := _open_to_doubt(fit, undetermined)):
            others = _alternatives(fit, which, doubt)
            undetermined[which] |= others.dissent > _PLAUSIBLE
            wider = others.distance > 1.5 * stderr[which]  # and not by the chance of the draws
            stderr[which[wider]] = others.distance[wider]
            if np.isin(unknowns.candidates, which).all():
                ambiguous |= others.constraints < _needed(len(changed), len(unknowns.candidates))
        undetermined[:count] |= fit.free[:count] & (2 * stderr[:count] > sizes)
        if ambiguous and undetermined.any():
            undetermined[unknowns.candidates] = True
            stderr[unknowns.candidates] = stderr[unknowns.candidates].clip(min=typical / 2)
        return cls(stderr, undetermined)


def _plausible(fit: Fit, stderr: Array, changed: Array) -> Array:
    """Whether a change like those that were found may have been missed on each edge."""
    if not len(changed):
        return np.ones(len(stderr), bool)
    unknowns, count = fit.unknowns, len(stderr)
    sizes = np.quantile(changed, [0.1, 0.3, 0.5, 0.7, 0.9])
    odds, precision = np.zeros(count), 1 / np.where(stderr > 0, stderr, np.inf) ** 2
    for limit, sign in ((unknowns.upper, 1), (unknowns.lower, -1)):
        room = np.abs(limit - fit.point)[:count]
        for size in np.r_[sizes, sizes[:2] / 2]:  # the weakest are the likeliest to be missing
            gain = (sign * fit.review.estimates - size / 2) * size * precision
            odds += np.exp(gain.clip(-50, 50)) * (room > 0) / 7
    prior = min(len(changed) / max(len(unknowns.candidates) - len(changed), 1), 1)
    return np.asarray((prior * odds > _PLAUSIBLE) | (2.5 * stderr > np.median(changed)))


def _rivals(fit: Fit, plausible: Array, stderr: Array) -> tuple[Array, Array]:
    """The absent edges to allow for: those that fit in memory beside the free ones, and the rest.

    Where many of a node's edges are plausible, the case against its others rests on a wrong choice.
    """
    unknowns, n = fit.unknowns, fit.record.values.shape[1]
    absent = unknowns.candidates[~fit.free[unknowns.candidates]]
    ends = unknowns.ends[int(unknowns.template.directed) :, absent]
    doubts, counts = (
        np.bincount(own.ravel(), minlength=n) for own in (ends[:, plausible[absent]], ends)
    )
    edges = absent[plausible[absent] | (doubts > np.maximum(1, _DOUBTFUL * counts))[ends].any(0)]
    order = edges[np.argsort(-stderr[edges])]
    most = max(_MOST_RIVALS, 2 * n)
    while fit.last.joint and most > 50 and not fit.affords(fit.free.sum() + min(most, len(order))):
        most //= 2
    return order[:most], order[most:]


def _open_to_doubt(fit: Fit, undetermined: Array) -> Array:
    """The free unknowns and the edges that might replace them, unless there is no such doubt."""
    unknowns, edges, free = fit.unknowns, fit.unknowns.candidates, np.flatnonzero(fit.free)
    short = fit.last.after.count < _SHORT * len(edges)
    if not (short or undetermined.any()) or not fit.last.joint or out_of_time():
        return free[:0]
    if not short and len(edges) > _FEW_DRAWN:
        ends = unknowns.ends[int(unknowns.template.directed) :]
        edges = edges[np.isin(ends[:, edges], ends[:, undetermined]).any(0)]
    edges = edges[np.argsort(-fit.review.stderr[edges])][: max(_MOST_DRAWN - len(free), 0)]
    which = np.union1d(free, edges)
    return which if len(edges) and fit.affords(len(which)) else free[:0]


def _needed(edges: int, candidates: int) -> float:
    """How many constraints single out so few edges among so many, as in compressed sensing."""
    return float(min(2 * edges * (1 + np.log(candidates / edges)), candidates / 2))


def _alternatives(fit: Fit, which: Array, doubt: float) -> Alternatives:
    unknowns, last = fit.unknowns, fit.last
    regressors, places, normal = last.widened(which)
    variance = last.after.variance * fit.persistence * doubt**2
    edges, point = which < unknowns.edges, fit.point[which]
    rest = np.where(edges & fit.free[which], unknowns.base[which], point)
    signs = 1.0 * (rest < unknowns.upper[which]) - (rest > unknowns.lower[which])
    slope = regressors.slopes(last.residuals)[places, 0]
    return Alternatives.draw(
        normal / variance, slope / variance, point - rest, edges, signs * edges
    )


def _spread(fit: Fit, which: Array, prior: Array | float, doubt: float) -> Array:
    """The standard errors of these unknowns, if they are fitted with these prior precisions."""
    last = fit.last
    regressors, places, normal = last.widened(which)
    widening = fit.persistence * doubt**2
    variance = last.after.variance * widening
    solve = solver(normal, prior * variance)
    if last.joint:
        variances = variance * solve(np.eye(len(which))).diagonal()
    else:
        found, rng, variances = fit.review.noise, np.random.default_rng(1), np.zeros(len(which))
        sizes, done = np.sqrt(found.levels * widening), 0
        for measured, driven in noise.draws(last.filter, _DRAWS, found.shares):
            slopes = regressors.slopes(last.filter.whiten(sizes[0] * measured + sizes[1] * driven))
            slopes = slopes[places]
            slopes += (
                variance * np.sqrt(prior + 0 * which)[:, None] * rng.standard_normal(slopes.shape)
            )
            variances += np.square(solve(slopes)).sum(1)
            if (done := done + slopes.shape[1]) >= _DRAWS // 10 and out_of_time():
                break
        variances /= done
    if np.any(prior):  # the free ones would move if the others were let in
        slopes = regressors.slopes(last.residuals)[places]
        variances = np.maximum(variances, np.square(solve(slopes)[:, 0]) / 2)
    if not fit.converged:  # the answer may be as far off as the last step was long
        variances = variances + np.square(fit.point - last.linear.point)[which]
    return np.where(normal.diagonal() + prior > 0, np.sqrt(variances), np.inf)


def forbidden(fit: Fit) -> Array:
    """The edges on which the record clearly asks for more than their limits allow, worst first."""
    last, review, unknowns, count = fit.last, fit.review, fit.unknowns, fit.unknowns.edges
    wanted, least = fit.point[:count] + review.estimates, 2 * last.penalty / fit.persistence
    barred = (wanted < unknowns.lower[:count]) | (wanted > unknowns.upper[:count])
    barred &= (unknowns.lower < unknowns.upper)[:count] & ~fit.free[:count]
    merits = np.square(review.estimates / review.stderr) * barred
    edges = np.argsort(-merits)[: min(np.count_nonzero(merits > least), _MOST_FORBIDDEN)]
    if not len(edges):
        return edges
    which = np.union1d(np.flatnonzero(fit.free), edges)  # those merits are rough, so test again
    regressors, places, normal = last.widened(which)
    solve, own = solver(normal), which.searchsorted(edges)
    steps = solve(regressors.slopes(last.residuals)[places])[own, 0]
    variances = solve(1.0 * np.equal.outer(which, edges))[own].diagonal() * last.after.variance
    return np.asarray(edges[steps**2 > least * variances])


@torch.no_grad()
def held_out_error(fit: Fit) -> float | None:
    """The root mean square error on the record's end, of the network that the rest of it gives."""
    last, record = fit.last, fit.record
    first = int(len(record.times) * (1 - _HELD_OUT))
    rows = slice(0, last.linear.samples[first - 1] + 1)
    count = int(last.linear.informative[rows].sum())
    if not (count and record.compared[first:].any()):
        return None
    rest = replace(
        last.after,
        normal=last.regressors.normal(rows),
        slope=last.regressors.slopes(last.residuals, rows)[:, 0],
        total=float(np.square(last.residuals[rows]).sum()),
        count=count,
    )
    network = fit.unknowns.network(last.point(rest.selected(last.penalty)))
    try:
        errors = fit.unknowns.model.errors(network, record.since(first - 1), last.linear.tolerance)
    except DivergenceError:
        return None
    return float(np.sqrt(errors.square().sum().item() / record.compared[first:].sum()))
