"""Swap estimates for the consensus rate and the synchrony alignment, on small networks."""

import numpy as np

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._search.laplacian_swaps import LaplacianSwaps
from gradnet_core._search.resolvent import Resolvent
from gradnet_core._search.selection import Options
from gradnet_core._search.swaps import NO_VALUE

_SINGULAR = 1e-9
_STILL = 0.05  # stands in for λ₂ as the unit of softness, where the network is in pieces


class ConsensusSwaps(LaplacianSwaps):
    """The loss is max(1 − λ₂, λₙ − 1). A barrier stands beyond each end of the spectrum."""

    levels = (0.3, 0.1, 0.02, 0.002)

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.usable, self.gradients = self._small, 200

    def losses(self, changes: Array) -> Array:
        return np.asarray(np.abs(1 - self._spectra(changes)).max(1))

    def slopes(self, change: Array) -> Array:
        values, vectors = np.linalg.eigh(self._matrix(change))
        end = 0 if 1 - values[0] > values[-2] - 1 else -2
        source, target = vectors[self._edges[:, : len(change)], end]
        return np.asarray(np.square(source - target) * (1 if end else -1))

    def near(self, change: Array, softness: float, random: np.random.Generator) -> "_Barriers":
        self.work += 3 * self._building
        values, vectors = np.linalg.eigh(self._matrix(change))
        values, vectors = values[:-1], vectors[:, :-1]  # the last is the constant vector
        rate = float(np.abs(1 - values).max())
        reach = rate + softness * (abs(1 - rate) if abs(1 - rate) > _SINGULAR else _STILL)
        sides = ((vectors / (reach + sign * (values - 1))) @ vectors.T for sign in (1, -1))
        return _Barriers(*map(self._on_nodes, sides))


class _Barriers:
    """The traces of (L − μI)⁺ and of (νI − L)⁺, summed."""

    def __init__(self, low: Resolvent, high: Resolvent) -> None:
        self._low, self._high = low, high
        self.pool, self.loss, self.work = low.pool, low.loss + high.loss, 0.0

    def after(self, out: int, undo: float, sizes: Array) -> Array:
        self.work = 2 * self._low.work
        return self._low.after(out, undo, sizes) + self._high.after(out, -undo, -sizes)

    def apply(self, position: int, size: float, out: int = -1, undo: float = 0.0) -> None:
        self._low.apply(position, size, out, undo)
        self._high.apply(position, -size, out, -undo)
        self.loss = self._low.loss + self._high.loss


class AlignmentSwaps(LaplacianSwaps):
    """The loss is ‖L⁺ω‖²/N."""

    def __init__(self, options: Options, frequencies: Array) -> None:
        super().__init__(options)
        self.usable, self._omega = self._small, frequencies - frequencies.mean()

    def losses(self, changes: Array) -> Array:
        return np.array([own.loss if (own := self.exactly(c)) else NO_VALUE for c in changes])

    def near(
        self, change: Array, softness: float, random: np.random.Generator
    ) -> "_Alignment | None":
        self.work += self._building
        return self.exactly(change)

    def exactly(self, change: Array) -> "_Alignment | None":
        try:
            return _Alignment(self._ends, self._inverse(change, 0.0), self._omega)
        except DivergenceError:
            return None


class _Alignment:
    """A swap takes ZCBᵀθ from the phases θ = L⁺ω, with Z = L⁺B and C as in Woodbury's identity."""

    def __init__(self, ends: Array, inverse: Array, omega: Array) -> None:
        self.pool, self.work = np.arange(ends.shape[1]), 0.0
        self._ends, self._inverse, self._omega = ends, inverse, omega
        self._own: Array | None = None
        self.loss = float(np.square(inverse @ omega).mean())

    def after(self, out: int, undo: float, sizes: Array) -> Array:
        self.work += 70 + len(sizes) / 25
        inverse, (u, v) = self._inverse, self._ends
        if self._own is None:
            own = [m[u, u] + m[v, v] - 2 * m[u, v] for m in (inverse, inverse @ inverse)]
            self._own = np.array([*own, *self._across(inverse @ self._omega)])
            self.work += inverse.size**1.5 / 2e4
        own, square, phase, adjoint = self._own
        cross, cross_square = self._across(inverse[u[out]] - inverse[v[out]])
        first, second = 1 + undo * own[out], 1 + sizes * own
        determinant = first * second - undo * sizes * cross**2
        definite = (determinant > _SINGULAR * np.abs(second)) & (sizes != 0)
        determinant = np.where(definite, determinant, np.inf)
        a = undo * (second * phase[out] - sizes * cross * phase) / determinant
        b = sizes * (first * phase - undo * cross * phase[out]) / determinant
        rise = a * (a * square[out] + 2 * b * cross_square - 2 * adjoint[out])
        rise += b * (b * square - 2 * adjoint)
        alone = np.inf
        if undo and first > _SINGULAR:
            alone = (c := undo * phase[out] / first) * (c * square[out] - 2 * adjoint[out])
        return np.asarray(self.loss + np.r_[np.where(definite, rise, np.inf), alone] / len(inverse))

    def apply(self, position: int, size: float, out: int = -1, undo: float = 0.0) -> None:
        for change, option in sorted([(size, position), (undo, out)], reverse=True):
            u, v = self._ends[:, option]
            column = self._inverse[u] - self._inverse[v]
            self._inverse -= np.outer(
                column, column * change / (1 + change * (column[u] - column[v]))
            )
        self._own, self.loss = None, float(np.square(self._inverse @ self._omega).mean())

    def _across(self, vector: Array) -> tuple[Array, Array]:
        """The differences across each option of a vector, and of L⁺ times it."""
        image, (u, v) = self._inverse @ vector, self._ends
        return vector[u] - vector[v], image[u] - image[v]
