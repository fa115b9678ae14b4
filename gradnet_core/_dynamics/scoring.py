"""The built-in dynamics by adaptive solvers: SciPy's for reported values, ours for gradients."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from gradnet_core._dynamics.coupled import Coupled, kuramoto_pull
from gradnet_core._dynamics.flows import integrate
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._network import Network

_EXPLICIT_REACH = 200  # below this stiffness × horizon, an explicit method has little to lose
_STIFF_REACH = 2500  # and above this, a stabilised one of second order is the faster
_MOST_IMPLICIT_NODES = 3000  # the implicit method factorises a dense Jacobian


def accurate_states(system: Coupled, times: Array) -> Array:
    """The state at these times, one row each, to a relative tolerance of 1e-10."""
    n = len(system.start)
    sparse = system.network.to_scipy()
    matrix = sparse.toarray() if sparse.nnz > n**2 / 4 else sparse
    strength = sparse.sum(1)

    def rate(t: float, x: Array) -> Array:
        if system.oscillate:
            sines, cosines = np.sin(x), np.cos(x)
            pull = cosines * (matrix @ sines) - sines * (matrix @ cosines)
        else:
            pull = matrix @ x - strength * x
        return np.asarray(system.horizon * (system.drive + system.free * pull))

    def jacobian(t: float, x: Array) -> Array:
        slopes = sparse.toarray() * (np.cos(x - x[:, None]) if system.oscillate else 1)
        return np.asarray(system.horizon * system.free[:, None] * (slopes - np.diag(slopes.sum(1))))

    stiff = system.rates()[0] > max(_EXPLICIT_REACH, 10 * n) and n <= _MOST_IMPLICIT_NODES
    method = {"method": "LSODA", "jac": jacobian} if stiff else {"method": "DOP853"}
    shares = times / system.horizon  # the solvers' first steps are not free of units
    found = solve_ivp(rate, (0, 1), system.start, t_eval=shares, rtol=1e-10, atol=1e-12, **method)
    if not (found.success and np.isfinite(found.y).all()):
        raise DivergenceError(f"the dynamics cannot be followed to the horizon: {found.message}")
    return np.asarray(found.y.T)


def differentiable_states(system: Coupled, times: Array, start: Tensor, drive: Tensor) -> Tensor:
    """The same by `integrate`, with this start and drive, which may have gradients too."""
    free = start.new_tensor(system.free)

    def rate(t: Tensor, x: Tensor, network: Network) -> Tensor:
        if system.oscillate:
            return drive + free * kuramoto_pull(x, network)
        return drive + free * (network.matvec(x) - network.strength() * x)

    method = "stiff" if system.rates()[0] > _STIFF_REACH else "dopri5"
    return integrate(rate, system.network, start, times, method=method, max_steps=10**6)


def with_gradient(value: Tensor, network: Network, estimate: Callable[[], Tensor]) -> Tensor:
    """An accurate value with the gradient of an estimate, if one is wanted."""
    if not (network._flat().requires_grad and torch.is_grad_enabled()):
        return value
    rough = estimate().to(value)
    return value + (rough - rough.detach())
