"""Knowing an earlier trace again, from a much cheaper look at f.

f still runs for each solve, but only its calls to torch are noted, not what becomes of them. If
they are those of an earlier trace, with the same numbers and on tensors of the same layouts, that
trace holds, and its inputs are the tensors that now stand in the same places.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from numbers import Number
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor

from gradnet_core._dynamics.compiler.recording import (
    Recorder,
    Trace,
    identity_of,
    storage_of,
    tensors_in,
)

_NUMBERS = {int, float, bool, complex}
_PLAIN: Any = Number | str | EllipsisType | torch.dtype | torch.device | None
_PLAIN |= torch.layout | torch.memory_format


class CallLog:
    """The calls, in which a tensor is its place among all that have been seen."""

    def __init__(self, time: Tensor, state: Tensor) -> None:
        self.entries: list[Any] = []
        self.tensors, self.places = [time, state], {id(time): 0, id(state): 1}
        self.opaque = 0  # how many values could be noted only by their type

    def call(self, name: Hashable, op: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """Run an operation, and note it."""
        given = self.noted(args), kwargs and self.noted([*kwargs.items()])
        result = op(*args, **kwargs) if kwargs else op(*args)
        made = [self.noted([t]) for t in tensors_in([result])]
        self.entries.append((name, torch.is_grad_enabled(), given, made))
        return result

    def noted(self, values: Any) -> list[Any]:
        """These values, in a form that can be compared."""
        found: list[Any] = []
        for value in values:
            if type(value) in _NUMBERS:
                found.append((type(value), value))
            elif isinstance(value, Tensor):
                found.append(place := self.places.setdefault(id(value), len(self.tensors)))
                if place == len(self.tensors):
                    self.tensors.append(value)
            elif isinstance(value, list | tuple):
                found.append((type(value), self.noted(value)))
            elif isinstance(value, slice):
                found.append((slice, self.noted((value.start, value.stop, value.step))))
            elif isinstance(value, _PLAIN):
                found.append((type(value), value))
            else:
                found.append(type(value))
                self.opaque += 1
        return found


class CheckedCallLog(CallLog):
    """One that is kept beside a recorder, to learn whether it tells all that the trace needs."""

    def __init__(self, recorder: Recorder, time: Tensor, state: Tensor) -> None:
        super().__init__(time, state)
        self.recorder, self.sufficient = recorder, True
        self.constants: dict[int, Any] = {}  # the layouts of those that met the time or the state

    def call(self, name: Hashable, op: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        recorder, opaque, count = self.recorder, self.opaque, len(self.recorder.trace.calls)
        with torch._C.DisableTorchFunction():
            operands = tensors_in([*args, *(kwargs or {}).values()])
            self._require_known(operands)
            constants = [t for t in operands if storage_of(t) not in recorder.storages]
            layouts = [*map(_layout, constants)]
            inputs = {id(t) for t in constants if not recorder.made.get(storage_of(t))}
        recorder.used.clear()
        scalars, result = recorder.scalars, super().call(name, op, args, kwargs)
        with torch._C.DisableTorchFunction():
            traced = any(storage_of(t) in recorder.storages for t in tensors_in([result]))
        if traced or len(recorder.trace.calls) > count:
            # A tensor that did not become an input, such as an index of one number, left its value.
            whole = inputs <= recorder.used and not any(map(_has_tensor_bound, args))
            self.sufficient &= whole and (opaque, scalars) == (self.opaque, recorder.scalars)
            self.constants.update(
                zip((self.places[id(t)] for t in constants), layouts, strict=True)
            )
        return result

    def known_trace(self, found: Trace, inputs: list[Tensor]) -> "KnownTrace | None":
        """What a later log must match, unless that would not be proof enough."""
        self._require_known([found.returned])
        places = [self.places.get(id(tensor), -1) for tensor in inputs]
        if not (self.sufficient and self.constants.keys() >= set(places)):
            return None
        firsts = {identity_of(self.tensors[place]): place for place in places}
        pairs = ((k, firsts.get(identity_of(self.tensors[k]), k)) for k in self.constants)
        return KnownTrace(
            replace(found, state=None, returned=None, tensors=[]),
            [*self.entries, self.noted([found.returned])],
            self.constants,
            places,
            [(a, b) for a, b in pairs if a != b],
        )

    def _require_known(self, tensors: list[Tensor]) -> None:
        """Code that is not Python's can work on the state unseen."""
        for tensor in tensors:
            if id(tensor) not in self.places and storage_of(tensor) in self.recorder.storages:
                self.sufficient = False


@dataclass(frozen=True)
class KnownTrace:
    """A trace without its tensors, and the log that went with it.

    Attributes:
        inputs: The places of the trace's tensors.
        twins: Pairs of places whose tensors were one input, being the same memory.
    """

    trace: Trace
    entries: list[Any]
    layouts: dict[int, Any]
    inputs: list[int]
    twins: list[tuple[int, int]]

    def inputs_in(self, log: CallLog, returned: Any) -> list[Tensor] | None:
        """The trace's tensors for the run of this log, if the trace holds for it."""
        tensors = log.tensors
        holds = (
            [*log.entries, log.noted([returned])] == self.entries
            and all(_layout(tensors[place]) == layout for place, layout in self.layouts.items())
            and all(identity_of(tensors[a]) == identity_of(tensors[b]) for a, b in self.twins)
        )
        return [tensors[place] for place in self.inputs] if holds else None


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    strides = tensor.stride() if tensor.layout == torch.strided else tensor.layout
    return tensor.shape, strides, tensor.dtype, tensor.requires_grad, tensor.device


def _has_tensor_bound(index: Any) -> bool:
    """Whether it is, or holds, a slice that ends at a tensor."""
    if isinstance(index, slice):
        return bool(tensors_in([index.start, index.stop, index.step]))
    return isinstance(index, tuple) and any(map(_has_tensor_bound, index))
