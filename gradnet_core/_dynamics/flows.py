"""Dynamics in continuous time."""

from functools import partial
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from gradnet_core._dynamics.compiler.tracing import TracedNetwork
from gradnet_core._dynamics.model import Model, Term
from gradnet_core._dynamics.options import Options, settled
from gradnet_core._dynamics.states import Dynamics, as_numbers, as_tensor, spread
from gradnet_core._errors import InputError
from gradnet_core._network import Network


@overload
def integrate(
    f: Dynamics, network: Network, x0: Any, times: Any, *, event: None = None, **options: Any
) -> Tensor: ...
@overload
def integrate(
    f: Dynamics, network: Network, x0: Any, times: Any, *, event: Dynamics, **options: Any
) -> tuple[Tensor, Tensor]: ...
def integrate(
    f: Dynamics,
    network: Network,
    x0: Any,
    times: Any,
    *,
    event: Dynamics | None = None,
    **options: Any,
) -> Tensor | tuple[Tensor, Tensor]:
    """The solution of dx/dt = f(t, x, network) at these times: shape (len(times), ...), x0 first.

    The state may be real or complex, and is repeated to match a batch of networks. Raises
    `DivergenceError` if it blows up, a fixed step goes unstable, or the steps underflow or run out.

    Args:
        event: A function like f. Integration ends where one of its values first changes sign, and
            the result is `(times, states)`, cut short to end on that moment. Both have gradients.
        method: Adaptive: "dopri5" (the default), "dopri8", "bosh3", "adaptive_heun" or "stiff".
            With fixed steps: "rk4" (the default if `step` is given), "heun3", "heun2" (the default
            with noise), "midpoint" or "euler".
        step: The longest fixed step. Steps are shortened to land on each of the times.
        rtol, atol: An adaptive method's tolerances: 1e-7, and 1e-9 of the state's own size. In
            float32, 1e-5 and 1e-6 of it. A given `atol` is in the state's units.
        first_step: The first step that an adaptive method tries.
        max_steps: How many it may try: 10,000, or 100,000 for "stiff".
        jumps: Times at which f jumps. Steps land on them.
        noise: g for Itô's dx = f dt + g dW: a function like f, a tensor or a number. Each entry of
            the state has a Wiener process of its own.
        seed: Of the noise. By default it is drawn from torch's generator.
        compile: "auto" compiles f on a CPU once that pays, True does so at once or fails, and
            False runs it in torch.
        adjoint: In torch, keep only checkpoints for the gradient, as a compiled solve always does.
    """
    settings = settled(options, network.weights.dtype)
    if event is not None and settings.noise is not None:
        raise InputError(
            "a noisy path has no exact moment of crossing. Leave `event` out.", "noise"
        )
    times, state = _as_times(times, network), as_tensor(x0, network, "x0")
    network = TracedNetwork.of(network)
    if network.weights.ndim > 1:
        state = spread(state, f(times[0].detach(), state.detach().clone(), network))
    try:
        model = _model(f, network, state, times, settings)
    except _Wider as wider:
        state = state.expand(wider.shape)
        model = _model(f, network, state, times, settings)
    if event is None:
        return _solve(model, state, times)
    from gradnet_core._dynamics.events import solve_until

    return solve_until(
        model, partial(_solve, model, state), lambda t, x: event(t, x, network), times
    )


class _Wider(InputError):
    """f has added a batch to the state."""

    def __init__(self, shape: torch.Size) -> None:
        super().__init__("f(t, x, network) adds a dimension to x. Return the shape of x.")
        self.shape = shape


def _model(f: Dynamics, network: Network, start: Tensor, times: Tensor, options: Options) -> Model:
    def rate(t: Tensor, x: Tensor) -> Tensor:
        found = f(t, x, network)
        if isinstance(found, Tensor) and found.shape == x.shape and found.dtype == x.dtype:
            return found
        if (shape := spread(x, found).shape) != x.shape:
            raise _Wider(shape)
        return found.to(x.dtype)

    terms = [Term(f, rate)]
    if options.noise is not None:
        terms.append(_noise(options.noise, network, times[0].detach(), start))
    return Model(terms, start, as_numbers(times), _as_jumps(options.jumps, network), options)


def _solve(model: Model, start: Tensor, times: Tensor) -> Tensor:
    """The states, with a gradient by the times too if they need one."""
    if not (times.requires_grad and torch.is_grad_enabled()) or len(times) == 1:
        return model.solve(start, as_numbers(times))
    fixed, rate = times.detach(), model.rates[0]
    moves = (times - fixed).reshape(-1, *[1] * start.ndim)
    states = model.solve(start - moves[0] * rate(fixed[0], start), as_numbers(times))
    return states + moves * torch.stack([*map(rate, fixed, states)])


def _noise(g: Any, network: Network, time: Tensor, state: Tensor) -> Term:
    size = g if callable(g) else lambda *_: g
    state = state.detach().clone()
    first = as_tensor(size(time, state, network), network, "noise")
    fits = all(a in (1, b) for a, b in zip(first.shape[::-1], state.shape[::-1], strict=False))
    if not fits or first.ndim > state.ndim or (first.is_complex() and not state.is_complex()):
        raise InputError(
            f"has shape {tuple(first.shape)} and type {first.dtype} for a state of shape "
            f"{tuple(state.shape)} and type {state.dtype}. Give one size of noise for each number "
            "of the state, or one for all.",
            "noise",
        )

    def rate(t: Tensor, x: Tensor) -> Tensor:
        found = g(t, x, network) if callable(g) else first
        return torch.as_tensor(found, dtype=x.dtype, device=x.device).expand(x.shape)

    return Term(size, rate)


def _as_times(values: Any, network: Network) -> Tensor:
    times = as_tensor(values, network, "times")
    if times.ndim != 1 or not len(times) or times.is_complex():
        raise InputError("times needs a list of real times, from that of x0 on, such as [0, 10].")
    if not ((gaps := np.diff(as_numbers(times))).min(initial=1) > 0 or gaps.max() < 0):
        raise InputError(f"times must rise or fall throughout, without repeats in {times.dtype}.")
    return times


def _as_jumps(values: Any, network: Network) -> np.ndarray:
    if values is None:
        return np.zeros(0)
    if (jumps := as_tensor(values, network, "jumps")).is_complex():
        raise InputError("needs a list of real times, such as [5, 6].", "jumps")
    return as_numbers(jumps)
