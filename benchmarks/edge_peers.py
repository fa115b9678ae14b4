"""The usual ways of choosing whole edges, in SciPy: greedy rules, and Frank-Wolfe with rounding."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

_FRANK_WOLFE_STEPS, _FRANK_WOLFE_GAP = 20, 1e-4


@dataclass
class Lines:
    """A base, and candidates of which `count` are built. Each is (sources, targets, weights)."""

    nodes: int
    base: tuple[np.ndarray, ...]
    candidates: tuple[np.ndarray, ...]
    count: int

    def matrix(self, source: np.ndarray, target: np.ndarray, weights: np.ndarray) -> sp.csr_array:
        half = sp.csr_array((weights, (source, target)), shape=(self.nodes,) * 2)
        return half + half.T

    def adjacency(self, shares: np.ndarray) -> sp.csr_array:
        """The base with these shares of the candidates."""
        source, target, weights = self.candidates
        return self.matrix(*self.base) + self.matrix(source, target, weights * shares)

    def slopes(self, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """λ₂, and its slope by each candidate's share."""
        value, vector = fiedler(self.adjacency(shares))
        source, target, weights = self.candidates
        return value, weights * (vector[source] - vector[target]) ** 2

    def top(self, scores: np.ndarray) -> np.ndarray:
        shares = np.zeros(len(scores))
        shares[np.argsort(-scores, kind="stable")[: self.count]] = 1
        return shares


def fiedler(adjacency: sp.csr_array) -> tuple[float, np.ndarray]:
    laplacian = sp.csc_array(sp.diags_array(adjacency.sum(1)) - adjacency)
    values, vectors = eigsh(laplacian, k=2, sigma=-1e-6, rng=0)
    return float(values[1]), vectors[:, 1]


def radius(adjacency: sp.csr_array) -> float:
    return float(eigsh(adjacency, k=1, which="LA", rng=0)[0][0])


def resistance(adjacency: sp.csr_array) -> float:
    spectrum = np.linalg.eigvalsh(np.diag(adjacency.sum(1)) - adjacency.toarray())
    return float(len(spectrum) * (1 / spectrum[1:]).sum())


def frank_wolfe(lines: Lines) -> float:
    """MAC (Doherty, Rosen and Leonard): the better of its nearest and its systematic rounding."""
    shares, bound = lines.top(lines.candidates[2]), np.inf
    for step in range(_FRANK_WOLFE_STEPS):
        value, slopes = lines.slopes(shares)
        vertex = lines.top(slopes)
        bound = min(bound, value + slopes @ (vertex - shares))
        if bound - value < _FRANK_WOLFE_GAP * value:
            break
        shares += 2 / (2 + step) * (vertex - shares)
    sampled = np.diff(np.floor(np.cumsum(shares) + 0.5), prepend=0)
    return max(lines.slopes(rounded)[0] for rounded in (lines.top(shares), sampled))


def greedy_fiedler(lines: Lines) -> float:
    """Build, one after another, the line that the Fiedler vector stretches most."""
    shares = np.zeros(len(lines.candidates[2]))
    for _ in range(lines.count):
        shares[np.argmax(lines.slopes(shares)[1] * (1 - shares))] = 1
    return lines.slopes(shares)[0]


def greedy_resistance(lines: Lines) -> float:
    """Build the line that lowers the resistance most, with L⁺ and its square kept up to date."""
    adjacency, (u, v, weights) = lines.matrix(*lines.base), lines.candidates
    inverse = np.linalg.inv(np.diag(adjacency.sum(1)) - adjacency.toarray() + 1 / lines.nodes)
    square, weights = inverse @ inverse, weights.copy()
    for _ in range(lines.count):
        own, rate = (m.diagonal()[u] + m.diagonal()[v] - 2 * m[u, v] for m in (inverse, square))
        best = np.argmax(weights * rate / (1 + weights * own))
        z, y = inverse[u[best]] - inverse[v[best]], square[u[best]] - square[v[best]]
        scale, weights[best] = weights[best] / (1 + weights[best] * own[best]), 0
        inverse -= np.outer(scale * z, z)
        square -= np.outer(scale * z, y - scale * rate[best] * z) + np.outer(scale * y, z)
    return float(lines.nodes * (inverse.trace() - 1))


def greedy_radius(lines: Lines) -> float:
    """Cut the edge with the largest product of its ends in the leading eigenvector."""
    (u, v, weights), vector = lines.base, np.ones(lines.nodes)
    weights = weights.copy()
    for _ in range(lines.count):
        start = vector + 1 / lines.nodes
        vector = np.abs(eigsh(lines.matrix(u, v, weights), 1, which="LA", v0=start)[1][:, 0])
        weights[np.argmax(weights * vector[u] * vector[v])] = 0
    return radius(lines.matrix(u, v, weights))
