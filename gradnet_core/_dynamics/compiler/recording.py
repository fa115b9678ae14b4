"""One evaluation of f, written down: the operations that depend on the time or the state.

Every solve runs f anew. Whatever f computes from neither runs in torch, with its gradient, and its
result is an input of the compiled code, as is each Python number. So no value is ever frozen in.
Tensors are known by their storage, so that views and operations in place need no rules.
"""

import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from gradnet_core._dynamics.compiler.formulas import FORMULAS, PLAIN_EXPONENTS

OURS = (f"{Path(torch.__file__).parent}{os.sep}", f"{Path(__file__).parents[2]}{os.sep}")
_ZEROS = {"zeros", "zeros_like", "new_zeros", "empty", "empty_like", "new_empty", "empty_strided"}
_SHAPE_ONLY = _ZEROS | {"ones_like", "new_ones", "full_like", "new_full", "new_empty_strided"}
_SEQUENCES = (list, tuple)
_SINGLE = (torch.float32, torch.complex64)
_LITERAL = {"linalg_vector_norm", "var", "std", "_cdist_forward"}  # their floats decide the formula
# Of time, these make only ramps and waves, which the control of errors cannot overlook.
_GENTLE = {"add", "sub", "rsub", "mul", "neg", "sin", "cos", "stack", "cat", "copy", "_to_copy"}
_GENTLE |= {"clone", "sum", "mean", "mm", "mv", "addmm", "matvec"}
_GENTLE |= {"index", "index_select", "index_add"}


class Traced(NamedTuple):
    """A view of a storage that depends on the time (storage 0) or the state (storage 1)."""

    storage: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype
    conjugate: bool
    negative: bool
    tracked: bool


class Given(NamedTuple):
    """An input: a "tensor", a "sparse" one in three, a "real" or "complex" number, or "zeros"."""

    kind: str
    position: int
    shape: tuple[int, ...] = ()
    dtype: torch.dtype | None = None


class Call(NamedTuple):
    """An operation. If it is `in_place`, its first argument is its one output."""

    name: str
    args: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...]
    outputs: tuple[Traced, ...]
    in_place: bool = False


@dataclass
class Trace:
    """What f did. `refusal` says where and why that cannot be compiled, if so.

    `pulsed` means that f may depend on time in a way that a long step would overlook.
    """

    state: Any = None
    returned: Any = None
    calls: list[Call] = field(default_factory=list)
    lines: list[tuple[str, int]] = field(default_factory=list)
    tensors: list[Tensor] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)
    signature: Any = None
    refusal: str | None = None
    pulsed: bool = False
    random: bool = False
    single: bool = False  # some of it is in single precision

    def refuse(self, reason: str, line: tuple[str, int] | None = None) -> None:
        """Note the first reason. Nothing is raised, since f might catch it."""
        self.refusal = self.refusal or "{}, line {}: {}".format(*line or users_line(), reason)


def users_line() -> tuple[str, int]:
    """The innermost line now running that is neither ours nor torch's."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(OURS):
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno


def storage_of(tensor: Tensor) -> int:
    """What a tensor has in common with its views."""
    return tensor.untyped_storage()._cdata if torch._C._has_storage(tensor) else id(tensor)


def identity_of(tensor: Tensor) -> Any:
    """What two tensors have in common if they can be one input."""
    special = tensor.requires_grad or tensor.is_complex() or tensor.is_neg()
    if special or tensor.layout != torch.strided:
        return id(tensor)
    return storage_of(tensor), tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """Those among these values and within their lists."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, _SEQUENCES):
            found += tensors_in(value)
    return found


@cache
def _nature(op: Any) -> tuple[str, bool, bool]:
    """An operation's name, whether it writes its first argument, and whether it is random."""
    name, arguments = op.overloadpacket.__name__, op._schema.arguments
    writes = bool(arguments and arguments[0].alias_info and arguments[0].alias_info.is_write)
    name = name.removesuffix("_") if writes else name
    random = torch.Tag.nondeterministic_seeded in op.tags
    return name, writes and torch.Tag.inplace_view not in op.tags, random


