"""Loops written out as Python that `translation` takes, and the memory that they work in.

    forward(t, x, result, work, table)
    backward(x, result_slope, x_slope, slopes, work, table)

`work` holds what `forward` leaves for `backward`, and `slopes` is as long. The table points to
each input, then to each tracked input's slope, which is added to, and then to each constant.
`backward` may overwrite the result's slope.
"""

from itertools import permutations
from typing import Any

import numpy as np

from gradnet_core._dynamics.compiler.arrays import Buffer, Statement
from gradnet_core._dynamics.compiler.expressions import PRIMITIVES, Expr, Place
from gradnet_core._dynamics.compiler.loops import (
    Loop,
    Slope,
    formulas,
    is_product,
    nesting,
    places,
    stride,
)
from gradnet_core._dynamics.compiler.lowering import Graph

BLAS = "dgemm"
"""Among the constants, this stands for that function's address."""

_STORES = {
    "set": "{0} = {1}",
    "replace": "{0} = {1}",
    "add": "{0} += {1}",
    "mul": "{0} *= {1}",
    "max": "{0} = {1} if {1} > {0} or {1} != {1} else {0}",
}
_CLEAR = """
def clear(x: Floats, n: int) -> None:
    for i in range(n):
        x[i] = 0.0
"""


class Source:
    """The two functions' text, with the length of `work` and the constants for their table."""

    def __init__(self, graph: Graph, forward: list[Loop], backward: list[Loop]) -> None:
        self.constants: list[Any] = []
        self._tabled = [*graph.inputs, *map(Slope, graph.tracked)]
        self._names: dict[Any, str] = {
            **{buffer: f"table[{k}]" for k, buffer in enumerate(self._tabled)},
            graph.time: "work",
            graph.state: "x",
            graph.result: "result",
            Slope(graph.state): "x_slope",
            Slope(graph.result): "result_slope",
        }
        self.work = 8
        for buffer in (statement.place.buffer for loop in forward for statement in loop):
            if buffer not in self._names:
                self._names[buffer] = f"work[{self.work}:]"
                self._names[Slope(buffer)] = f"slopes[{self.work}:]"
                self.work += -(-buffer.size // 8) * 8  # whole cache lines
        self.forward = self._function(
            "forward(t: float, x: Floats, result: Floats", ["work[0] = t"], forward
        )
        self.backward = _CLEAR + self._function(
            "backward(x: Floats, result_slope: Floats, x_slope: Floats, slopes: Floats",
            [f"clear(x_slope, {graph.state.size})", f"clear(slopes, {self.work})"],
            backward,
        )

    def _function(self, head: str, lines: list[str], loops: list[Loop]) -> str:
        helpers = []
        for k, loop in enumerate(loops):
            if call := is_product(loop[0]) and len(loop) == 1 and self._product(loop[0]):
                lines.append(call)
                continue
            buffers = list(dict.fromkeys(place.buffer for place in places(loop)))
            helpers.append(_loop(f"loop{k}", loop, buffers))
            lines.append(f"loop{k}({', '.join(map(self._name, buffers))})")
        main = [f"def {head}, work: Floats, table: Table) -> None:", *_indented(lines)]
        return "\n".join([*helpers, *main])

    def _name(self, buffer: Any) -> str:
        if buffer not in self._names:  # a table of numbers, or a buffer with no entries
            self._names[buffer] = self._constant(getattr(buffer, "table", None))
        return self._names[buffer]

    def _constant(self, value: Any) -> str:
        self.constants.append(np.zeros(1) if value is None else value)
        return f"table[{len(self._tabled) + len(self.constants) - 1}]"

    def _product(self, statement: Statement) -> str | None:
        """C += A·B as a call to BLAS, if the strides allow it."""
        shape, c = statement.shape, statement.place
        dims = [dim for dim in range(-len(shape), 0) if shape[dim] > 1]
        for a, b in permutations(arg.detail for arg in statement.value.args):
            for i, j, k in permutations(dims):
                unused = (stride(a, j), stride(b, i), stride(c, k))
                forms = [_matrix(a, i, k, shape), _matrix(b, k, j, shape), _matrix(c, i, j, shape)]
                if any(unused) or None in forms or stride(c, i) != 1:
                    continue
                (ta, lda), (tb, ldb), (_, ldc) = forms  # type: ignore[misc]
                flags = [self._constant(np.frombuffer(flag, np.uint8)) for flag in (ta, tb)]
                m, n, inner, la, lb, lc = (
                    self._constant(np.array([size], np.int32))
                    for size in (shape[i], shape[j], shape[k], lda, ldb, ldc)
                )
                one = self._constant(np.ones(1))
                at, bt, ct = (f"{self._name(p.buffer)}[{p.offset}:]" for p in (a, b, c))
                listed = (*flags, m, n, inner, one, at, la, bt, lb, one, ct, lc)
                return f"{self._constant(BLAS)}({', '.join(listed)})"
        return None


def _matrix(place: Place, row: int, column: int, shape: Any) -> tuple[bytes, int] | None:
    """Whether BLAS is to transpose it, and its leading dimension."""
    if place.lookups or getattr(place.buffer, "whole", False):
        return None
    for flag, along, across in ((b"N", row, column), (b"T", column, row)):
        if stride(place, along) == 1 and stride(place, across) >= shape[along]:
            return flag, stride(place, across)
    return None


def _loop(name: str, loop: Loop, buffers: list[Any]) -> str:
    shape, used = loop[0].shape, places(loop)
    extents: dict[int, int] = {}  # a dimension takes in the one outside it, if memory runs on
    for dim in nesting(shape, used):
        outer = next(reversed(extents), None)
        joins = outer and all(stride(p, outer) == stride(p, dim) * shape[dim] for p in used)
        extents[dim] = shape[dim] * (extents.pop(outer) if outer and joins else 1)
    names: dict[Expr, str] = {}

    def entry(place: Place) -> str:
        terms = [f"{stride(place, dim)} * i{-dim}" for dim in extents if stride(place, dim)]
        terms += [f"{scale} * int({names[lookup]})" for lookup, scale in place.lookups]
        return f"b{buffers.index(place.buffer)}[{' + '.join([str(place.offset), *terms])}]"

    before, body, after = [], [], []
    for node in formulas(loop):
        names[node] = f"v{len(names)}"
        if node.args:
            text = PRIMITIVES[node.op].source.format(*(names[arg] for arg in node.args))
        else:
            text = entry(node.detail) if node.op == "load" else repr(node.detail)
        body.append(f"{names[node]} = {text}")
    for k, (_, place, mode, value) in enumerate(loop):
        target = entry(place)
        if mode == "add" and extents and not (stride(place, [*extents][-1]) or place.lookups):
            before.append(f"total{k} = 0.0")
            after.append(f"{target} += total{k}")
            target = f"total{k}"
        body.append(_STORES[mode].format(target, names[value]))
    for dim, extent in reversed(extents.items()):
        body = [*before, f"for i{-dim} in range({extent}):", *_indented(body), *after]
        before, after = [], []
    kinds = ("Ints" if isinstance(b, Buffer) and b.whole else "Floats" for b in buffers)
    parameters = ", ".join(f"b{k}: {kind}" for k, kind in enumerate(kinds))
    return "\n".join([f"def {name}({parameters}) -> None:", *_indented(body)])


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
