"""Dynamics in continuous time, through torchdiffeq."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, overload

import torch
from torch import Tensor
from torchdiffeq import odeint, odeint_adjoint

from gradnet_core._dynamics.states import Dynamics, as_tensor, blow_up, require_finite, spread
from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._network import Network
from gradnet_core._validation import Count, Positive, Settings

_FIXED = ("euler", "midpoint", "heun2", "heun3", "rk4")
_ADVICE = "The dynamics blow up on this network, or a fixed `step` is too long for them."
_ROUNDING = 1e-4  # an interval this little over a whole number of steps takes no further step

Field = Callable[[Tensor, Tensor], Tensor]


class _Options(Settings):
    method: Literal[
        "dopri5", "dopri8", "bosh3", "adaptive_heun", "euler", "midpoint", "heun2", "heun3", "rk4"
    ] = "dopri5"
    step: Positive | None = None
    rtol: Positive
    atol: Positive
    adjoint: bool = False
    max_steps: Count = 10_000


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
    `DivergenceError` if it blows up, the step underflows, or the steps run out.

    Args:
        event: A function like f. Integration ends where one of its values first changes sign, and
            the result is `(times, states)`, cut short to end on that moment. Both have gradients.
        method: Adaptive: "dopri5" (the default), "dopri8", "bosh3" or "adaptive_heun". With fixed
            steps: "rk4" (the default if `step` is given), "heun3", "heun2", "midpoint" or "euler".
        step: The longest fixed step. Steps are shortened to land on each of the times.
        rtol, atol: An adaptive method's tolerances: 1e-7 and 1e-9, or 1e-5 and 1e-6 in float32.
        adjoint: Find gradients by integrating backwards, in memory that the steps do not add to.
        max_steps: How many steps an adaptive method may try, 10,000 by default.
    """
    settings = _settle(options, network.weights.dtype)
    times, state = _as_times(times, network), as_tensor(x0, network, "x0")
    # A copy, so that a matrix cached under this call's gradient does not outlive the call.
    network = network.with_weights(network.weights)
    rate = f(times[0].detach(), state.detach(), network)
    state = spread(state, rate)
    sources = _sources(f, rate, network.weights) if settings.adjoint else ()
    # torchdiffeq's adjoint would make the weights' gradient complex, so it sees pairs of reals.
    unpack = _as_complex if state.is_complex() else _unchanged
    pack = _as_pairs if state.is_complex() else _unchanged

    def field(t: Tensor, x: Tensor) -> Tensor:
        return pack(f(t, unpack(x), network).to(state.dtype))

    flow = _Flow(field, settings, sources)
    if event is None:
        return unpack(flow.solve(pack(state), times))
    times, states = flow.solve_until(lambda t, x: event(t, unpack(x), network), pack(state), times)
    return times, unpack(states)


