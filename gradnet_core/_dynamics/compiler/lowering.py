"""From a trace to statements on buffers."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from gradnet_core._dynamics.compiler.arrays import (
    Array,
    Buffer,
    changed,
    computed,
    is_plain,
    pointwise,
)
from gradnet_core._dynamics.compiler.expressions import ZERO, Complex, Unsupported, apply, parts
from gradnet_core._dynamics.compiler.formulas import FORMULAS, truth
from gradnet_core._dynamics.compiler.indexing import INDEXING, MASKED
from gradnet_core._dynamics.compiler.recording import Call, Given, Trace, Traced
from gradnet_core._dynamics.compiler.reductions import REDUCTIONS, Sparse

_LOGICAL = {f"bitwise_{word}": f"logical_{word}" for word in ("and", "or", "xor", "not")}
_RULES = REDUCTIONS | INDEXING
_CONVERTING = {"_to_copy", "copy", "fill"}


@dataclass(frozen=True)
class Graph:
    """The buffers that are given, and the result, from which all others are reached.

    `inputs` are the trace's numbers and then its tensors. Those in `tracked` need gradients.
    """

    time: Buffer
    state: Buffer
    inputs: list[Buffer]
    tracked: list[Buffer]
    result: Buffer


def screen(trace: Trace) -> None:
    """Tell the trace of an operation that has no rule. This is much quicker than lowering it."""
    for call, line in zip(trace.calls, trace.lines, strict=True):
        if call.name not in _RULES and _name(call) not in FORMULAS:
            trace.refuse(f"{call.name} is not among the operations that are compiled", line)
        elif call.name == "index" and any(i and i.dtype == torch.bool for i in call.args[1]):
            trace.refuse(f"index {MASKED}", line)


def _name(call: Call) -> str:
    return _LOGICAL.get(call.name, call.name) if call.outputs[0].dtype == torch.bool else call.name


def lowered(trace: Trace) -> Graph | None:
    """A screened trace's graph, or else None, with the trace told why."""
    lowering = _Lowering(trace)
    for call, line in zip(trace.calls, trace.lines, strict=True):
        try:
            lowering.run(call)
        except Unsupported as reason:
            trace.refuse(f"{call.name} {reason}", line)
            return None
        except (TypeError, ValueError, IndexError, AttributeError):  # a form that no rule foresees
            trace.refuse(f"{call.name} is not compiled with these arguments", line)
            return None
    result = changed(lowering.operand(trace.signature[2]), lambda _: []).buffer
    tracked = [
        b for b, t in zip(lowering.inputs[1:], trace.tensors, strict=True) if t.requires_grad
    ]
    return Graph(lowering.storages[0], lowering.storages[1], lowering.inputs, tracked, result)


class _Lowering:
    def __init__(self, trace: Trace) -> None:
        self.layouts = trace.signature[3]
        self.storages = {k: Buffer(_size(first)) for k, first in enumerate(trace.signature[0])}
        self.inputs = [Buffer(len(trace.numbers))]
        self.inputs += [Buffer(_size(t), whole=t.dtype == torch.int64) for t in trace.tensors]

    def run(self, call: Call) -> None:
        name, args = _name(call), self.operand(call.args)
        options = {key: self.operand(value) for key, value in call.options}
        if name in FORMULAS:
            found = pointwise(lambda *values: FORMULAS[name](*values, **options), *args)
        else:
            found = _RULES[name](*args, **options)
        arrays = found if isinstance(found, tuple) else [found]
        for array, output in zip(arrays, call.outputs, strict=True):
            self.store(array, output, call)

    def store(self, array: Array, output: Traced, call: Call) -> None:
        target = _view(array.buffer, output)
        if array.shape != output.shape:
            raise Unsupported("is not compiled for these shapes")
        exact = not (call.name in _CONVERTING or output.dtype == torch.bool)
        old = self.storages[output.storage] if call.in_place else None
        whole = old is None or old.size == _size(output)
        if whole and exact and is_plain(array) and array.layout == target.layout:
            self.storages[output.storage] = array.buffer
            return
        value = _converted(array.value(array.shape), output)
        if whole:
            self.storages[output.storage] = computed(array.shape, value, target.strides).buffer
        elif old:
            statements = target.writes(array.shape, "replace", value)
            self.storages[output.storage] = Buffer(old.size, statements, base=old)

    def operand(self, value: Any) -> Any:
        match value:
            case Traced():
                return _view(self.storages[value.storage], value)
            case Given("real" | "complex" as kind, position):
                return Array(self.inputs[0], position, (), (), kind == "complex").load()
            case Given("zeros", _, shape, torch.dtype() as dtype):
                return computed(shape, Complex(ZERO, ZERO) if dtype.is_complex else ZERO)
            case Given("sparse", position, shape):
                rows, columns, values = (self.given(position + k) for k in range(3))
                return Sparse(rows, columns, values, shape)
            case Given(_, position, shape):
                array = self.given(position)
                return array.viewed(shape, array.strides)
            case tuple():
                return tuple(map(self.operand, value))
        return value

    def given(self, position: int) -> Array:
        shape, strides, dtype, _ = self.layouts[position]
        view = Traced(0, 0, tuple(shape), strides, dtype, False, False, True)
        return _view(self.inputs[1 + position], view)


def _size(tensor: Any) -> int:
    return int(math.prod(tensor.shape) * (1 + tensor.dtype.is_complex))


def _view(buffer: Buffer, view: Traced) -> Array:
    width, sign = 1 + view.dtype.is_complex, -1 if view.negative else 1
    strides = tuple(width * stride for stride in view.strides)
    array = Array(buffer, width * view.offset, view.shape, strides, view.dtype.is_complex)
    signs = (sign, -sign if view.conjugate else sign)
    return replace(array, signs=signs, tracked=view.tracked, boolean=view.dtype == torch.bool)


def _converted(value: Any, output: Traced) -> Any:
    """As it is stored in this type. Truth values and integers are held as floats."""
    if output.dtype == torch.bool:
        return truth(value)
    re, im = parts(value)
    if output.dtype.is_complex:
        sign = -1 if output.negative else 1
        return Complex(re * sign, im * (-sign if output.conjugate else sign))
    return (
        (-re if output.negative else re) if output.dtype.is_floating_point else apply("trunc", re)
    )
