"""Gauss-Newton steps on the prediction error, with the weights held above their lower limits.

Oscillators that soon lock leave a record that many networks fit almost equally well, and descent
crawls between them. These steps do not, and they leave unused edges exactly at their limit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cholesky, expm, solve_triangular
from scipy.optimize import nnls

from gradnet_core._design.space import DesignSpace
from gradnet_core._dynamics.recording import Recording
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._network import Network

_REACH = 0.15  # short steps, since an ill-conditioned fit magnifies the solver's error
_STEPS = _ROUNDS = 40
_PROGRESS = 0.9  # a step that leaves more of the error than this is the last
_AIM = 1e-5  # of its error: the linear model is not worth solving further in one step
_STALLED = 1e-4  # nor once a round gains less than this share
_EXACT = 1e-12  # of the error without any coupling: about what the solver itself leaves
_DUST = 1e-3  # of the largest weight: an edge below it must earn its place again at each step
_RIDGE = 1e-13  # of the diagonal: just enough for Cholesky where the record cannot tell edges apart
_MOST_NUMBERS = 1 << 25  # intervals × candidates, and nodes × candidates
MOST_EDGES = 2500  # in one dense factorisation


def can_refit(recording: Recording, space: DesignSpace) -> bool:
    """Whether the steps fit in memory, and every limit that they must meet is linear."""
    budget = space.budget
    return bool(
        max(recording.first.shape) * space.size <= _MOST_NUMBERS
        and np.isfinite(space.lower).all()
        and not (budget and (budget.norm != 1 or space.lower.any()))
    )


def refit(recording: Recording, space: DesignSpace, network: Network) -> Array | None:
    """Weights fitted to the record from this network on, or None if no step can be taken."""
    fit = _Fit(recording, space, network, recording.mismatch(network, _REACH).cpu().numpy())
    exact = _EXACT * np.square(recording.pulled).sum()
    # The first step jumps to a sparse network, and may land a little higher than it began.
    best = fit.step(_ROUNDS)
    for _ in range(_STEPS):
        if best is None or best.error < exact or (later := best.step(_ROUNDS)) is None:
            break
        best, stalled = (
            min(best, later, key=lambda f: f.error),
            later.error > _PROGRESS * best.error,
        )
        if stalled:
            break
    if best is None:
        return None
    # Faint edges only fit the rounding of the record, unless it fits much worse without them.
    swept = best.step(rounds=0)
    best = swept if swept and swept.error < 2 * best.error + exact else best
    return np.asarray(best.network.weights.cpu().numpy())


@dataclass(frozen=True)
class _Fit:
    recording: Recording
    space: DesignSpace
    network: Network
    mismatch: Array

    @property
    def error(self) -> float:
        return float(np.square(self.mismatch).sum())

    def step(self, rounds: int) -> "_Fit | None":
        """The next fit, on this one's clear edges and those that so many rounds add to them."""
        space, weights = self.space, self.network.weights.cpu().numpy().copy()
        lowest, room = space.base + space.lower, space.upper - space.lower
        now = weights[: space.size] - lowest
        model = _Linearised.at(self.recording, self.network, space)
        spend_all = bool(space.budget and space.budget.exact)
        excess = None if spend_all else model.solve(now, self.mismatch, rounds, None)
        if space.total and (excess is None or space.price @ excess > space.total):
            excess = model.solve(now, self.mismatch, rounds, space.total)
        if excess is None or (spend_all and (excess > room).any()):
            return None
        weights[: space.size] = lowest + excess.clip(max=room)
        network = self.network.with_weights(self.network.weights.new_tensor(weights))
        try:
            mismatch = self.recording.mismatch(network, _REACH).cpu().numpy()
        except DivergenceError:
            return None
        return replace(self, network=network, mismatch=mismatch)


