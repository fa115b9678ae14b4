"""Formulas for one entry of an array, and their derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple
from weakref import WeakValueDictionary

import torch

_COSTLY = {"power", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh"}


class Unsupported(Exception):
    """Something that cannot be compiled. The message completes "it …"."""


class Place(NamedTuple):
    """The entry at offset + Σ stride · (loop index) + Σ scale · lookup. Strides align right."""

    buffer: Any
    offset: int
    strides: tuple[int, ...]
    lookups: tuple[tuple[Expr, int], ...] = ()


class Expr:
    """A real number. Equal formulas are one object, so that each is computed once in a loop.

    `detail` is a constant's number, or the place of a "load".
    """

    _known: ClassVar[WeakValueDictionary[Any, Expr]] = WeakValueDictionary()
    op: str
    args: tuple[Expr, ...]
    detail: Any
    costly: bool
    indirect: bool
    depth: int

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), detail: Any = None) -> Expr:
        if (self := cls._known.get((op, args, detail))) is None:
            self = cls._known[op, args, detail] = super().__new__(cls)
            self.op, self.args, self.detail = op, args, detail
            self.costly = op in _COSTLY or any(arg.costly for arg in args)
            self.indirect = bool(op == "load" and detail.lookups) or any(a.indirect for a in args)
            self.depth = 1 + max((arg.depth for arg in args), default=0)
        return self

    def __add__(self, other: Any) -> Any:
        return _binary("add", self, other)

    def __sub__(self, other: Any) -> Any:
        return _binary("sub", self, other)

    def __mul__(self, other: Any) -> Any:
        return _binary("mul", self, other)

    def __truediv__(self, other: Any) -> Any:
        return _binary("div", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> Any:
        return real(other) - self

    def __rtruediv__(self, other: Any) -> Any:
        return real(other) / self

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __lt__(self, other: Any) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Any) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Any) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Any) -> Expr:
        return apply("le", other, self)


@dataclass(frozen=True)
class Complex:
    """A complex number, as two formulas."""

    re: Expr
    im: Expr

    def __add__(self, other: Any) -> Complex:
        re, im = parts(other)
        return Complex(self.re + re, self.im + im)

    def __sub__(self, other: Any) -> Complex:
        return self + -other

    def __mul__(self, other: Any) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        re, im = parts(other)
        return Complex(self.re * re - self.im * im, self.re * im + self.im * re)

    def __truediv__(self, other: Any) -> Complex:
        return self * (1 / other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> Complex:
        return -self + other

    def __rtruediv__(self, other: Any) -> Complex:
        return Complex(self.re, -self.im) * (1 / (self.re * self.re + self.im * self.im)) * other

    def __neg__(self) -> Complex:
        return Complex(-self.re, -self.im)


def real(value: Any) -> Expr:
    """A formula for a formula or a number."""
    if isinstance(value, Complex):
        raise Unsupported("is compiled for real numbers only")
    return value if isinstance(value, Expr) else Expr("constant", detail=float(value))


ZERO, ONE = real(0), real(1)


def parts(value: Any) -> tuple[Expr, Expr]:
    """The real and the imaginary part."""
    return (value.re, value.im) if isinstance(value, Complex) else (real(value), ZERO)


def apply(op: str, *args: Any) -> Expr:
    """One of the `PRIMITIVES`, of real arguments."""
    return Expr(op, tuple(map(real, args)))


def where(test: Any, yes: Any, no: Any) -> Any:
    """`yes` where the test is not 0, and otherwise `no`."""
    if isinstance(yes, Complex) or isinstance(no, Complex):
        return Complex(*(where(test, *pair) for pair in zip(parts(yes), parts(no), strict=True)))
    return apply("where", test, yes, no)


def equal(a: Any, b: Any) -> Expr:
    """1 where they are equal, and otherwise 0."""
    (a, i), (b, j) = parts(a), parts(b)
    return apply("eq", a, b) if i is j else apply("eq", a, b) * apply("eq", i, j)


def detached(value: Any) -> Any:
    """The same number, without a gradient."""
    if isinstance(value, Complex):
        return Complex(detached(value.re), detached(value.im))
    return apply("detach", value)


def _binary(op: str, a: Expr, b: Any) -> Any:
    if isinstance(b, Complex):
        return NotImplemented
    b = real(b)
    if b is (ZERO if op in ("add", "sub") else ONE):
        return a
    if (op, a) in (("add", ZERO), ("mul", ONE)):
        return b
    if op == "mul" and a is b and a.op == "norm":
        return a.args[0]
    return Expr(op, (a, b))


class Primitive(NamedTuple):
    """Its source, its torch function, and the arguments' slopes of (slope, result, *arguments)."""

    source: str
    in_torch: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]] | None = None


def _function(name: str, slope: Callable[[Expr, Expr], Expr] | None = None) -> Primitive:
    """A function of one argument, with its derivative from (result, argument)."""
    slopes = (lambda g, y, x: (g * slope(y, x),)) if slope else None
    return Primitive(f"{name}({{0}})", getattr(torch, name), slopes)


def _test(sign: str, function: Callable[..., Any]) -> Primitive:
    return Primitive(f"1.0 if {{0}} {sign} {{1}} else 0.0", lambda a, b: function(a, b).double())


