"""Integration that ends where a function of the state changes sign."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from gradnet_core._dynamics.model import Model, Rate
from gradnet_core._dynamics.states import as_numbers, as_reals, from_reals
from gradnet_core._errors import InputError


def solve_until(
    model: Model, solve: Callable[[Tensor], Tensor], event: Rate, times: Tensor
) -> tuple[Tensor, Tensor]:
    """The times before the event and its own, with `solve` of them. Both have gradients."""
    signs = event(times[0], model.like).detach().sign()
    if not signs.all():
        raise InputError("the event function is 0 at the start. Start just beside the event.")

    def margin(t: Tensor, x: Tensor) -> Tensor:
        return (signs * event(t, x)).min()

    found = _first_zero(model, margin, as_numbers(times)) if len(times) > 1 else None
    if found is None:
        return times, solve(times)
    moment = model.time(found)
    before = times[(moment - times) * (times[-1] - times[0]) > 0]
    states = solve(torch.cat([before, moment[None]]))
    # The implicit function theorem: the moment moves by −δ(margin) / (the margin's rate).
    rate = model.rates[0](moment, states[-1]).detach()
    along = (torch.ones_like(moment), rate)
    slope = torch.autograd.functional.jvp(margin, (moment, states[-1].detach()), along)[1]
    reached = margin(moment, states[-1])
    shift = (reached.detach() - reached) / torch.where(slope == 0, torch.inf, slope)
    last = states[-1] + shift * rate
    return torch.cat([before, (moment + shift)[None]]), torch.cat([states[:-1], last[None]])


@torch.no_grad()
def _first_zero(model: Model, margin: Rate, times: np.ndarray) -> float | None:
    """When the margin first falls to zero, or None if the times end before that."""
    state, start = model.like, as_reals(model.like)
    run = model.run(model.spec(start, times), start)
    for chunk in run.chunks(1):
        (t, end), reached = chunk.marks, from_reals(run.current(), state)
        if (last := float(margin(model.time(end), reached))) <= 0:
            break
        state = reached
    else:
        return None

    def left(moment: float) -> float:
        if moment == end:
            return last
        x = state if moment == t else model.solve(state, np.array([t, moment]))[-1]
        return float(margin(model.time(moment), x))

    return float(brentq(left, t, end, xtol=1e-13 * abs(end - t)))
