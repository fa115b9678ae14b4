"""The paper's step 4: scaling sizes of change to the budget, with no edge past its room."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_LOG_RANGE = 40.0  # γ stays within e^±40, which float32 can multiply by
_LOG_RANGE_AT_MOST = 7.0  # a budget that need not be spent is not chased to where gradients vanish
_MAX_ITERATIONS = 100


@dataclass(frozen=True)
class Scaling:
    """Finds the γ at which ‖price ⊙ scaled(γ, size)‖ₚ is the share of the budget to spend.

    Prices are relative to the budget, so spending all of it is 1. Without rooms, scaled is γ·size.
    With them it is min(γ·size, room), or, if `smooth`, the map that multiplies the odds
    size : (room − size) by γ. What a full edge cannot take goes to the others.
    """

    price: Tensor
    p: float
    exact: bool
    smooth: bool

    def fit(self, size: Tensor, room: Tensor | None) -> Tensor:
        """The sizes, scaled to the budget."""
        return self._spend(size, room, self._share(size, room))

    def drift(self, size: Tensor, room: Tensor) -> float:
        """|log γ| for one network's sizes, or 0 if no γ meets the budget."""
        log_gamma, _, solved = self._solve(size, room, self._share(size, room))
        return float(log_gamma.abs() * solved)

    def unfit(self, size: Tensor, room: Tensor | None) -> Tensor:
        """Sizes that `fit` takes to these, if they are within the budget."""
        if self.exact:
            return self.fit(size, room)
        share = self._spending(size).clamp(max=1)
        raw = share / (1 + (1 - share.square()).sqrt()) if self.smooth else share
        return self._spend(size, room, raw)

    def _share(self, size: Tensor, room: Tensor | None) -> Tensor:
        """How much of the budget to spend."""
        if self.exact:
            return size.new_ones(())
        raw = self._spending(size if room is None else torch.minimum(size, room))
        # 2ρ/(1 + ρ²) peaks at the whole budget where min(ρ, 1) turns flat, and has a way back.
        return 2 * raw / (1 + raw.square()) if self.smooth else raw.clamp(max=1)

    def _spending(self, size: Tensor) -> Tensor:
        if self.p == 1:
            return (size @ self.price).unsqueeze(-1)
        costs = size * self.price
        largest = costs.detach().amax(-1, keepdim=True).clamp(min=torch.finfo(size.dtype).tiny)
        return largest * torch.linalg.vector_norm(costs / largest, self.p, -1, keepdim=True)

    def _spend(self, size: Tensor, room: Tensor | None, share: Tensor) -> Tensor:
        tiny = torch.finfo(size.dtype).tiny ** 0.5
        if room is None:
            return size * (share / self._spending(size).clamp(min=tiny))
        share = share.clamp(min=tiny)
        with torch.no_grad():
            log_gamma, slope, solved = self._solve(size, room, share)
        # One Newton step from the root, less its value, has the root's implicit gradient.
        miss = (
            self._spending(self._scaled(log_gamma, size, room)).clamp(min=tiny).log() - share.log()
        )
        step = torch.where(solved, (miss - miss.detach()) / slope, 0.0)
        scaled = self._scaled(log_gamma - step, size, room)
        excess = miss.detach().clamp(min=0)
        return scaled * torch.where(solved, 1.0, (-excess).exp())

    def _scaled(self, log_gamma: Tensor, size: Tensor, room: Tensor) -> Tensor:
        gamma = log_gamma.exp()
        if not self.smooth:
            return torch.minimum(gamma * size, room)
        full = size / room
        return gamma * size / (1 - full + gamma * full)

    def _solve(self, size: Tensor, room: Tensor, share: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Newton's method on log spending against log γ, kept inside a shrinking bracket."""
        eps = torch.finfo(size.dtype).eps
        log_gamma = size.new_zeros((*size.shape[:-1], 1))
        ceiling = _LOG_RANGE if self.exact else _LOG_RANGE_AT_MOST
        low, high = log_gamma - _LOG_RANGE, log_gamma + math.inf
        for _ in range(_MAX_ITERATIONS):
            miss, slope = self._miss(log_gamma, size, room, share)
            done = (miss.abs() <= 8 * eps) | (high - low <= 4 * eps * (1 + log_gamma.abs()))
            done |= (log_gamma >= ceiling) & (miss < 0)  # the rooms cannot take the share
            if done.all():
                break
            low, high = (
                torch.where(miss < 0, log_gamma, low),
                torch.where(miss < 0, high, log_gamma),
            )
            newton = log_gamma - miss / slope
            better = torch.where((newton > low) & (newton < high), newton, (low + high) / 2)
            log_gamma = torch.where(done, log_gamma, better.clamp(max=ceiling))
        solved = (miss.abs() <= 1000 * eps) & (slope > eps)
        return log_gamma, slope.clamp(min=eps), solved

    def _miss(
        self, log_gamma: Tensor, size: Tensor, room: Tensor, share: Tensor
    ) -> tuple[Tensor, Tensor]:
        """log(spending / share), and its derivative by log γ."""
        scaled = self._scaled(log_gamma, size, room)
        spending = self._spending(scaled)
        part = scaled * self.price / spending.clamp(min=torch.finfo(size.dtype).tiny)
        part = (part >= 1).to(size.dtype) if math.isinf(self.p) else part**self.p
        free = 1 - scaled / room if self.smooth else scaled < room
        slope = (part * free).sum(-1, keepdim=True) / part.sum(-1, keepdim=True).clamp(min=0.5)
        return (spending / share).log(), slope
