"""Arrays as formulas: views of buffers, and the statements that fill those."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from gradnet_core._dynamics.compiler.expressions import (
    Complex,
    Expr,
    Place,
    apply,
    detached,
    parts,
    real,
)

Shape = tuple[int, ...]
Lookups = tuple[tuple[Expr, int], ...]

_DEEPEST = 40  # a deeper formula is stored, which bounds recursion and repeated work
_NEUTRAL = {"add": 0.0, "mul": 1.0, "max": -math.inf}


class Statement(NamedTuple):
    """For each index of the shape, a value goes to a place.

    The mode is "set" for a place not written before, "replace", "add", "mul" or "max". The last two
    have no gradient.
    """

    shape: Shape
    place: Place
    mode: str
    value: Expr


@dataclass(eq=False)
class Buffer:
    """Numbers in a row. Either they are given, or statements change them from those of `base`.

    A buffer is read only once it is complete, so it comes after all that it reads by `number`.
    `formula` is a layout with the value of its entries, for use in place of the stored ones.
    """

    size: int
    statements: list[Statement] = field(default_factory=list)
    base: Buffer | None = None
    whole: bool = False  # it holds integers
    table: Any = None  # its contents, if they are known when compiling
    formula: tuple[Any, Any] | None = None
    number: int = field(default_factory=count().__next__)


@dataclass(frozen=True)
class Array:
    """A strided view. Offset and strides count real numbers, of which a complex one has two."""

    buffer: Buffer
    offset: int
    shape: Shape
    strides: Shape
    complex: bool = False
    signs: tuple[int, int] = (1, 1)  # of the two parts: torch conjugates and negates lazily
    tracked: bool = True  # gradients pass
    boolean: bool = False

    def __post_init__(self) -> None:
        strides = tuple(s * (n > 1) for s, n in zip(self.strides, self.shape, strict=True))
        object.__setattr__(self, "strides", strides)

    @property
    def layout(self) -> tuple[int, Shape, Shape, bool]:
        """Which entries of the buffer these are."""
        return self.offset, self.shape, self.strides, self.complex

    def load(self, lookups: Lookups = ()) -> Any:
        """An entry, read from memory."""
        self.buffer.formula = None  # it is stored now, so reading is cheaper than computing
        places = [Place(self.buffer, self.offset + k, self.strides, lookups) for k in (0, 1)]
        re, im = (Expr("load", detail=place) for place in places)
        return self._seen(Complex(re, im) if self.complex else re)

    def value(self, shape: Shape, unless: Callable[[Expr], bool] = lambda _: False) -> Any:
        """An entry within a loop of this shape: its own formula, if that repeats no work."""
        layout, value = self.buffer.formula or (None, None)
        if layout != self.layout or math.prod(shape) != math.prod(self.shape):
            return self.load()
        if any(part.depth > _DEEPEST or unless(part) for part in parts(value)):
            return self.load()
        return self._seen(value)

    def viewed(self, shape: Sequence[int], strides: Sequence[int], skip: int = 0) -> Array:
        """Other entries of the same buffer."""
        return replace(self, offset=self.offset + skip, shape=tuple(shape), strides=tuple(strides))

    def narrow(self, dim: int, first: int, length: int) -> Array:
        """A range along one dimension."""
        return self.viewed(put(self.shape, dim, length), self.strides, first * self.strides[dim])

    def unsqueeze(self, dim: int) -> Array:
        """With a new dimension of length 1."""
        k = dim % (len(self.shape) + 1)
        return self.viewed(
            (*self.shape[:k], 1, *self.shape[k:]), (*self.strides[:k], 0, *self.strides[k:])
        )

    def without(self, dims: Sequence[int]) -> Array:
        """At index 0 of these dimensions."""
        kept = [k for k in range(len(self.shape)) if k not in dims]
        return self.viewed([self.shape[k] for k in kept], [self.strides[k] for k in kept])

    def writes(self, shape: Shape, mode: str, value: Any, lookups: Lookups = ()) -> list[Statement]:
        """The statements that put a value into this view's entries."""
        values = parts(value) if self.complex else [real(value)]
        return [
            Statement(shape, Place(None, self.offset + k, self.strides, lookups), mode, part)
            for k, part in enumerate(values)
        ]

    def _seen(self, value: Any) -> Any:
        if self.complex:
            value = Complex(value.re * self.signs[0], value.im * self.signs[1])
        else:
            value = value * self.signs[0]
        return value if self.tracked else detached(value)


