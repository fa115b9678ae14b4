"""The commonest functions, written without branches or calls so that loops of them vectorise.

The C library's take one number at a time, and would be most of a model's cost. These are within a
few units in the last place. This file is translated, as `translation` describes.
"""

from math import factorial, floor, inf, nan, pi, sqrt
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the translation has these built in

    def fma(a: float, b: float, c: float) -> float: ...
    def rint(x: float) -> float: ...
    def to_bits(x: float) -> int: ...
    def from_bits(bits: int) -> float: ...


_PI_REST = 1.2246467991473532e-16  # π less its nearest float
_LN2, _LN2_REST = 0.6931471805599453, 2.3190468138462996e-17
_SINE = tuple((-1) ** k / factorial(2 * k + 1) for k in range(9, 0, -1))
_LAST_SINE = 1 / factorial(21)
_EXPONENTIAL = tuple(1 / factorial(k) for k in range(12, 1, -1))
_LAST_EXPONENTIAL = 1 / factorial(13)
_LOGARITHM = tuple(2 / k for k in range(19, 1, -2))
_WHOLE = 2.0**52  # added to a whole number, it leaves that number in the last bits
_TINY, _SMALL_ROOT = 2.0**-1022, sqrt(0.5)


def _odd(k: float) -> bool:
    return k != 2 * floor(k / 2)


def _sine_after(x: float, half_turns: float) -> float:
    """sin(x − half_turns · π), for a difference within ±π/2."""
    r = min(max(fma(-half_turns, _PI_REST, fma(-half_turns, pi, x)), -2.0), 2.0)
    series = _LAST_SINE
    for term in _SINE:
        series = series * (r * r) + term
    return r + r * (r * r) * series


def sin(x: float) -> float:
    k = rint(x * (1 / pi))
    value = _sine_after(x, k)
    return -value if _odd(k) else value


def cos(x: float) -> float:
    k = floor(x * (1 / pi))
    value = _sine_after(x, k + 0.5)
    return 1.0 if abs(x) < 1e-8 else (value if _odd(k) else -value)


def _power_of_two(k: float) -> float:
    return from_bits(to_bits(k + (_WHOLE + 1023)) << 52)


def _expm1_after(x: float, doublings: float) -> float:
    """exp(x − doublings · ln 2) − 1, for a difference within ±(ln 2)/2."""
    r = fma(-doublings, _LN2_REST, fma(-doublings, _LN2, x))
    series = _LAST_EXPONENTIAL
    for term in _EXPONENTIAL:
        series = series * r + term
    return r + r * r * series


def exp(x: float) -> float:
    x = min(max(x, -750.0), 710.0)
    k = rint(x * (1 / _LN2))
    half = floor(k / 2)  # 2ᵏ itself may be out of range
    return (1 + _expm1_after(x, k)) * _power_of_two(half) * _power_of_two(k - half)


def expm1(x: float) -> float:
    x = min(max(x, -50.0), 710.0)
    k = rint(x * (1 / _LN2))
    half = _power_of_two(k - 1)
    return 2 * (half * _expm1_after(x, k) + (half - 0.5))


def tanh(x: float) -> float:
    grown = expm1(2 * min(max(x, -20.0), 20.0))
    return grown / (grown + 2)


def log(x: float) -> float:
    normal = x * _WHOLE if x < _TINY else x
    k = ((to_bits(normal) - to_bits(_SMALL_ROOT) + to_bits(1.0)) >> 52) - 1023
    m = from_bits(to_bits(normal) - (k << 52))  # between √½ and √2
    s = (m - 1) / (m + 1)
    series = 2 / 21
    for term in _LOGARITHM:
        series = series * (s * s) + term
    value = (k - 52 if x < _TINY else k) * _LN2 + (2 * s + s * (s * s) * series)
    return value if x > 0 and x < inf else (-inf if x == 0 else (nan if x < 0 else x))


def log1p(x: float) -> float:
    rounded = 1 + x
    return x if rounded == 1 or x == inf else log(rounded) * (x / (rounded - 1))


def power(x: float, y: float) -> float:
    size = exp(y * log(abs(x)))
    negative = nan if y != floor(y) else (-size if _odd(y) else size)
    return 1.0 if y == 0 or x == 1 else (negative if x < 0 else size)
