"""The values that a searched key may take."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gradnet_core import InputError
from gradnet_core._internal import suggestion

_LISTS = ("choice", "grid")
_INTERVALS = ("uniform", "loguniform", "randint", "lograndint")
_KINDS = (*_INTERVALS, *_LISTS)
_FORM = "needs a range, such as {loguniform: [0.001, 1]} or {choice: [8, 16, 32]}"


@dataclass(frozen=True)
class Range:
    """A list of `values`, or the interval between two of them, with both ends included."""

    kind: str
    values: tuple[Any, ...]

    @property
    def listed(self) -> bool:
        return self.kind in _LISTS

    @property
    def log(self) -> bool:
        return self.kind.startswith("log")

    @property
    def whole(self) -> bool:
        return self.kind.endswith("int")

    @property
    def size(self) -> float:
        """How many values there are."""
        if self.listed:
            return len(self.values)
        return self.values[1] - self.values[0] + 1 if self.whole else math.inf

    def __getitem__(self, index: int) -> Any:
        """One of finitely many values."""
        return self.values[index] if self.listed else self.values[0] + index

    def holds(self, value: Any) -> bool:
        """Whether a search could draw this value."""
        if self.listed:
            return value in self.values
        return is_number(value) and self.values[0] <= value <= self.values[1]

    def tidy(self, value: float) -> float:
        """A drawn number cut to four digits, for people to read, unless the interval is narrow."""
        low, high = self.values
        short = float(f"{value:.4g}")
        wide = high - low > 0.1 * max(abs(low), abs(high))
        return short if wide and not self.whole and self.holds(short) else value

    def probes(self) -> tuple[Any, ...]:
        """Values that stand for all: if a key takes these, it takes the rest."""
        if self.size < math.inf:
            return self.values
        low, high = self.values
        return low, low + (high - low) / math.pi, high


def is_number(value: Any) -> bool:
    """Whether this is a finite number, and not a truth value."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def parse_search(search: Any, prefix: str = "") -> dict[str, Range]:
    """The range of each dotted key. Keys may also be nested, as they are in a problem."""
    if not isinstance(search, Mapping) or not search:
        raise InputError("needs keys of the problem, as in `train.lr: {loguniform: [0.001, 1]}`.")
    ranges = {}
    for name, spec in search.items():
        key = f"{prefix}{name}"
        if _is_section(key, spec):
            ranges.update(parse_search(spec, f"{key}."))
            continue
        try:
            ranges[key] = _range(spec)
        except InputError as error:
            raise error.under(key) from None
    return ranges


def _is_section(key: str, spec: Any) -> bool:
    if not isinstance(spec, Mapping) or not spec or spec.keys() & set(_KINDS):
        return False
    return "." not in key or any(isinstance(inner, Mapping) for inner in spec.values())


def _range(spec: Any) -> Range:
    spec = {"choice": spec} if isinstance(spec, list | tuple) else spec
    if not isinstance(spec, Mapping) or len(spec) != 1:
        raise InputError(f"{_FORM}, but got {spec!r:.60}. A fixed value belongs under `set`.")
    ((kind, values),) = spec.items()
    if kind not in _KINDS:
        raise InputError(f"{kind!r} is no kind of range. {suggestion(kind, _KINDS)}")
    if not isinstance(values, list | tuple) or not values:
        raise InputError(f"{kind} needs a list of values, but got {values!r:.60}.")
    found = Range(kind, tuple(values))
    if not found.listed:
        _check_interval(found)
    elif twice := [value for i, value in enumerate(values) if value in values[:i]]:
        raise InputError(f"{twice[0]!r:.60} is listed twice. Keep one.")
    return found


def _check_interval(interval: Range) -> None:
    kind, ends = interval.kind, list(interval.values)
    if len(ends) != 2 or not all(map(is_number, ends)) or not ends[0] < ends[1]:
        raise InputError(f"{kind} needs two numbers, the lower first, but got {ends!r:.60}.")
    if interval.whole and not all(isinstance(end, int) for end in ends):
        raise InputError(f"{kind} needs whole numbers, but got {ends}. Use uniform or loguniform.")
    if interval.log and ends[0] <= 0:
        raise InputError(
            f"{kind} needs ends above 0, but got {ends}. Raise the first, or use {kind[3:]}."
        )
