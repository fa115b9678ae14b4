"""The paper's steps 2 and 4 on one parameter per candidate: sizes, and their scaling by γ."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.rules.edge_limits import EdgeLimits
from gradnet_core._design.rules.spending import Spending
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array

Parametrization = Literal["smooth", "square", "log"]

_MAX_DRIFT = 2.0


class ScaledChanges:
    """The changes of a space without node limits. Sizes are in the space's unit.

    `square` is the paper's map, clipped at an edge's room. A clipped edge has no gradient and
    never comes back, and neither does an "at most" budget once it is spent. `smooth` is the same
    map where nothing is limited, and turns back at each limit as the square does at zero. `log`
    takes exp(P) for P², and clips.

    The max norm is a box, and scaling by the largest size has a kink wherever two edges touch it.
    So `smooth` turns back at that box too, unless `boxed` is off.
    """

    def __init__(
        self, space: DesignSpace, kind: Parametrization, like: Tensor, boxed: bool = True
    ) -> None:
        self.size, self._space, self._kind, self._unit = space.size, space, kind, space.unit
        self._like, either = like, EdgeLimits(space).two_way
        self._either = torch.tensor(either, device=like.device) if either.any() else None
        self._sign = like.new_tensor(np.where(space.upper > 0, 1.0, -1.0))
        self._step = self._sign * self._unit
        rooms = np.array([space.upper, -space.lower])
        limited = np.isfinite(rooms[rooms > 0]).any()
        self._rooms = self._turns = like.new_tensor(rooms / self._unit) if limited else None
        self._scaling = Spending(space).fit(like, smooth=kind == "smooth")
        self.boxed = bool(boxed and kind == "smooth" and self._scaling and np.isinf(space._norm))
        if self.boxed:
            self._turns = like.new_tensor(np.minimum(rooms, Spending(space).reach) / self._unit)
            self._scaling = self._scaling if space.budget and space.budget.exact else None
        # Edges that go either way are linear in P. But under an ℓ₁ budget |P| has a kink just
        # where most of them end, so the smooth map takes P·|P| there.
        kinked = kind == "smooth" and self._scaling and self._scaling.p <= 1
        self._linear = None if kinked else self._either

    def wishes(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The sign and the size of each change, before the budget."""
        sign = self._signs(params)
        return sign, self._sizes(params, sign, _side(self._turns, sign))

    def fit(self, wishes: tuple[Tensor, Tensor]) -> Tensor:
        """Δ, within the budget."""
        sign, size = wishes
        if self._scaling:
            size = self._scaling.fit(size, _side(self._rooms, sign))
        return size * (self._step if self._either is None else sign * self._unit)

    def parameters(self, change: Array, margin: float) -> Tensor:
        wanted = self._like.new_tensor(change / self._unit)
        sign = self._signs(wanted)
        turn = _side(self._turns, sign)
        size = wanted.abs().clamp(min=max(margin, torch.finfo(wanted.dtype).tiny ** 0.25))
        if turn is not None:
            size = torch.minimum(size, turn * (1 - margin))
        if self._scaling and not self.boxed:
            size = self._scaling.unfit(size, turn)
        one_way, two_way = size.log() if self._kind == "log" else size.sqrt(), size
        if turn is not None and self._kind == "smooth":
            finite, share = turn.isfinite(), (size / turn).clamp(max=1)
            one_way = torch.where(finite, turn.sqrt() * share.sqrt().asin(), one_way)
            two_way = torch.where(finite, turn * share.asin(), two_way)
        params = one_way if self._linear is None else torch.where(self._linear, two_way, one_way)
        return params if self._either is None else torch.where(self._either, sign * params, params)

    def recentred(self, params: Tensor, margin: float) -> Tensor | None:
        if not self._scaling or self._rooms is None or self._kind != "smooth":
            return None
        sign, size = wishes = self.wishes(params)
        room = torch.where(sign > 0, self._rooms[0], self._rooms[1])
        if not self._scaling.drifted(size, room, _MAX_DRIFT):
            return None
        return self.parameters(self.fit(wishes).detach().double().cpu().numpy(), margin)

    def multiplied(self, params: Tensor, log_factor: Tensor) -> Tensor:
        one_way = params + log_factor if self._kind == "log" else params * (log_factor / 2).exp()
        if self._linear is None:
            return one_way
        return torch.where(self._linear, params * log_factor.exp(), one_way)

    def renormalized(self, params: Tensor) -> Tensor:
        turning = self._turns is not None and self._kind == "smooth"
        if not (self._scaling and self._scaling.exact) or turning:
            return params
        if self._linear is not None and (self._kind == "log" or not self._linear.all()):
            return params  # a mix of linear and other maps has no common scale
        if self._kind == "log":
            return params - params.mean(-1, keepdim=True)
        return params * params.square().mean(-1, keepdim=True).rsqrt()

    def _signs(self, params: Tensor) -> Tensor:
        if self._either is None:
            return self._sign
        return torch.where(self._either & (params < 0), -self._sign, self._sign)

    def _sizes(self, params: Tensor, sign: Tensor, room: Tensor | None) -> Tensor:
        # An exp that overflows would spoil the gradient even of an edge that does not use it.
        curved = params if self._linear is None else params.masked_fill(self._linear, 0)
        size = curved.exp() if self._kind == "log" else curved.square()
        if self._linear is not None:
            size = torch.where(self._linear, params * sign, size)
        if room is None:
            return size
        if self._kind != "smooth":
            return size if self._scaling else torch.minimum(size, room)
        finite = room.isfinite()
        room = torch.where(finite, room, 1.0)
        share = (params / room.sqrt()).sin().square()
        if self._linear is not None:
            wave = (params * sign / room).sin()
            share = torch.where(self._linear, torch.where(wave < 0, -wave, wave), share)
        return torch.where(finite, room * share, size)


def _side(rooms: Tensor | None, sign: Tensor) -> Tensor | None:
    """Each edge's room in the direction of its sign."""
    return None if rooms is None else torch.where(sign > 0, rooms[0], rooms[1])
