"""What flows and maps share: their first state, and the check that later ones are finite."""

import cmath
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._graph import Array
from gradnet_core._network import Network

Dynamics = Callable[[Any, Tensor, Network], Tensor]
"""f(t, x, network): the rate of change of a flow's state, or the next state of a map."""


def as_tensor(values: Any, network: Network, name: str) -> Tensor:
    """Finite numbers, real or complex, in the network's precision and on its device."""
    try:  # through NumPy, because torch would round Python's floats to float32
        tensor = values if isinstance(values, Tensor) else torch.tensor(np.array(values))
    except (TypeError, ValueError):
        raise InputError(f"{name} needs an array of numbers, but got {values!r:.60}.") from None
    if not _surely_finite(tensor) and not tensor.isfinite().all():
        raise InputError(f"{name} holds a NaN or an infinity. Give finite numbers.")
    real = network.weights.dtype
    return tensor.to(network.weights.device, real.to_complex() if tensor.is_complex() else real)


def spread(state: Tensor, returned: Any) -> Tensor:
    """The first state in the shape that f returns for it, which may add a batch of networks."""
    if not isinstance(returned, Tensor):
        raise InputError(f"f(t, x, network) must return a tensor, not a {type(returned).__name__}.")
    if returned.is_complex() and not state.is_complex():
        raise InputError("f(t, x, network) returns complex numbers, so x0 must be complex too.")
    if returned.shape[max(returned.ndim - state.ndim, 0) :] != state.shape:
        raise InputError(
            f"f(t, x, network) returned shape {tuple(returned.shape)} for a state of shape "
            f"{tuple(state.shape)}. Return one number for each number of the state."
        )
    return state.expand(returned.shape)


def require_finite(states: Tensor, times: Array | Sequence[int], advice: str) -> Tensor:
    """The states, unless one of them has left the finite numbers."""
    if _surely_finite(states):
        return states
    finite = states.detach().isfinite().reshape(len(states), -1).all(1)
    if not finite.all():
        raise blow_up(float(times[int(finite.int().argmin())]), advice)
    return states


def _surely_finite(x: Tensor) -> bool:
    """One operation, where `isfinite` takes several. A sum may overflow, so False is no proof."""
    return cmath.isfinite(x.detach().sum().item())


def blow_up(time: float, advice: str) -> DivergenceError:
    """The error for a state that is no longer finite."""
    return DivergenceError(f"the state is no longer finite at t = {time:.6g}. {advice}")


def as_reals(x: Tensor) -> Tensor:
    """A complex tensor as pairs along a last dimension, and a real one as it is."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x.resolve_neg()


def from_reals(x: Tensor, like: Tensor) -> Tensor:
    """Undo `as_reals`, in the type of `like`."""
    return (torch.view_as_complex(x.contiguous()) if like.is_complex() else x).to(like.dtype)


def as_numbers(x: Tensor) -> Array:
    """A tensor's real numbers in a row, in float64, even from within torch.func."""
    x = as_reals(x.detach())
    while torch._C._functorch.is_gradtrackingtensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    with torch._C._DisableFuncTorch():
        return np.array(x.detach().cpu().numpy(), np.float64, order="C").reshape(-1)
