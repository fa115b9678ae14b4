"""The coefficients of the methods."""

import math
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from gradnet_core._graph import Array

FIXED = ("euler", "midpoint", "heun2", "heun3", "rk4")
DEGREE = 4
"""Of the polynomials that give the state within a step."""

_DAMPING = 2.0  # far above RKC's usual 2/13, for a wider region of stability on directed networks
_DOPRI5 = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_DOPRI5_ERROR = [-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40]
_DOPRI5_QUARTIC = [
    *(-12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072),
    *(701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423),
]
# The rows of A and then b; the weights of the error; its order; the interpolant's quartic term.
_TABLEAUS: dict[str, tuple[Any, ...]] = {
    "euler": ([[1]],),
    "midpoint": ([[1 / 2], [0, 1]],),
    "heun2": ([[1], [1 / 2, 1 / 2]],),
    "heun3": ([[1 / 3], [0, 2 / 3], [1 / 4, 0, 3 / 4]],),
    "rk4": ([[1 / 3], [-1 / 3, 1], [1, -1, 1], [1 / 8, 3 / 8, 3 / 8, 1 / 8]],),
    "adaptive_heun": ([[1], [1 / 2, 1 / 2]], [[1 / 2, -1 / 2, 0]], 2, [0] * 3),
    "bosh3": (
        [[1 / 2], [0, 3 / 4], [2 / 9, 1 / 3, 4 / 9]],
        [[5 / 72, -1 / 12, -1 / 9, 1 / 8]],
        3,
        [0] * 4,
    ),
    "dopri5": (_DOPRI5, [_DOPRI5_ERROR], 5, _DOPRI5_QUARTIC),
}


@dataclass(frozen=True, eq=False)
class Method:
    """An explicit Runge-Kutta method of s stages, or a family of Chebyshev methods.

    A step has s + 2 rates: that of the noise, which is held constant through the step, those of
    the stages, and the one at its end.

    Attributes:
        weights: Row j weighs the rates for stage j's state, and row s for the end. The noise's
            weight is also the stage's share of the step.
        errors: Rows that weigh the rates for an estimate of the error. A second one tempers it.
        order: The power of the step in that estimate, or 0 for fixed steps.
        within: Row p weighs the rates by θᵖ⁺¹ for the state at the share θ of a step, if it can.
        recurrence: The rows (μ, ν, a, g, share) of `chebyshev`, for one method after another.
        starts, reaches: Where each of those begins, and how far its stability reaches.
    """

    weights: Array
    errors: Array
    order: int
    within: Array
    recurrence: Array = field(default_factory=lambda: np.zeros((0, 5)))
    starts: Array = field(default_factory=lambda: np.zeros(1, np.int64))
    reaches: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def stages(self) -> int:
        """s."""
        return len(self.weights) - 1

    @cached_property
    def transposed(self) -> Array:
        """Row j weighs the slopes of the stages' states and of the interpolant, for rate j."""
        within = self.within if len(self.within) else np.zeros((DEGREE, self.stages + 2))
        return np.ascontiguousarray(np.vstack([self.weights, within]).T)


@cache
def method(name: str, most_stages: int) -> Method:
    """A method by its name. "stiff" takes up to this many stages in a step."""
    if name == "stiff":
        return _stabilised(most_stages)
    if name != "dopri8":
        return _runge_kutta(*_TABLEAUS[name])
    from scipy.integrate import DOP853

    rows = [row[:k] for k, row in enumerate([*DOP853.A[1:], DOP853.B], 1)]
    return _runge_kutta(rows, [DOP853.E5, DOP853.E3], 8)


def _runge_kutta(rows: Any, errors: Any = (), order: int = 0, quartic: Any = None) -> Method:
    weights = np.zeros((len(rows) + 1, len(rows) + 2))
    for j, row in enumerate(rows, 1):
        weights[j, : j + 1] = [math.fsum(row), *row]
    within = np.zeros((0, len(rows) + 2))
    if quartic is not None:  # Hermite's cubic, and θ²(1 − θ)² times the quartic term
        first, last = np.eye(len(rows) + 2)[[1, -1]]
        b, d = np.r_[0, weights[-1, 1:]], np.r_[0, quartic]
        within = np.array([first, 3 * b - 2 * first - last + d, first + last - 2 * (b + d), d])
    return Method(weights, np.array([[0, *row] for row in errors]), order, within)


def _stabilised(most_stages: int) -> Method:
    """As one stage, with the error 0.8 (y₀ − y₁) + 0.4 h (f₀ + f₁). The move takes noise's row."""
    counts = np.unique(np.geomspace(2, most_stages, 40).round().astype(int))
    tables, reaches = zip(*map(chebyshev, counts.tolist()), strict=True)
    shared = []
    for rows in tables:
        shares = [0.0, 0.0]
        for mu, nu, a, g in rows[:-1].tolist():
            shares.append(mu * shares[-1] + nu * shares[-2] + a + g)
        shared.append(np.c_[rows, shares[1:]])
    euler, errors = _runge_kutta([[1]]), np.array([[-0.8, 0.4, 0.4]])
    family = np.vstack(shared), np.cumsum([0, *counts], dtype=np.int64), np.array(reaches)
    return Method(euler.weights, errors, 3, euler.within, *family)


@cache
def chebyshev(count: int) -> tuple[Array, float]:
    """The second-order Chebyshev method (RKC, of Sommeijer, Shampine and Verwer), and its reach.

    It is stable for eigenvalues down to −reach / step, which grows as the square of the count.
    In a step h from y₀, each row (μ, ν, a, g) makes the next state from the last two:
    y′ = y₀ + μ (y − y₀) + ν (y₋ − y₀) + h a f(y) + h g f(y₀).
    """
    w0 = 1 + _DAMPING / count**2
    j, angle = np.arange(count + 1), math.acosh(w0)
    value, slope = np.cosh(j * angle), j * np.sinh(j * angle) / math.sinh(angle)
    bend = (j**2 * value - w0 * slope) / (w0**2 - 1)  # Chebyshev's differential equation
    w1 = slope[-1] / bend[-1]
    b = (bend[2:] / slope[2:] ** 2)[(j - 2).clip(min=0)]
    ratio = 2 * b[2:] / b[1:-1]
    later = [ratio * w0, -b[2:] / b[:-2], ratio * w1, ratio * w1 * (b * value - 1)[1:-1]]
    return np.vstack([[0, 0, b[1] * w1, 0], np.transpose(later)]), (1 + w0) / w1
