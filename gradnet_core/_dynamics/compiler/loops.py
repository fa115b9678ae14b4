"""Statements gathered into loops, and the loops of their adjoint."""

import math
from collections import Counter
from typing import NamedTuple

from gradnet_core._dynamics.compiler.arrays import Buffer, Shape, Statement
from gradnet_core._dynamics.compiler.expressions import (
    ZERO,
    Expr,
    Place,
    in_order,
    lookups,
    pulled_back,
)
from gradnet_core._dynamics.compiler.lowering import Graph

_MOST_FUSED = 8  # beyond this a loop runs out of registers
_SMALLEST_PRODUCT = 4096  # multiplications; below this a loop beats a call to BLAS


class Slope(NamedTuple):
    """The buffer of gradients by another's entries."""

    of: Buffer


Loop = list[Statement]
"""Statements of one shape, none of which reads what another writes."""


def formulas(loop: Loop) -> list[Expr]:
    """All that a loop computes, in order."""
    return in_order(root for s in loop for root in (s.value, *lookups(s.place)))


def places(loop: Loop) -> list[Place]:
    """All that a loop reads and writes."""
    return [
        *(node.detail for node in formulas(loop) if node.op == "load"),
        *(s.place for s in loop),
    ]


def stride(place: Place, dim: int) -> int:
    """Along a dimension counted from the end, as −1, −2, …"""
    return place.strides[dim] if -dim <= len(place.strides) else 0


def nesting(shape: Shape, used: list[Place]) -> tuple[int, ...]:
    """Dimensions from the outermost on. The innermost is long, and has small strides."""

    def cost(dim: int) -> float:
        return sum(min(abs(stride(place, dim)), 4) + 8 / shape[dim] for place in used)

    return tuple(sorted((d for d in range(-len(shape), 0) if shape[d] > 1), key=cost, reverse=True))


def is_product(statement: Statement) -> bool:
    """Whether it adds up a product of matrices, large enough for BLAS."""
    shape, value = [n for n in statement.shape if n > 1], statement.value
    plain = value.op == "mul" and all(arg.op == "load" for arg in value.args)
    large = len(shape) == 3 and min(shape) >= 4 and math.prod(shape) >= _SMALLEST_PRODUCT
    return plain and large and statement.mode == "add"


def forward_loops(graph: Graph) -> list[Loop]:
    """The loops that make the result, each as early as it can be so that more of them fuse."""
    ready: dict[Buffer, int] = {}
    groups: dict[tuple[object, ...], list[Loop]] = {}
    for buffer, statements in _needed(graph.result).items():
        level, mode = 0, None
        for statement in statements:
            statement = statement._replace(place=statement.place._replace(buffer=buffer))
            used = places([statement])
            level += statement.mode != mode or mode not in ("set", "add")
            level = max([level, *(ready.get(place.buffer, 0) + 1 for place in used)])
            mode, shape = statement.mode, statement.shape
            if 0 in shape:
                continue
            indirect = any(place.lookups for place in used)
            alone = object() if is_product(statement) else None
            loops = groups.setdefault((level, shape, nesting(shape, used), indirect, alone), [[]])
            if len(loops[-1]) >= _MOST_FUSED and shape:
                loops.append([])
            loops[-1].append(statement)
        ready[buffer] = level
    return [loop for key in sorted(groups, key=lambda key: key[0]) for loop in groups[key]]  # type: ignore[arg-type, return-value]


def _needed(result: Buffer) -> dict[Buffer, list[Statement]]:
    """The buffers to compute, in order. One that only starts another becomes part of that."""
    readers, waiting = Counter([result]), [result]
    while waiting:
        buffer = waiting.pop()
        read = [place.buffer for place in places(buffer.statements) if place.buffer]
        for other in [*read, *([buffer.base] if buffer.base else [])]:
            waiting += [] if other in readers else [other]
            readers[other] += 1
    needed: dict[Buffer, list[Statement]] = {}
    for buffer in sorted(readers, key=lambda buffer: buffer.number):
        first: list[Statement] = []
        if (base := buffer.base) in needed and readers[base] == 1:
            first = needed.pop(base)
        elif base:
            copied = Expr("load", detail=Place(base, 0, (1,)))
            first = [Statement((base.size,), Place(None, 0, (1,)), "set", copied)]
        if first or buffer.statements:
            needed[buffer] = first + buffer.statements
    return needed


def backward_loops(graph: Graph, forward: list[Loop]) -> list[Loop]:
    """Loops that carry the result's slope back, adding to slopes that begin at 0."""
    active = {graph.state, *graph.tracked}
    backward: list[Loop] = []
    for loop in forward:
        smooth = [s for s in loop if s.mode not in ("max", "mul")]
        for statement in smooth:
            if pulled_back([(statement.value, ZERO)], active.__contains__):
                active.add(statement.place.buffer)
        smooth = [s for s in smooth if s.place.buffer in active]
        seeds = [(s.value, Expr("load", detail=_slope(s.place))) for s in smooth]
        slopes, shape = pulled_back(seeds, active.__contains__), loop[0].shape
        made = [Statement(shape, _slope(place), "add", slope) for place, slope in slopes.items()]
        # What was overwritten has no effect on the result.
        made += [
            Statement(shape, _slope(s.place), "set", ZERO) for s in smooth if s.mode == "replace"
        ]
        backward += [[statement] for statement in made] if is_product(loop[0]) else [made]
    return [loop for loop in reversed(backward) if loop]


def _slope(place: Place) -> Place:
    return place._replace(buffer=Slope(place.buffer))
