"""A traced function, compiled, and bound to the inputs of one solve."""

import ctypes
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._dynamics.compiler import elementary
from gradnet_core._dynamics.compiler.expressions import PRIMITIVES, Expr, Place
from gradnet_core._dynamics.compiler.loops import backward_loops, formulas, forward_loops, stride
from gradnet_core._dynamics.compiler.lowering import Graph
from gradnet_core._dynamics.compiler.machine import Library, passed
from gradnet_core._dynamics.compiler.source import Source
from gradnet_core._dynamics.compiler.translation import Floats, translate


class Program:
    """f and its vector-Jacobian product. Each is compiled when it is first needed."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.loops = graph, forward_loops(graph)
        self.source = Source(graph, self.loops, backward_loops(graph, self.loops))

    @cached_property
    def forward(self) -> Library:
        """The code of `forward`."""
        return _library(self.source.forward, "forward")

    @cached_property
    def backward(self) -> Library:
        """The code of `backward`."""
        return _library(self.source.backward, "backward")

    @cached_property
    def evaluate(self) -> Any:
        """`forward`, to call from Python."""
        return self.forward.function("forward", None, float, *[Floats] * 4)

    @cached_property
    def constants(self) -> list[int]:
        """The addresses that end the table."""
        return [_blas(c) if isinstance(c, str) else c.ctypes.data for c in self.source.constants]


@dataclass(frozen=True, eq=False)
class Kernel:
    """A program with its inputs."""

    program: Program
    numbers: Floats
    tensors: list[Tensor]

    @property
    def work(self) -> int:
        """How many numbers an evaluation works in."""
        return self.program.source.work

    def table(self, slopes: Sequence[Tensor | None] = ()) -> Floats:
        """The addresses for a call. `backward` needs a slope for each tracked input."""
        added = [slope.data_ptr() for slope in slopes if slope is not None]
        added = added or [0] * len(self.program.graph.tracked)
        inputs = [self.numbers.ctypes.data, *(tensor.data_ptr() for tensor in self.tensors)]
        return np.array([*inputs, *added, *self.program.constants], np.uint64)

    def new_slopes(self) -> list[Tensor | None]:
        """Zeros for each input that is tracked."""
        graph = self.program.graph
        return [
            torch.zeros_like(tensor) if buffer in graph.tracked else None
            for buffer, tensor in zip(graph.inputs[1:], self.tensors, strict=True)
        ]

    def __call__(self, time: float, state: Floats) -> Floats:
        """f of a flat real state."""
        arrays = (state, np.empty_like(state), np.empty(self.work), self.table())
        self.program.evaluate(time, *map(passed, arrays))
        return arrays[1]

    def pull(self, time: float, state: Floats, slope: Floats) -> Floats:
        """The vector-Jacobian product by the state."""
        program, slopes = self.program, self.new_slopes()
        table, (work, room), found = self.table(slopes), np.empty((2, self.work)), state.copy()
        program.evaluate(time, *map(passed, (state, found, work, table)))
        arrays = (state, slope.copy(), found, room, work, table)
        program.backward.function("backward", None, *[Floats] * 6)(*map(passed, arrays))
        return found

    def in_torch(self, time: float, state: Tensor) -> Tensor:
        """The same by torch operations on these very inputs, for derivatives of higher order."""
        graph = self.program.graph
        given = [torch.from_numpy(self.numbers), *map(_in_memory_order, self.tensors)]
        memory = dict(zip(graph.inputs, given, strict=True))
        memory |= {graph.time: state.new_full([1], time), graph.state: state}
        for loop in self.program.loops:
            shape, values = loop[0].shape, dict[Expr, Tensor]()
            for node in formulas(loop):
                if node.args:
                    values[node] = PRIMITIVES[node.op].in_torch(*(values[a] for a in node.args))
                elif node.op == "constant":
                    values[node] = state.new_tensor(node.detail)
                else:
                    buffer = node.detail.buffer
                    held = memory[buffer] if buffer.table is None else torch.tensor(buffer.table)
                    values[node] = held.flatten()[_addresses(node.detail, shape, values)].double()
            for _, place, mode, value in loop:
                at = _addresses(place, shape, values).flatten()
                old = memory.get(place.buffer, state.new_zeros(place.buffer.size))
                new = values[value].expand(shape).flatten()
                if mode in ("max", "mul"):
                    how = "amax" if mode == "max" else "prod"
                    memory[place.buffer] = old.scatter_reduce(0, at, new, how).detach()
                else:
                    memory[place.buffer] = old.index_put((at,), new, accumulate=mode == "add")
        return memory[graph.result]


def _in_memory_order(tensor: Tensor) -> Tensor:
    tensor = tensor if tensor.is_contiguous() else tensor.mT
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _addresses(place: Place, shape: tuple[int, ...], values: dict[Expr, Tensor]) -> Tensor:
    at = torch.full(shape, place.offset, device="cpu")
    for dim in range(-len(shape), 0):
        steps = torch.arange(shape[dim], device="cpu").reshape(-1, *[1] * (-dim - 1))
        at = at + stride(place, dim) * steps
    return sum((scale * values[lookup].long() for lookup, scale in place.lookups), at)


@lru_cache(maxsize=128)
def _library(source: str, entry: str) -> Library:

    return Library(translate([inspect.getsource(elementary), source], [entry], vars(elementary)))


def _blas(name: str) -> int:
    """The address that SciPy offers to compiled code."""
    from scipy.linalg import cython_blas

    capsule, api = cython_blas.__pyx_capi__[name], ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(pointer(("PyCapsule_GetPointer", api))(capsule, label(capsule)))
