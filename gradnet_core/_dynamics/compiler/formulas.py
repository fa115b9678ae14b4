"""Torch's elementwise operations as formulas, by their names and arguments in ATen.

At a kink, each has the gradient that torch gives it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from gradnet_core._dynamics.compiler.expressions import (
    ONE,
    Complex,
    apply,
    equal,
    parts,
    real,
    where,
)

PLAIN_EXPONENTS = {k / 2 for k in range(-8, 17)}
"""Powers that are worth compiling as products. Any other exponent is an input."""


def _exp(x: Any) -> Any:
    if not isinstance(x, Complex):
        return apply("exp", x)
    return Complex(apply("cos", x.im), apply("sin", x.im)) * apply("exp", x.re)


def _log(x: Any) -> Any:
    return Complex(_log(magnitude(x)), _angle(x)) if isinstance(x, Complex) else apply("log", x)


def _sinh(x: Any) -> Any:
    if isinstance(x, Complex):
        return (_exp(x) - _exp(-x)) * 0.5
    return (apply("expm1", x) - apply("expm1", -x)) * 0.5


def _cosh(x: Any) -> Any:
    return (_exp(x) + _exp(-x)) * 0.5


def _sin(x: Any) -> Any:
    if not isinstance(x, Complex):
        return apply("sin", x)
    return Complex(_sin(x.re) * _cosh(x.im), _cos(x.re) * _sinh(x.im))


def _cos(x: Any) -> Any:
    if not isinstance(x, Complex):
        return apply("cos", x)
    return Complex(_cos(x.re) * _cosh(x.im), -_sin(x.re) * _sinh(x.im))


def _tanh(x: Any) -> Any:
    return _sinh(x) / _cosh(x) if isinstance(x, Complex) else apply("tanh", x)


def _sqrt(x: Any) -> Any:
    return _exp(_log(x) * 0.5) if isinstance(x, Complex) else apply("sqrt", x)


def magnitude(x: Any) -> Any:
    """|x|."""
    return apply("norm", x.re * x.re + x.im * x.im) if isinstance(x, Complex) else apply("abs", x)


def conjugate(x: Any) -> Any:
    """The complex conjugate."""
    return Complex(x.re, -x.im) if isinstance(x, Complex) else x


def _angle(x: Any) -> Any:
    return apply("atan2", x.im, x.re) if isinstance(x, Complex) else (x < 0) * math.pi


def _sign(x: Any) -> Any:
    if not isinstance(x, Complex):
        return (x > 0) - (x < 0)
    return x * where(magnitude(x), 1 / where(magnitude(x), magnitude(x), 1), 0)


def power(x: Any, p: Any) -> Any:
    """xᵖ."""
    if not (isinstance(p, int | float) and p in PLAIN_EXPONENTS):
        if isinstance(x, Complex) or isinstance(p, Complex):
            return _exp(_log(Complex(*parts(x))) * p)
        return apply("power", x, p)
    if p < 0:
        return 1 / power(x, -p)
    if p == 0.5:
        return _sqrt(x)
    if p % 1:  # as a product with a root, its gradient at 0 would be NaN
        return power(x, p - 0.5) * (_sqrt(x) if isinstance(x, Complex) else apply("norm", x))
    return math.prod([x] * int(p), start=ONE)


def _sigmoid(x: Any) -> Any:
    return 1 / (1 + _exp(-(x if isinstance(x, Complex) else _clamp(x, -700))))


def _softplus(x: Any, beta: Any = 1, threshold: Any = 20) -> Any:
    gentle = apply("log1p", _exp(_clamp(x * beta, None, threshold))) / beta
    return where(x * beta > threshold, x, gentle)


def _elu(x: Any, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Any:
    return where(x > 0, x, apply("expm1", _clamp(x, None, 0) * input_scale) * alpha) * scale


def _gelu(x: Any, approximate: str = "none") -> Any:
    if approximate == "tanh":
        return 0.5 * x * (1 + _tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))
    return 0.5 * x * (1 + apply("erf", x * math.sqrt(0.5)))


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else where(real(x) < min, min, x)
    return x if max is None else where(real(x) > max, max, x)


def _maximum(a: Any, b: Any) -> Any:
    return where(real(a) < b, b, where(real(a) > b, a, (a + b) * 0.5))


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode == "floor":  # a / b may round up to a whole number that a has not reached
        return apply("round", (a - _remainder(a, b)) / b)
    return apply("trunc", a / b) if rounding_mode else a / b


def _remainder(a: Any, b: Any) -> Any:
    rest = apply("fmod", a, b)
    return where(rest * b < 0, rest + b, rest)


def _sinc(x: Any) -> Any:
    angle = where(x, x, 1) * math.pi
    return where(x, _sin(angle) / angle, 1)


def _logit(x: Any, eps: Any = None) -> Any:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return _log(x / (1 - x))


def _nan_to_num(x: Any, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Any:
    largest = math.nextafter(math.inf, 0)
    x = where(equal(x, math.inf), largest if posinf is None else posinf, x)
    x = where(equal(x, -math.inf), -largest if neginf is None else neginf, x)
    return where(equal(x, x), x, 0 if nan is None else nan)


def truth(x: Any) -> Any:
    """1 where x is not 0."""
    return 1 - equal(x, 0)


_SAME = "asin acos atan asinh acosh atan2 erf erfc expm1 log1p floor trunc fmod".split()  # noqa: SIM905

FORMULAS: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in _SAME},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "remainder": _remainder,
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "pow": power,
    "sqrt": _sqrt,
    "rsqrt": lambda x: 1 / _sqrt(x),
    "hypot": lambda a, b: magnitude(Complex(a, b)),
    "exp": _exp,
    "exp2": lambda x: _exp(x * math.log(2)),
    "log": _log,
    "log2": lambda x: _log(x) / math.log(2),
    "log10": lambda x: _log(x) / math.log(10),
    "xlogy": lambda a, b: a * _log(where(a, b, where(b > 0, b, 1))),
    "logaddexp": lambda a, b: b + _softplus(a - b, 1, 40),
    "logit": _logit,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _sin(x) / _cos(x),
    "sinc": _sinc,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "atanh": lambda x: (apply("log1p", x) - apply("log1p", -x)) * 0.5,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "abs": magnitude,
    "angle": _angle,
    "sign": _sign,
    "sgn": _sign,
    "copysign": lambda a, b: where(b < 0, -magnitude(a), magnitude(a)),
    "ceil": lambda x: -apply("floor", -x),
    "round": lambda x: apply("round", x),
    "frac": lambda x: x - apply("trunc", x),
    "complex": Complex,
    "polar": lambda size, angle: Complex(_cos(angle), _sin(angle)) * size,
    "conj_physical": conjugate,
    "_conj_physical": conjugate,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "mish": lambda x: x * _tanh(_softplus(x)),
    "softplus": _softplus,
    "relu": lambda x: where(x <= 0, 0, x),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "_prelu_kernel": lambda x, slope: where(x > 0, x, x * slope),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "hardtanh": lambda x, low=-1, high=1: where(x <= low, low, where(x >= high, high, x)),
    "hardsigmoid": lambda x: where(x <= -3, 0, where(x >= 3, 1, x / 6 + 0.5)),
    "softshrink": lambda x, width=0.5: x - _clamp(x, -width, width),
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "gelu": _gelu,
    "heaviside": lambda x, at_zero: where(x, x > 0, at_zero),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "nan_to_num": _nan_to_num,
    "isnan": lambda x: 1 - equal(x, x),
    "isinf": lambda x: equal(magnitude(x), math.inf),
    "eq": equal,
    "ne": lambda a, b: 1 - equal(a, b),
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "logical_not": lambda x: equal(x, 0),
    "logical_and": lambda a, b: where(a, truth(b), 0),
    "logical_or": lambda a, b: where(a, 1, truth(b)),
    "logical_xor": lambda a, b: 1 - equal(truth(a), truth(b)),
    "clone": lambda x, **_: x,
    "_to_copy": lambda x, **_: x,
    # What torch.autograd.grad runs, for a model that descends a potential.
    "tanh_backward": lambda slope, y: slope * conjugate(1 - y * y),
    "sigmoid_backward": lambda slope, y: slope * conjugate(y * (1 - y)),
    "threshold_backward": lambda slope, x, threshold: where(x <= threshold, 0, slope),
}
