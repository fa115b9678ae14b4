"""Bounds on the optimum, and a value's distance from them."""

import math
from collections.abc import Iterable

WIDE_GAP = 1e-2  # beyond which a stall is not convergence
_ROUNDING = 1e-12


def tightest(bounds: Iterable[float | None], maximize: bool) -> float | None:
    """The bound that says most, of those that say anything."""
    finite = [float(bound) for bound in bounds if bound is not None and math.isfinite(bound)]
    return (min if maximize else max)(finite, default=None)


def relative_gap(
    value: float, bound: float | None, initial: float | None = None, *, maximize: bool
) -> float | None:
    """How far a value is short of a bound, as a share of the larger of the two.

    It is negative if the value beats the bound, which only a fault can bring about. At an optimum
    of 0 the share stays 1, so a difference that is rounding beside the initial value is none.
    """
    if bound is None:
        return None
    size = max(abs(bound), abs(value))
    distance = bound - value if maximize else value - bound
    at_zero = initial and math.isfinite(initial) and not (bound and value)
    scale = abs(initial or 0) if at_zero else size
    return 0.0 if abs(distance) <= _ROUNDING * scale else distance / size
