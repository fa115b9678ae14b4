"""The paper's six steps, on one parameter per candidate edge.

Steps 1 and 3 (symmetry and the mask) are the choice of edges. Step 2 turns parameters into sizes
of change, step 4 scales them to the budget, and step 5 adds the base. Step 6 is a limit on each
size, the edge's *room*, so that the two sign rules, a cap and the budget all hold together.
"""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.budget import norm
from gradnet_core._design.scaling import Scaling
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array
from gradnet_core._network import Network

Parametrization = Literal["smooth", "square", "log"]

_MAX_DRIFT = 2.0
_RECENTRING_MARGIN = 1e-6


class Encoding:
    """A differentiable map from parameters of shape (..., E) onto a design space.

    `square` is the paper's map, clipped at an edge's room. A clipped edge has no gradient and
    never comes back, and neither does an "at most" budget once it is spent. `smooth` is the same
    map where nothing is limited, and turns back at each limit as the square does at zero. `log`
    takes exp(P) for P², and clips.
    """

    def __init__(
        self,
        space: DesignSpace,
        kind: Parametrization = "smooth",
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> None:
        self.space, self.kind = space, kind
        self.size = space.size  # the number of parameters
        self._template = Network.from_graph(space.graph, dtype, device)
        self.like = self._template.weights  # a tensor of this encoding's dtype, on its device
        self._unit = space.unit
        self._base, self._fixed = self._template.weights.split(
            [space.size, len(space.graph.weights) - space.size]
        )
        self._lowest, self._highest = (
            self.tensor(space.base + space.lower),
            self.tensor(space.base + space.upper),
        )
        self._up, self._down = (
            self.tensor(space.upper / self._unit),
            self.tensor(-space.lower / self._unit),
        )
        either = (space.lower < 0) & (space.upper > 0)
        self._either = torch.tensor(either, device=device) if either.any() else None
        self._sign = self.tensor(np.where(space.upper > 0, 1.0, -1.0))
        self._step = self._sign * self._unit
        self._has_base = bool(space.base.any())
        limits = np.r_[space.upper[space.upper > 0], space.lower[space.lower < 0]]
        self._limited = bool(np.isfinite(limits).any())
        self._scaling = self._make_scaling()
        # Edges that go either way are linear in P. But under an ℓ₁ budget |P| has a kink just
        # where most of them end, so the smooth map takes P·|P| there.
        kinked = kind == "smooth" and self._scaling and self._scaling.p <= 1
        self._linear = None if kinked else self._either

    def tensor(self, values: Array) -> Tensor:
        """An array in this encoding's dtype, on its device."""
        return torch.tensor(values, dtype=self.like.dtype, device=self.like.device)

    def network(self, params: Tensor) -> Network:
        """The admissible network, or batch of them, that these parameters stand for."""
        sign = self._signs(params)
        room = self._room(sign)
        size = self._sizes(params, sign, room)
        if self._scaling:
            size = self._scaling.fit(size, room)
        weights = size * (self._step if self._either is None else sign * self._unit)
        if self._has_base:
            weights = weights + self._base
        if room is not None:  # a full edge takes its limit exactly, so a removed edge is 0
            limit = torch.where(sign > 0, self._highest, self._lowest)
            weights = torch.where(size >= room, limit, weights).clamp(self._lowest, self._highest)
        if (epsilon := self.space.rules.smooth_abs) and self.space.rules.weights != "any":
            weights = weights * torch.tanh(weights / (epsilon * self._unit))
            weights = weights if self.space.rules.weights == "nonnegative" else -weights
        if len(self._fixed):
            weights = torch.cat([weights, self._fixed.expand(*weights.shape[:-1], -1)], -1)
        return self._template.with_weights(weights)

    def parameters(self, change: Array, margin: float = 0.0) -> Tensor:
        """The inverse: parameters for these changes, or for an admissible network near them.

        A `margin` keeps each size that far, relatively, from zero and from its room, where the
        gradient vanishes.
        """
        wanted = self.tensor(change.clip(self.space.lower, self.space.upper) / self._unit)
        sign = self._signs(wanted)
        room = self._room(sign)
        size = wanted.abs().clamp(min=max(margin, torch.finfo(wanted.dtype).tiny ** 0.25))
        if room is not None:
            size = torch.minimum(size, room * (1 - margin))
        if self._scaling:
            size = self._scaling.unfit(size, room)
        one_way, two_way = size.log() if self.kind == "log" else size.sqrt(), size
        if room is not None and self.kind == "smooth":
            finite, share = room.isfinite(), (size / room).clamp(max=1)
            one_way = torch.where(finite, room.sqrt() * share.sqrt().asin(), one_way)
            two_way = torch.where(finite, room * share.asin(), two_way)
        params = one_way if self._linear is None else torch.where(self._linear, two_way, one_way)
        return params if self._either is None else torch.where(self._either, sign * params, params)

    def recentred(self, params: Tensor) -> Tensor | None:
        """Other parameters for this network, if these lean so hard on γ that steps would stall.

        With rooms, the smooth map has no scale to renormalise, and γ can drift without limit.
        """
        sign = self._signs(params)
        if not self._scaling or (room := self._room(sign)) is None or self.kind != "smooth":
            return None
        if self._scaling.drift(self._sizes(params, sign, room), room) < _MAX_DRIFT:
            return None
        weights = self.exact(self.network(params).weights).weights.cpu().numpy()
        return self.parameters(self.space.change(weights), _RECENTRING_MARGIN)

    def multiplied(self, params: Tensor, log_factor: Tensor) -> Tensor:
        """Parameters whose changes are exp(log_factor) times as large, before budget and rooms."""
        one_way = params + log_factor if self.kind == "log" else params * (log_factor / 2).exp()
        if self._linear is None:
            return one_way
        return torch.where(self._linear, params * log_factor.exp(), one_way)

    def renormalized(self, params: Tensor) -> Tensor:
        """Parameters with ‖P‖₂ = √E (mean 0 for `log`), where that keeps the network."""
        if not (self._scaling and self._scaling.exact) or (self._limited and self.kind == "smooth"):
            return params
        if self._linear is not None and (self.kind == "log" or not self._linear.all()):
            return params  # a mix of linear and other maps has no common scale
        if self.kind == "log":
            return params - params.mean(-1, keepdim=True)
        return params * params.square().mean(-1, keepdim=True).rsqrt()

    def exact(self, weights: Tensor) -> Network:
        """These weights' network in float64, without float32's rounding of base and limits."""
        space = self.space
        found = weights.detach().cpu()[: space.size].double().numpy()
        if weights.dtype != torch.float64 and not space.rules.smooth_abs:
            rounded = (
                limit.cpu().double().numpy() for limit in (self._base, self._lowest, self._highest)
            )
            base, lowest, highest = rounded
            change = np.select(
                [found <= lowest, found >= highest], [space.lower, space.upper], found - base
            )
            found = space.base + change.clip(space.lower, space.upper)
        everything = np.r_[found, space.graph.weights[space.size :]]
        return self._template.with_weights(torch.tensor(everything, device=weights.device))

    def _make_scaling(self) -> Scaling | None:
        space = self.space
        if space.budget is None or space.total is None:
            return None
        capacity = norm(space.price * np.maximum(space.upper, -space.lower), space.budget.norm)
        if not space.budget.exact and capacity <= space.total:
            return None  # the limits on the edges already keep within the budget
        price = self.tensor(space.price * self._unit / space.total)
        return Scaling(price, space.budget.norm, space.budget.exact, smooth=self.kind == "smooth")

    def _signs(self, params: Tensor) -> Tensor:
        if self._either is None:
            return self._sign
        return torch.where(self._either & (params < 0), -self._sign, self._sign)

    def _room(self, sign: Tensor) -> Tensor | None:
        return torch.where(sign > 0, self._up, self._down) if self._limited else None

    def _sizes(self, params: Tensor, sign: Tensor, room: Tensor | None) -> Tensor:
        # An exp that overflows would spoil the gradient even of an edge that does not use it.
        curved = params if self._linear is None else params.masked_fill(self._linear, 0)
        size = curved.exp() if self.kind == "log" else curved.square()
        if self._linear is not None:
            size = torch.where(self._linear, params * sign, size)
        if room is None:
            return size
        if self.kind != "smooth":
            return size if self._scaling else torch.minimum(size, room)
        finite = room.isfinite()
        room = torch.where(finite, room, 1.0)
        share = (params / room.sqrt()).sin().square()
        if self._linear is not None:
            wave = (params * sign / room).sin()
            share = torch.where(self._linear, torch.where(wave < 0, -wave, wave), share)
        return torch.where(finite, room * share, size)
