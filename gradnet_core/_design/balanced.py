"""The paper's steps 2 and 4 under node limits, where each limited node has a γ of its own."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.rules.node_limits import NodeLimits
from gradnet_core._design.scaled import Parametrization
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array

_MAX_DRIFT = 2.0
_LEAST = 1e-30  # keeps the logarithm of a square finite


class BalancedChanges:
    """The changes of a space with node limits, from one parameter for each of its `Parts`.

    A parameter gives its part's odds: P², or exp P for `log`. With a room, `smooth` takes
    room·tan²(P/√room), which is the odds of room·sin² and so turns back there.
    """

    boxed = False

    def __init__(self, space: DesignSpace, kind: Parametrization, like: Tensor) -> None:
        self._parts, self._kind, self._like = NodeLimits(space).fit(), kind, like
        room = self._parts.system.room
        self.size = len(room)
        self._turning = np.isfinite(room) & (kind == "smooth")
        self._root = np.sqrt(room[self._turning])
        self._p = space._norm
        self._price = like.new_tensor(space.price / (space.total or np.inf))

    def wishes(self, params: Tensor) -> Tensor:
        """The parameters themselves: `fit` takes their odds, on the CPU and in float64."""
        return params

    def fit(self, params: Tensor) -> Tensor:
        """Δ, within the budget and the node limits."""
        change: Tensor = _Projected.apply(params, self)
        if self._p >= 1:
            return change
        # The projection kept the ℓ₁ norm. The base keeps the node limits, so Δ may shrink further.
        costs = (change * self._price).abs().clamp(min=_LEAST)
        return change / costs.pow(self._p).sum(-1, keepdim=True).clamp(min=1).pow(1 / self._p)

    def parameters(self, change: Array, margin: float) -> Tensor:
        parts = self._parts
        return self._inverse(parts.project(parts.prior(parts.split(change, margin))).x)

    def recentred(self, params: Tensor, margin: float) -> Tensor | None:
        prior = self._log_odds(params.detach().double().cpu().numpy())[0]
        point = self._parts.project(prior)
        moving = point.d > 0
        drift = np.square(point.log_odds[moving] - prior[moving]) @ point.d[moving]
        if drift <= _MAX_DRIFT**2 * point.d.sum():
            return None
        return self._inverse(self._parts.inside(point.x, margin))

    def multiplied(self, params: Tensor, log_factor: Tensor) -> Tensor:
        return params + log_factor if self._kind == "log" else params * (log_factor / 2).exp()

    def renormalized(self, params: Tensor) -> Tensor:
        return params

    def _log_odds(self, params: Array) -> tuple[Array, Array]:
        """With their derivatives by the parameters."""
        if self._kind == "log":
            return params, np.ones(len(params))
        root, slope = params.copy(), np.ones(len(params))
        tangent = np.tan(params[self._turning] / self._root)
        root[self._turning], slope[self._turning] = self._root * tangent, 1 + tangent**2
        odds = root**2 + _LEAST
        return np.log(odds), 2 * root * slope / odds

    def _inverse(self, x: Array) -> Tensor:
        system = self._parts.system
        odds = self._parts.prior(x)
        if system.power > 1:  # stand off the kink at which a curved budget begins to press
            rates = system.spending(x)[1]
            odds = odds + rates / rates.max()
        if self._kind != "log":
            odds = np.exp(odds / 2)
            odds[self._turning] = self._root * np.arctan(odds[self._turning] / self._root)
        return self._like.new_tensor(odds)


class _Projected(torch.autograd.Function):
    """Δ for each row of parameters, with the projection's implicit gradient."""

    @staticmethod
    def forward(ctx: Any, params: Tensor, changes: BalancedChanges) -> Tensor:
        ctx.parts, ctx.found, rows = changes._parts, [], []
        for row in params.detach().reshape(-1, changes.size).double().cpu().numpy():
            prior, slope = changes._log_odds(row)
            point = ctx.parts.project(prior)
            ctx.found.append((point, slope))
            rows.append(ctx.parts.change(point.x))
        return params.new_tensor(np.array(rows)).reshape(*params.shape[:-1], -1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        parts, rows = ctx.parts, []
        by_change = gradient.reshape(len(ctx.found), -1).double().cpu().numpy()
        for row, (point, slope) in zip(by_change, ctx.found, strict=True):
            rows.append(slope * point.pull_back(parts.system, parts.unit * parts.slopes(row)))
        return gradient.new_tensor(np.array(rows)).reshape(*gradient.shape[:-1], -1), None
