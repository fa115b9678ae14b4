"""Fixed Runge-Kutta steps for a coupled network, chosen before it is integrated.

Steps that do not adapt make the loss a smooth function of the weights, with an exact gradient. They
start short, to follow the fast modes while those die away, and then grow. A step too long for the
classical fourth-order method is taken by the second-order Chebyshev method (RKC, of Sommeijer,
Shampine and Verwer), whose work grows only as the square root of the stiffness.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gradnet_core._dynamics.methods import chebyshev
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array

_FIRST = 0.6  # the first step × stiffness
_GROWTH = 0.25  # a step's share of the time so far: a mode is down to e⁻¹⁰ before RKC takes it on
_LONGEST = 1 / 12  # of the horizon
_CLASSICAL_LIMIT = 2.5  # on step × stiffness; the method itself is stable up to 2.78
_WORTH_CHEBYSHEV = 8  # below this, several classical steps cost little more, and err far less
MOST_STAGES = 400_000
_CLASSICAL = np.array(
    [[0, 0, 1 / 2, 0], [0, 0, 1 / 2, 0], [0, 0, 1, 0], [1 / 3, 2 / 3, 1 / 6, 1 / 6]]
)


@dataclass(frozen=True, eq=False)
class Plan:
    """Steps through `times`. Step k is made of the rows `starts[k]` to `starts[k + 1]` of `stages`.

    In a step that begins at y₀, the row (μ, ν, a, g) makes the next state from the last two:
    y′ = y₀ + μ (y − y₀) + ν (y₋ − y₀) + a f(y) + g f(y₀).
    """

    times: Array
    starts: Array
    stages: Array

    def split(self, most: int) -> list["Plan"]:
        """Consecutive plans of about this many stages each."""
        if len(self.stages) <= most:
            return [self]
        firsts = np.unique(self.starts[:-1] // most, return_index=True)[1]
        return [
            Plan(
                self.times[first : last + 1],
                self.starts[first : last + 1] - self.starts[first],
                self.stages[self.starts[first] : self.starts[last]],
            )
            for first, last in zip(firsts, [*firsts[1:], len(self.starts) - 1], strict=True)
        ]


def rounded_up(stiffness: float) -> float:
    """The next power of √2, so that the steps change seldom as the weights move."""
    if not math.isfinite(stiffness):
        raise DivergenceError("the weights are no longer finite. Lower train.lr.")
    return float(2 ** (math.ceil(2 * math.log2(stiffness)) / 2)) if stiffness > 0 else 0.0


def require_affordable(stiffness: float, turning: float) -> None:
    """Refuse rates, as `make_plan` takes them, that no solver would follow in a reasonable time."""
    if max(4 * turning, math.sqrt(stiffness * max(turning, 100))) > MOST_STAGES:
        raise DivergenceError(
            f"the horizon spans {turning:.3g} radians of drift and {stiffness:.3g} times the "
            "fastest relaxation, which takes too many steps. Shorten objective.horizon, or check "
            "that it, the frequencies and the weights share one unit of time."
        )


@lru_cache(maxsize=32)
def make_plan(horizon: float, stiffness: float, turning: float, scale: float) -> Plan:
    """Steps from 0 to the horizon, `scale` times as long as usual.

    Both rates are per horizon: `stiffness` bounds the Jacobian's eigenvalues, and `turning` is
    the angle through which one node may turn against another.
    """
    longest = 1 / max(1 / _LONGEST, turning)
    marks = [0.0]
    while marks[-1] < 1:
        step = min(max(_FIRST / max(stiffness, 1), _GROWTH * marks[-1]), longest)
        if _CLASSICAL_LIMIT < step * stiffness < _WORTH_CHEBYSHEV:
            step = _CLASSICAL_LIMIT / stiffness
        marks.append(marks[-1] + scale * step)
    times = np.array(marks) / marks[-1]
    steps = [
        _method(step * stiffness) * [1, 1, step * horizon, step * horizon]
        for step in np.diff(times)
    ]
    return Plan(times * horizon, np.cumsum([0, *map(len, steps)]), np.vstack(steps))


@lru_cache(maxsize=32)
def interpolation(plan: Plan, samples: int) -> tuple[Array, Array]:
    """Steps and their Lagrange weights, shape (samples, 6), for values at evenly spaced times."""
    wanted, width = np.linspace(0, plan.times[-1], samples), 6
    first = (np.searchsorted(plan.times, wanted) - width // 2).clip(0, len(plan.times) - width)
    index = first[:, None] + np.arange(width)
    known, same = plan.times[index], np.eye(width, dtype=bool)
    gaps = np.where(same, 1, known[:, :, None] - known[:, None, :])
    return index, np.where(same, 1, (wanted[:, None] - known)[:, None, :] / gaps).prod(-1)


def _method(reach: float) -> Array:
    """The stages of a step of length 1 that is stable for eigenvalues down to −reach."""
    if reach <= _CLASSICAL_LIMIT:
        return _CLASSICAL
    count = max(3, int(math.sqrt(reach / 0.55)))
    while chebyshev(count)[1] < reach:
        count += 1 + count // 50
    return chebyshev(count)[0]
