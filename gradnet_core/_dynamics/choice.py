"""Whether a model is compiled, and what is said if it cannot be."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from gradnet_core._dynamics.compiler.lowering import lowered, screen
from gradnet_core._dynamics.compiler.program import Kernel, Program
from gradnet_core._dynamics.compiler.recording import Trace
from gradnet_core._dynamics.compiler.tracing import transformed
from gradnet_core._dynamics.finer import compiling_at_once
from gradnet_core._dynamics.states import as_numbers, as_reals
from gradnet_core._errors import InputError, note
from gradnet_core._graph import Array

Compile = Literal["auto", True, False]

_ALLOWANCE = 12_000  # small torch operations: with their gradients, about the time to compile
_LARGE = 4000  # numbers, for which an operation takes twice as long as a small one
_FIRST_CHECKS, _CHECK_EVERY = 3, 32  # solves
_said: set[str] = set()


def note_once(message: str) -> None:
    """Say it, unless this process has."""
    if message not in _said:
        _said.add(message)
        note(message)


class LongRun(Exception):
    """A model has run in torch for as long as compiling it would take."""


@dataclass
class _History:
    """What is known of one signature."""

    spent: float = 0.0
    program: Program | None = None
    refusal: str | None = None
    tried: bool = False
    solves: Counter[Any] = field(default_factory=Counter)  # for each function's code


@lru_cache(maxsize=64)
def _history(signature: Any) -> _History:
    return _History()


def can_compile(state: Tensor, wish: Compile) -> bool:
    """Whether compiled code is wanted, and could serve this state."""
    able = state.is_cpu and state.numel() > 0 and not transformed()
    if wish is True and not able:
        raise InputError(
            "models are compiled for the CPU, outside torch.func and forward-mode derivatives. "
            'Give "auto", which runs in torch there.',
            "compile",
        )
    return able and wish is not False


def code_of(f: Any) -> Any:
    """What a function has in common with its other closures, or an object with its like."""
    return code_of(f.func) if isinstance(f, partial) else getattr(f, "__code__", type(f))


def where_defined(f: Any) -> str:
    """A function's file and line, or else its type's name."""
    code = getattr(f, "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else type(f).__name__


class Candidate:
    """A traced function that is compiled once that is worth while."""

    def __init__(self, trace: Trace, f: Callable[..., Any], wish: Compile) -> None:
        self.trace, self.f, self.wish, self.refused = trace, f, wish, False
        self.code = code_of(f)
        self.history = _History() if trace.refusal else _history(trace.signature)
        if not self.history.program:
            screen(trace)
        sizes = [math.prod(call.outputs[0].shape) for call in trace.calls]
        self.cost = 6 + len(sizes) + sum(sizes) / _LARGE
        self.cost += sum(tensor.numel() for tensor in trace.tensors) / _LARGE
        self.cost *= 1 if torch.is_grad_enabled() else 0.4
        if reason := trace.refusal or self.history.refusal:
            self.refuse(reason)

    @property
    def trusted(self) -> bool:
        """Whether it has passed its checks often enough to go without them this time."""
        solves = self.history.solves[self.code]
        return solves >= _FIRST_CHECKS and solves % _CHECK_EVERY > 0

    def count_solve(self) -> None:
        """Note that a compiled solve has served."""
        self.history.solves[self.code] += 1

    def due(self, evaluations: int = 0) -> bool:
        """Whether it is time to compile, with at least this many evaluations to come."""
        spent = self.history.spent + evaluations * self.cost
        return bool(
            self.wish is True or compiling_at_once() or self.history.program or spent > _ALLOWANCE
        )

    def spend(self, evaluations: int = 1) -> None:
        """Count evaluations in torch."""
        self.history.spent += evaluations * self.cost

    def kernel(self) -> Kernel | None:
        """The compiled function, or None once the reason has been given."""
        if not (self.history.program or self.refused):
            if graph := lowered(self.trace):
                self.history.program = Program(graph)
            else:
                self.refuse(str(self.trace.refusal), lasting=True)
        if self.refused or not self.history.program:
            return None
        numbers = np.array(self.trace.numbers, np.float64)
        return Kernel(self.history.program, numbers, self.trace.tensors)

    def agrees(
        self, kernel: Kernel, time: float, state: Tensor, true: Tensor, scale: float
    ) -> bool:
        """Whether the kernel gives what f gave. Rounding is judged against `scale` too."""
        if not self._close(kernel(time, as_numbers(state)), as_numbers(true), scale):
            self.refuse(f"{where_defined(self.f)}: it gives other values than when it was traced")
        return not self.refused

    @torch.enable_grad()
    def agrees_in_gradient(self, kernel: Kernel, time: float, scale: float) -> bool:
        """Whether it has torch's gradient by the traced state. One such trial serves a program."""
        state, returned = self.trace.state, self.trace.returned
        if not self.history.tried and state.requires_grad and returned.requires_grad:
            reals, slope = as_reals(returned), np.cos(np.arange(as_reals(state).numel()))
            total = (reals * reals.new_tensor(slope).view(reals.shape)).sum()
            true = torch.autograd.grad(total, state, retain_graph=True, materialize_grads=True)[0]
            if not self._close(
                kernel.pull(time, as_numbers(state), slope), as_numbers(true), scale
            ):
                self.refuse(f"{where_defined(self.f)}: its gradient is not that of its operations")
            self.history.tried = not self.refused
        return not self.refused

    def _close(self, found: Array, true: Array, scale: float) -> bool:
        finite = np.isfinite(true)
        size = np.abs(true[finite]).max(initial=0) + scale
        error = np.abs(found[finite] - true[finite]).max(initial=0)
        return bool(error <= (1e-3 if self.trace.single else 1e-7) * size)

    def refuse(self, reason: str, lasting: bool = False) -> None:
        """Give up compiling, and say why."""
        if lasting:  # for any function of this signature
            self.history.refusal = reason
        self.refused = True
        if self.wish is True and not self.trace.random:
            raise InputError(f"the model cannot be compiled. {reason}.", "compile")
        if not self.trace.random:
            note_once(
                f"the model runs in torch, many times slower than if it were compiled. {reason}. "
                "Give compile=False to accept that."
            )
