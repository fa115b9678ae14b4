"""Dynamics in discrete time."""

from collections import deque
from collections.abc import Iterator
from numbers import Integral
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from gradnet_core._dynamics import native_run
from gradnet_core._dynamics.choice import Candidate, Compile, can_compile, where_defined
from gradnet_core._dynamics.compiler.program import Kernel
from gradnet_core._dynamics.compiler.recording import Trace
from gradnet_core._dynamics.compiler.tracing import trace
from gradnet_core._dynamics.states import (
    Dynamics,
    as_reals,
    as_tensor,
    from_reals,
    require_finite,
    spread,
)
from gradnet_core._errors import InputError
from gradnet_core._network import Network

_CHECK_EVERY = 64  # a look at the state waits for the device, so it is not taken at every step
_WORTH_TRACING = 10  # steps
_CHUNK_NUMBERS = 1 << 22  # computed between two looks, when compiled
_ADVICE = "The map blows up on this network: bound it, or lower the budget."


def iterate(
    f: Dynamics, network: Network, x0: Any, steps: int, *, compile: Compile = "auto"
) -> Tensor:
    """The orbit of x ← f(t, x, network) for t = 0 … steps − 1: shape (steps + 1, ...), x0 first.

    The state may be real or complex, and is repeated to match a batch of networks. Raises
    `DivergenceError` if it leaves the finite numbers. `compile` is as for `integrate`.
    """
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 0:
        raise InputError(f"steps needs a whole number of at least 0, but got {steps!r:.60}.")
    if compile != "auto" and not isinstance(compile, bool):
        raise InputError(f'needs "auto", True or False, but got {compile!r:.60}.', "compile")
    states = [as_tensor(x0, network, "x0")]
    long = steps >= (2 if compile is True else _WORTH_TRACING)
    compiling = can_compile(states[0], compile) and long
    if steps:
        kept = list(_kept(f)) if compiling else []
        states.append(f(0, states[0], network))
        states[0] = spread(*states)
        if compiling and (orbit := _compiled(f, network, states, steps, compile, kept)) is not None:
            return require_finite(orbit, range(len(orbit)), _ADVICE)
    for t in range(len(states) - 1, steps):
        states.append(f(t, states[-1], network))
        if (t + 1) % _CHECK_EVERY == 0 and not states[-1].isfinite().all():
            break
    return require_finite(torch.stack(states), range(len(states)), _ADVICE)


def _compiled(
    f: Dynamics, network: Network, states: list[Tensor], steps: int, wish: Compile, kept: list[Any]
) -> Tensor | None:
    """The whole orbit, or else None, with `states` longer by any steps that were taken.

    A map may have a memory, or draw from a stream, so f is not called more than once for a step
    until it is known to do neither: the trace is step 1, and the kernel must then match step 2.
    """
    if kept != list(_kept(f)) or states[0].dtype != states[1].dtype:
        reason = "it keeps tensors from step to step, or changes the state's type"
        Candidate(Trace(refusal=f"{where_defined(f)}: {reason}"), f, wish)
        return None
    step = torch.ones((), dtype=torch.float64, device="cpu").as_subclass(_Step)
    found = trace(lambda t, x: f(t, x, network), step, states[1])
    if found.returned is not None:
        states.append(found.returned.to(states[1].dtype))
    candidate = Candidate(found, f, wish)
    if candidate.refused or steps < 3 or not candidate.due(steps):
        candidate.spend(steps)
        return None

    def agrees(kernel: Kernel, t: int, state: Tensor, true: Tensor) -> bool:
        return candidate.agrees(kernel, t, state, true, float(state.detach().abs().max()))

    states.append(f(2, states[2], network))
    if not ((kernel := candidate.kernel()) and agrees(kernel, 2, *states[2:])):
        return None
    if not candidate.agrees_in_gradient(kernel, 1, 1):
        return None
    parts, done = [as_reals(torch.stack(states)).double()], 3
    while done < steps and parts[-1][-1].isfinite().all():
        count = min(steps - done, max(_CHECK_EVERY, _CHUNK_NUMBERS // parts[0][0].numel()))
        parts.append(native_run.orbit(kernel, parts[-1][-1], done, count)[1:])
        done += count
    orbit = from_reals(torch.cat(parts), states[0])
    if done > 3 and not agrees(kernel, done - 1, orbit[-2], f(done - 1, orbit[-2], network)):
        return None
    return orbit


class _Step(Tensor):
    """The step's number while tracing. As a key it would match no integer, so it is none."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __hash__(self) -> int:
        raise TypeError("it looks the step up in a set or a dict")


def _kept(owner: Any, depth: int = 3) -> Iterator[tuple[int, int]]:
    """The tensors that a function can reach and could keep a state in, with their versions."""
    if isinstance(owner, Tensor):
        yield id(owner), 0 if owner.is_inference() else owner._version
        return
    parts: Any = ()
    if isinstance(owner, list | tuple | deque):
        parts = owner if len(owner) < 100 else (owner[0], owner[-1])
    elif isinstance(owner, dict):
        parts = list(owner.values())[-100:]
    elif code := getattr(owner, "__code__", None):
        cells = [c.cell_contents for c in owner.__closure__ or () if not _is_empty(c)]
        named = [owner.__globals__.get(name) for name in code.co_names]
        parts = [*cells, *named, *(owner.__defaults__ or ()), getattr(owner, "__self__", None)]
    elif not isinstance(owner, ModuleType | type | Network):
        parts = list(getattr(owner, "__dict__", {}).values())
    for part in parts if depth else ():
        yield from _kept(part, depth - 1)


def _is_empty(cell: Any) -> bool:
    try:
        return cell.cell_contents is cell
    except ValueError:
        return True