def put(values: Shape, dim: int, value: int) -> Shape:
    """With one entry changed."""
    return tuple(value if k == dim % len(values) else old for k, old in enumerate(values))


def packed_strides(shape: Shape, complex: bool = False) -> Shape:
    """The strides of entries in row-major order."""
    return tuple(math.prod(shape[k + 1 :]) * (1 + complex) for k in range(len(shape)))


def empty(shape: Shape, complex: bool, strides: Shape | None = None) -> Array:
    """An array on a new buffer, to which the caller adds statements that read older buffers."""
    strides = packed_strides(shape, complex) if strides is None else strides
    return Array(Buffer(math.prod(shape) * (1 + complex)), 0, shape, strides, complex)


def computed(shape: Shape, value: Any, strides: Shape | None = None) -> Array:
    """The array of a formula. It is stored only if something loads it."""
    value = value if isinstance(value, Complex) else real(value)
    array = empty(shape, isinstance(value, Complex), strides)
    array.buffer.statements = array.writes(shape, "set", value)
    array.buffer.formula = array.layout, value
    return array


def table(numbers: Any) -> Array:
    """Whole numbers that are known when compiling."""
    numbers = np.array(numbers, np.int64, order="C")
    buffer = Buffer(numbers.size, whole=True, table=numbers)
    return Array(buffer, 0, numbers.shape, packed_strides(numbers.shape))


def positions(shape: Shape, dim: int) -> Array:
    """0, 1, 2, … along one dimension."""
    return table(range(shape[dim])).viewed(shape, put((0,) * len(shape), dim, 1))


def common_shape(*operands: Any) -> Shape:
    """The shape to which arrays broadcast."""
    return np.broadcast_shapes(*(each.shape for each in operands if isinstance(each, Array)))


def pointwise(formula: Callable[..., Any], *operands: Any) -> Array:
    """A formula of arrays that broadcast, and of anything else, which is passed as it is."""
    shape = common_shape(*operands)

    def attempt(unless: Callable[[Expr], bool]) -> Any:
        return formula(*(a.value(shape, unless) if isinstance(a, Array) else a for a in operands))

    value = attempt(lambda _: False)
    if any(part.costly and part.indirect for part in parts(value)):
        value = attempt(lambda part: part.indirect)  # a loop that gathers does not vectorise
    return computed(shape, value)


def reduced(shape: Shape, value: Any, dims: Sequence[int], mode: str = "add") -> Array:
    """The sum, product or maximum of a formula over these dimensions, which keep length 1."""
    kept = tuple(1 if k in dims else n for k, n in enumerate(shape))
    array = empty(kept, isinstance(value, Complex))
    start = Statement((array.buffer.size,), Place(None, 0, (1,)), "set", real(_NEUTRAL[mode]))
    array.buffer.statements = [start, *array.writes(shape, mode, value)]
    return array


def changed(array: Array, statements: Callable[[Array], list[Statement]]) -> Array:
    """A copy of an array in row-major order, after statements on it."""
    copy = empty(array.shape, array.complex)
    if not (is_plain(array) and array.layout == copy.layout):
        array = computed(array.shape, array.value(array.shape))
    made = statements(copy)
    return replace(copy, buffer=Buffer(copy.buffer.size, made, base=array.buffer))


def is_plain(array: Array) -> bool:
    """Whether a view without repeated entries is the whole of its buffer, as it stands."""
    whole = math.prod(array.shape) * (1 + array.complex) == array.buffer.size
    return whole and array.tracked and array.signs == (1, 1)


def index_of(index: Array, length: int, wraps: bool = False) -> tuple[Expr, Expr | None]:
    """An index that is safe to follow, and a test of its range if the state or time decides it.

    Torch has checked any other index while tracing.
    """
    entry = replace(index, tracked=True).load()
    entry = apply("wrap", entry, length) if wraps else entry
    if index.buffer.whole:
        return entry, None
    inside = (entry >= 0) * (entry < length)
    return apply("where", inside, entry, 0), inside
