"""Dynamics in discrete time."""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from gradnet_core._dynamics.states import Dynamics, as_tensor, require_finite, spread
from gradnet_core._errors import InputError
from gradnet_core._network import Network

_CHECK_EVERY = 64  # a look at the state waits for the device, so it is not taken at every step


def iterate(f: Dynamics, network: Network, x0: Any, steps: int) -> Tensor:
    """The orbit of x ← f(t, x, network) for t = 0 … steps − 1: shape (steps + 1, ...), x0 first.

    The state may be real or complex, and is repeated to match a batch of networks. Raises
    `DivergenceError` if it leaves the finite numbers.
    """
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 0:
        raise InputError(f"steps needs a whole number of at least 0, but got {steps!r:.60}.")
    states = [as_tensor(x0, network, "x0")]
    for t in range(steps):
        states.append(f(t, states[-1], network))
        if t == 0:
            states[0] = spread(*states)
        if (t + 1) % _CHECK_EVERY == 0 and not states[-1].isfinite().all():
            break
    advice = "The map blows up on this network: bound it, or lower the budget."
    return require_finite(torch.stack(states), range(len(states)), advice)
