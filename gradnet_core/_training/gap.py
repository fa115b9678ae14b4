"""Bounds on the optimum, and a value's distance from them."""

import math
from collections.abc import Iterable

_ROUNDING = 1e-12


def tightest(bounds: Iterable[float | None], maximize: bool) -> float | None:
    """The bound that says most, of those that say anything."""
    finite = [float(bound) for bound in bounds if bound is not None and math.isfinite(bound)]
    return (min if maximize else max)(finite, default=None)


def relative_gap(value: float, bound: float | None, initial: float | None = None) -> float | None:
    """How far a value is from a bound, as a share of the larger of the two.

    At an optimum of 0 that share stays 1, so a difference that is rounding beside the initial
    value counts as none.
    """
    if bound is None:
        return None
    negligible = _ROUNDING * abs(initial) if initial and math.isfinite(initial) and not bound else 0
    distance = abs(bound - value)
    return 0.0 if distance <= negligible else distance / max(abs(bound), abs(value))