@dataclass(frozen=True)
class _Flow:
    """A real vector field, and how to solve it."""

    field: Field
    settings: _Options
    sources: tuple[Tensor, ...]

    def solve(self, state: Tensor, times: Tensor) -> Tensor:
        if len(times) == 1:
            return state[None]
        options = {"grid_constructor": partial(_grid, step)} if (step := self.settings.step) else {}
        if self.settings.adjoint:
            states = self._call(odeint_adjoint, state, times, options, adjoint_params=self.sources)
        else:
            states = self._call(odeint, state, times, options)
        return require_finite(states, times.detach(), _ADVICE)

    def solve_until(self, event: Field, state: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        signs = event(times[0], state).detach().sign()
        if not signs.all():
            raise InputError("the event function is 0 at the start. Start just beside the event.")

        def margin(t: Tensor, x: Tensor) -> Tensor:
            return (signs * event(t, x)).min()

        moment = self._locate(margin, state, times.detach())
        if moment is None:
            return times, self.solve(state, times)
        before = times[(moment - times) * (times[-1] - times[0]) > 0]
        states = self.solve(state, torch.cat([before, moment[None]]))
        # The implicit function theorem: the moment moves by −δ(margin) / (the margin's rate).
        rate = self.field(moment, states[-1]).detach()
        along = (torch.ones_like(moment), rate)
        slope = torch.autograd.functional.jvp(margin, (moment, states[-1].detach()), along)[1]
        reached = margin(moment, states[-1])
        shift = (reached.detach() - reached) / torch.where(slope == 0, torch.inf, slope)
        last = states[-1] + shift * rate
        return torch.cat([before, (moment + shift)[None]]), torch.cat([states[:-1], last[None]])

    @torch.no_grad()
    def _locate(self, margin: Field, state: Tensor, times: Tensor) -> Tensor | None:
        """When the margin first falls to zero, or None if the times end before that."""
        direction = (times[-1] - times[0]).sign()

        def left(t: Tensor) -> Tensor:
            return direction * (times[-1] - t)

        def stop(t: Tensor, x: Tensor) -> Tensor:
            return torch.minimum(margin(t.to(x.dtype), x), left(t))

        if not direction:
            return None
        options = {"step_size": self.settings.step, "interp": "cubic"} if self.settings.step else {}
        moment, states = self._call(odeint, state, times[[0, -1]], options, event_fn=stop)
        require_finite(states[1:], moment[None], _ADVICE)
        return moment if left(moment) > self.settings.atol else None

    def _call(self, solver: Any, state: Tensor, times: Tensor, options: Any, **more: Any) -> Any:
        def field(t: Tensor, x: Tensor) -> Tensor:
            return self.field(t, x)

        settings, ends = self.settings, times.detach()[[0, -1]].tolist()
        limit = torch.inf if settings.step else settings.max_steps
        # Going backwards, the solver begins afresh, with short steps, at each of the times.
        vars(field).update(
            callback_step=_Watch(ends[0], limit),
            callback_step_adjoint=_Watch(ends[1], limit + 10 * len(times)),
        )
        tolerances = {"rtol": settings.rtol, "atol": settings.atol}
        return solver(
            field, state, times, method=settings.method, options=options, **tolerances, **more
        )


def _grid(step: float, field: Any, state: Tensor, times: Tensor) -> Tensor:
    """Steps that land on each time: torchdiffeq would draw straight lines between its own."""
    gaps = times.diff()
    counts = (gaps.detach().abs() / step - _ROUNDING).ceil().clamp(min=1).long()
    gap = torch.repeat_interleave(counts)
    within = torch.arange(len(gap), device=gap.device) - (counts.cumsum(0) - counts)[gap]
    return torch.cat([times[gap] + gaps[gap] * within / counts[gap], times[-1:]])


@dataclass
class _Watch:
    """Called before each step. torchdiffeq itself would assert, return NaN, or go on for hours."""

    start: float
    limit: float
    steps: int = 0

    def __call__(self, t: Tensor, state: Tensor | tuple[Tensor, ...], step: Tensor) -> None:
        now, length = float(t.detach()), float(step.detach())
        self.steps = 1 if now == self.start else self.steps + 1
        if not all(x.isfinite().all() for x in (state if isinstance(state, tuple) else [state])):
            raise blow_up(now, _ADVICE)
        if not abs(now) + length > abs(now):
            raise DivergenceError(
                f"the step underflowed at t = {now:.6g}: the solution blows up there, or f is not "
                "finite. Bound the dynamics, or stop earlier."
            )
        if self.steps > self.limit:
            raise DivergenceError(
                f"the solver took {self.limit:,} steps and reached only t = {now:.6g}: the "
                "dynamics are stiff or blow up. Weaken the coupling, or raise max_steps."
            )


def _settle(options: dict[str, Any], dtype: torch.dtype) -> _Options:
    rtol, atol = (1e-7, 1e-9) if dtype == torch.float64 else (1e-5, 1e-6)
    method = "dopri5" if options.get("step") is None else "rk4"
    settings = _Options(**{"method": method, "rtol": rtol, "atol": atol, **options})
    if settings.method in _FIXED and not settings.step:
        raise InputError(f"{settings.method} takes fixed steps. Give their length.", "step")
    if settings.step and settings.method not in _FIXED:
        raise InputError(f"{settings.method} chooses its own steps. Give rtol and atol.", "step")
    return settings


def _as_times(values: Any, network: Network) -> Tensor:
    times = as_tensor(values, network, "times")
    if times.ndim != 1 or not len(times) or times.is_complex():
        raise InputError("times needs a list of real times, from that of x0 on, such as [0, 10].")
    if not ((times.diff() > 0).all() or (times.diff() < 0).all()):
        raise InputError(f"times must rise or fall throughout, without repeats in {times.dtype}.")
    return times


def _sources(f: Dynamics, rate: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """The tensors that the adjoint differentiates by: torchdiffeq silently skips any other."""
    own = list(f.parameters()) if isinstance(f, torch.nn.Module) else []
    others = [leaf for leaf in [*_leaves(rate, stop=weights), *own] if leaf is not weights]
    # One source behind another would count twice, so with others we go back to the leaves.
    return tuple(dict.fromkeys([*others, *_leaves(weights)])) if others else (weights,)


def _leaves(tensor: Tensor, stop: Tensor | None = None) -> list[Tensor]:
    """The leaves that a tensor was computed from, other than by way of `stop`."""
    if tensor.grad_fn is None:
        return [tensor] if tensor.requires_grad else []
    seen = set() if stop is None else {(stop.grad_fn, stop.output_nr)}
    found, waiting = [], [(tensor.grad_fn, tensor.output_nr)]
    while waiting:
        edge: Any = waiting.pop()
        if edge[0] is not None and edge not in seen:
            seen.add(edge)
            waiting.extend(edge[0].next_functions)
            if hasattr(edge[0], "variable"):
                found.append(edge[0].variable)
    return found


def _as_pairs(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj())


def _as_complex(x: Tensor) -> Tensor:
    return torch.complex(x[..., 0], x[..., 1])


def _unchanged(x: Tensor) -> Tensor:
    return x