def _power_slopes(g: Expr, y: Expr, x: Expr, p: Expr) -> tuple[Expr, Expr]:
    by_base = where(equal(p, 0), 0, g * p * apply("power", x, p - 1))
    return by_base, where(equal(x, 0), 0, g * y * apply("log", x))


def _norm(square: torch.Tensor) -> torch.Tensor:
    return torch.where(square == 0, 0, torch.where(square == 0, 1, square).sqrt())


PRIMITIVES = {
    "add": Primitive("{0} + {1}", torch.add, lambda g, y, a, b: (g, g)),
    "sub": Primitive("{0} - {1}", torch.sub, lambda g, y, a, b: (g, -g)),
    "mul": Primitive("{0} * {1}", torch.mul, lambda g, y, a, b: (g * b, g * a)),
    "div": Primitive("{0} / {1}", torch.div, lambda g, y, a, b: (g / b, -(g / b) * y)),
    "neg": Primitive("-{0}", torch.neg, lambda g, y, a: (-g,)),
    "detach": Primitive("{0}", torch.detach),
    "lt": _test("<", torch.lt),
    "le": _test("<=", torch.le),
    "eq": _test("==", torch.eq),
    "where": Primitive(
        "{1} if {0} else {2}",
        lambda test, yes, no: torch.where(test != 0, yes, no),
        lambda g, y, test, yes, no: (None, where(test, g, 0), where(test, 0, g)),
    ),
    "wrap": Primitive("{0} + int({1}) if {0} < 0 else {0}", lambda k, n: k + n * (k < 0)),
    "floor": _function("floor"),
    "trunc": _function("trunc"),
    "round": Primitive("rint({0})", torch.round),
    "fmod": Primitive(
        "fmod({0}, {1})", torch.fmod, lambda g, y, a, b: (g, -g * apply("trunc", a / b))
    ),
    "abs": _function("abs", lambda y, x: (x > 0) - (x < 0)),
    "sqrt": _function("sqrt", lambda y, x: 0.5 / y),
    # The root of a sum of squares, whose gradient at 0 is taken to be 0.
    "norm": Primitive("sqrt({0})", _norm, lambda g, y, x: (where(y, 0.5 * g / y, 0),)),
    "power": Primitive("power({0}, {1})", torch.pow, _power_slopes),
    "atan2": Primitive(
        "atan2({0}, {1})",
        torch.atan2,
        lambda g, y, a, b: tuple(where(s := a * a + b * b, g * c / s, 0) for c in (b, -a)),
    ),
    "exp": _function("exp", lambda y, x: y),
    "expm1": _function("expm1", lambda y, x: y + 1),
    "log": _function("log", lambda y, x: 1 / x),
    "log1p": _function("log1p", lambda y, x: 1 / (1 + x)),
    "sin": _function("sin", lambda y, x: apply("cos", x)),
    "cos": _function("cos", lambda y, x: -apply("sin", x)),
    "tanh": _function("tanh", lambda y, x: 1 - y * y),
    "asin": _function("asin", lambda y, x: 1 / apply("sqrt", 1 - x * x)),
    "acos": _function("acos", lambda y, x: -1 / apply("sqrt", 1 - x * x)),
    "atan": _function("atan", lambda y, x: 1 / (1 + x * x)),
    "asinh": _function("asinh", lambda y, x: 1 / apply("sqrt", x * x + 1)),
    "acosh": _function("acosh", lambda y, x: 1 / apply("sqrt", x * x - 1)),
    "erf": _function("erf", lambda y, x: 2 / math.sqrt(math.pi) * apply("exp", -x * x)),
    "erfc": _function("erfc", lambda y, x: -2 / math.sqrt(math.pi) * apply("exp", -x * x)),
}


def in_order(roots: Iterable[Expr]) -> list[Expr]:
    """These formulas and all their parts, each after what it needs."""
    found: dict[Expr, None] = {}

    def visit(node: Expr) -> None:
        if node not in found:
            for part in (*node.args, *(lookups(node.detail) if node.op == "load" else ())):
                visit(part)
            found[node] = None

    for root in roots:
        visit(root)
    return list(found)


def lookups(place: Place) -> Iterator[Expr]:
    """The formulas that a place's address needs."""
    return (lookup for lookup, _ in place.lookups)


def pulled_back(
    seeds: Iterable[tuple[Expr, Expr]], matters: Callable[[Any], bool]
) -> dict[Place, Expr]:
    """From formulas and their slopes, the slope of each entry read from a buffer that matters."""
    slopes: dict[Expr, Expr] = {}
    for node, slope in seeds:
        slopes[node] = slopes.get(node, ZERO) + slope
    found = {}
    for node in reversed(in_order(slopes)):
        if node not in slopes:
            continue
        if node.op == "load" and matters(node.detail.buffer):
            found[node.detail] = slopes[node]
        elif node.args and (rule := PRIMITIVES[node.op].slopes):
            for arg, slope in zip(node.args, rule(slopes[node], node, *node.args), strict=True):
                if slope is not None:
                    slopes[arg] = slopes.get(arg, ZERO) + slope
    return found