class Recorder(TorchDispatchMode):
    """Sees each operation below autograd, once torch has broken it into its simpler parts."""

    def __init__(self, time: Tensor, state: Tensor) -> None:
        super().__init__()
        self.trace, self.gradients = Trace(state), torch.is_grad_enabled()
        self.storages = {storage_of(time): 0, storage_of(state): 1}
        self.timed = {storage_of(time)}
        self.made: dict[int, bool] = {}  # other storages made by f, and whether they are all 0
        self.read: set[int] = set()
        self.given: dict[Any, Given] = {}
        self.before: dict[int, Tensor] = {}
        self.resolved: dict[int, Tensor] = {}
        self.used: set[int] = set()  # the tensors lately taken as inputs
        self.inputs = self.scalars = 0  # the latter: Python numbers taken from constants
        self.alive: list[Any] = [time, state]  # so that no address is used twice

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, (name, writes, random) = kwargs or {}, _nature(op)
        if torch.is_inference_mode_enabled():  # autograd is not there to break it up
            with self:
                if (result := op.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        if random:
            self.trace.random = True
            self.trace.refuse("it draws random numbers")
        storages = [storage_of(tensor) for tensor in tensors_in((*args, *kwargs.values()))]
        traced = name not in _SHAPE_ONLY and not self.storages.keys().isdisjoint(storages)
        result = (self.record if traced else self.hoist)(op, args, kwargs, storages)
        if name == "clone" and (args[0].is_conj() or args[0].is_neg()):
            # Torch makes such copies below autograd, where they show no gradient.
            self.resolved[id(result)] = args[0]
        elif writes:
            self.resolved.pop(id(args[0]), None)
        return result

    def hoist(self, op: Any, args: Any, kwargs: Any, storages: list[int]) -> Any:
        name, writes, _ = _nature(op)
        if writes and (storages[0] not in self.made or storages[0] in self.read):
            self.trace.refuse("it changes a tensor in place that is used elsewhere")
        self.scalars += name == "_local_scalar_dense"
        result = op(*args, **kwargs)
        self.alive.append(result)
        for storage in map(storage_of, tensors_in([result])):
            if storage not in storages or name == "lift_fresh" or (writes and storage in self.made):
                self.made[storage] = name in _ZEROS
        return result

    def record(self, op: Any, args: Any, kwargs: Any, storages: list[int]) -> Any:
        found, (name, writes, _) = self.trace, _nature(op)
        if self.gradients and not torch.is_grad_enabled() and name != "detach":
            found.refuse("it has a gradient of its own, or uses no_grad")
        if writes and storages[0] not in self.storages:
            self.adopt(args[0])
        if writes and self.storages[storages[0]] < 2:
            found.refuse("it changes the time or the state in place")
        if name in ("_local_scalar_dense", "equal", "allclose", "is_nonzero"):
            found.refuse("it takes a Python number from the time or the state, as `if` does")
            found.pulsed = True
        return self.enter(name, args, kwargs, op(*args, **kwargs), storages, writes)

    def enter(
        self, name: str, args: Any, kwargs: Any, result: Any, storages: list[int], writes: bool
    ) -> Any:
        found = self.trace
        self.alive.append(result)
        outputs = tensors_in([result])
        written = [*map(storage_of, outputs)]
        if not writes and "out" not in kwargs and {*storages}.issuperset(written):
            return result  # a view
        if not self.timed.isdisjoint(storages):
            steady_divisor = name == "div" and not kwargs and self.timed.isdisjoint(storages[1:])
            gentle = name in _GENTLE or (steady_divisor and storages[0] in self.timed)
            found.pulsed |= not (gentle and outputs[0].is_floating_point())
            self.timed.update(written)
        for output, storage in zip(outputs, written, strict=True):
            if "out" in kwargs or output.layout != torch.strided:
                found.refuse(f"{name} has an `out` argument or a sparse result")
            self.storages.setdefault(storage, len(self.storages))
            found.single |= output.dtype in _SINGLE
        if not found.refusal:
            self.add(name, self.arguments(name, args), kwargs, outputs, writes)
        return result

    def add(self, name: str, args: Any, kwargs: Any, outputs: list[Tensor], writes: bool) -> None:
        options = tuple((key, self.operand(value, name)) for key, value in kwargs.items())
        results: Any = tuple(map(self.tensor, outputs))
        self.trace.calls.append(Call(name, args, options, results, writes))
        self.trace.lines.append(users_line())

    def arguments(self, name: str, args: Any) -> tuple[Any, ...]:
        if name in ("index", "index_put", "_index_put_impl"):
            indices = [part for index in args[1] for part in self.unmasked(index)]
            args = (args[0], indices, *args[2:])
        if name == "pow" and isinstance(args[1], int | float) and args[1] in PLAIN_EXPONENTS:
            return self.operand(args[0]), args[1]
        return tuple(self.operand(value, name) for value in args)

    def unmasked(self, index: Tensor | None) -> Any:
        constant = index is not None and storage_of(index) not in self.storages
        return index.nonzero().unbind(1) if constant and index.dtype == torch.bool else [index]  # type: ignore[union-attr]

    def operand(self, value: Any, name: str = "") -> Any:
        if isinstance(value, Tensor):
            original = value if value.requires_grad else self.resolved.get(id(value), value)
            return self.tensor(original)
        if isinstance(value, _SEQUENCES):
            return tuple(self.operand(part, name) for part in value)
        amount = isinstance(value, float | complex) or (type(value) is int and name in FORMULAS)
        if not amount or name in _LITERAL:
            return value
        kind, numbers = "complex" if isinstance(value, complex) else "real", self.trace.numbers
        numbers += [value.real, value.imag]
        return Given(kind, len(numbers) - 2)

    def tensor(self, value: Tensor) -> Traced | Given:
        storage, shape = storage_of(value), tuple(value.shape)
        if storage in self.storages:
            layout = (int(value.storage_offset()), shape, value.stride(), value.dtype)
            flags = (value.is_conj(), value.is_neg(), value.requires_grad or not self.gradients)
            return Traced(self.storages[storage], *layout, *flags)
        dense = value.layout == torch.strided
        if self.made.get(storage) and not value.requires_grad:
            return Given("zeros", 0, shape, value.dtype)
        self.used.add(id(value))
        if (key := identity_of(value)) not in self.given:
            self.given[key] = Given(
                "tensor" if dense else "sparse", self.inputs, shape, value.dtype
            )
            self.inputs += 1 if dense else 3
            self.trace.tensors.append(value)
            self.read.add(storage)
        return self.given[key]

    def adopt(self, target: Tensor) -> None:
        """Begin to follow a tensor that f made, into which it now writes something of the state."""
        storage = storage_of(target)
        whole = target.new_empty(0).set_(target.untyped_storage())
        if storage not in self.made or storage in self.read:
            self.trace.refuse("it changes a tensor in place that is used elsewhere")
        elif target.requires_grad and storage not in self.before:
            self.trace.refuse("it changes a view in place")
        before = self.before[storage] if storage in self.before else whole.clone()
        source = self.tensor(whole if self.made.get(storage) else before)
        self.storages[storage] = len(self.storages)
        self.add("clone", (source,), {}, [whole], False)
