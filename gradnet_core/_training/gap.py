"""Bounds on the optimum, and a value's distance from them."""

import math
from collections.abc import Iterable


def tightest(bounds: Iterable[float | None], maximize: bool) -> float | None:
    """The bound that says most, of those that say anything."""
    finite = [float(bound) for bound in bounds if bound is not None and math.isfinite(bound)]
    return (min if maximize else max)(finite, default=None)


def relative_gap(value: float, bound: float | None) -> float | None:
    """How far a value is from a bound, as a share of the larger of the two."""
    if bound is None:
        return None
    return abs(bound - value) / max(abs(bound), abs(value)) if bound != value else 0.0