@dataclass(frozen=True)
class _Linearised:
    """More weight on candidate e moves node i's error in interval t by sines[t, e] · effects[i, e].

    Being such a product, the normal matrix is the entrywise product of two small Gram matrices.
    """

    sines: Array
    effects: Array
    price: Array

    @classmethod
    def at(cls, recording: Recording, network: Network, space: DesignSpace) -> "_Linearised":
        source, target = space.graph.edges[:, : space.size]
        moved = recording.pulled + recording.lengths * recording.frequencies
        middle = recording.first + moved / 2
        # The mean of each edge's sine over the interval, if phases moved at a steady rate.
        sines = np.sin(middle[:, source] - middle[:, target]) * recording.lengths
        sines *= np.sinc((moved[:, source] - moved[:, target]) / (2 * np.pi))
        spread = _spread(recording, network, middle)
        effects = spread[:, target] - (0 if network.directed else spread[:, source])
        return cls(sines, effects, space.price)

    def solve(self, now: Array, errors: Array, rounds: int, total: float | None) -> Array | None:
        """The best excess over the lower limits that costs `total`, if that is given.

        It is found by nonnegative least squares on a set of edges that grows with each round.
        """
        diagonal = np.square(self.sines).sum(0) * np.square(self.effects).sum(0)
        if not (diagonal.any() and now.any()):
            return None
        # A budget is one more equation, as firm as the record is about a typical edge.
        firmness = np.sqrt(diagonal.mean()) / self.price.mean() if total else 0.0
        row, spending = firmness * self.price, firmness * (total or 0.0)
        ridge = _RIDGE * (diagonal + row**2 + _RIDGE * diagonal.max())
        rest = errors - (self.sines * now) @ self.effects.T  # the errors with no excess at all
        wanted = row * spending - self._slopes(rest)
        tried = np.argsort(-now)[: np.count_nonzero(now > _DUST * now.max())]
        tried = tried[: 3 * len(self.effects)] if np.count_nonzero(now) == len(now) else tried
        excess, previous = np.zeros(len(now)), np.inf
        for _ in range(rounds + 1):
            tried = tried[:MOST_EDGES]
            sines, effects = self.sines[:, tried], self.effects[:, tried]
            normal = (sines.T @ sines) * (effects.T @ effects) + np.outer(row[tried], row[tried])
            try:
                root = cholesky(normal + np.diag(ridge[tried]))
                excess[tried] = nnls(root, solve_triangular(root, wanted[tried], trans="T"))[0]
            except (LinAlgError, RuntimeError):  # not definite, or out of iterations
                return None
            left, unspent = rest + (sines * excess[tried]) @ effects.T, spending - row @ excess
            error = np.square(left).sum() + unspent**2
            if not _AIM * np.square(errors).sum() < error < (1 - _STALLED) * previous:
                break
            gain = np.where(excess > 0, 0, (row * unspent - self._slopes(left)) / np.sqrt(ridge))
            used = np.flatnonzero(excess)
            best = np.argsort(-gain)[: max(len(self.effects), len(used) // 2)]
            tried, previous = np.r_[used, best[gain[best] > 0]], error
            if not len(tried):
                break
        if total:
            return excess * total / (self.price @ excess) if excess.any() else None
        return excess

    def _slopes(self, errors: Array) -> Array:
        return np.asarray(np.einsum("te,te->e", self.sines, errors @ self.effects))


def _spread(recording: Recording, network: Network, phases: Array) -> Array:
    """What a steady push on each node adds to the mismatch of a typical interval, per unit time."""
    sines, cosines, n = np.sin(phases), np.cos(phases), network.num_nodes
    slopes = network.to_scipy().toarray() * (sines.T @ sines + cosines.T @ cosines) / len(phases)
    # The top right of this matrix's exponential is the integral of the Jacobian's exponential.
    block = np.block([[slopes - np.diag(slopes.sum(1)), np.eye(n)], [np.zeros((n, 2 * n))]])
    length, back = np.median(recording.lengths), np.median(recording.back)
    return np.asarray((expm(block * (length - back)) - expm(block * -back))[:n, n:] / length)
