"""The map from parameters to networks: the paper's six steps."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.balanced import BalancedChanges
from gradnet_core._design.rules.edge_limits import EdgeLimits
from gradnet_core._design.rules.node_limits import NodeLimits
from gradnet_core._design.scaled import Parametrization, ScaledChanges
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array
from gradnet_core._network import Network

_WARM_MARGIN = 1e-4  # an edge exactly at a limit has no gradient, so a start stands just off it
_RECENTRING_MARGIN = 1e-6


class Encoding:
    """A differentiable map from parameters of shape (..., size) onto a design space.

    It keeps every rule but `max_edges` and `whole`. There is one parameter for each candidate,
    and with node limits some more.
    """

    def __init__(
        self,
        space: DesignSpace,
        kind: Parametrization = "smooth",
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> None:
        self.space, self.kind = space, kind
        self._template = replace(Network.from_graph(space.graph, dtype, device), _space=space)
        self.like = self._template.weights  # a tensor of this encoding's dtype, on its device
        self._base, self._fixed = self.like[: space.size], self.like[space.size :]
        self._has_base = bool(space.base.any())
        limits = np.r_[space.upper[space.upper > 0], space.lower[space.lower < 0]]
        ends = EdgeLimits(space).ends(torch.finfo(dtype).eps) if np.isfinite(limits).any() else None
        self._ends = None if ends is None else self.tensor(ends)
        self._balanced = NodeLimits(space).bind
        changes: Any = BalancedChanges if self._balanced else ScaledChanges
        self._changes = changes(space, kind, self.like)
        self.size: int = self._changes.size

    def network(self, params: Tensor) -> Network:
        """The admissible network, or batch of them, that these parameters stand for."""
        # Step 1, symmetry: an undirected edge stands once, so S = P.
        # Step 2, the sign of the changes: T = S², −S² or S.
        wishes = self._changes.wishes(params)
        # Step 3, the mask: only candidates have parameters, so U = T.
        # Step 4, the budget: Δ = γU, with no edge past its room and no node past its limit.
        change = self._changes.fit(wishes)
        # Step 5, the base: Ã = A⁰ + Δ.
        weights = change + self._base if self._has_base else change
        # Step 6, the sign of the weights: the rooms have kept it, or else A = ±|Ã|ε.
        if self._ends is not None:
            weights = EdgeLimits.fit(weights, change, self._ends)
        if (epsilon := self.space.rules.smooth_abs) and self.space.rules.weights != "any":
            weights = weights * torch.tanh(weights / (epsilon * self.space.unit))
            weights = weights if self.space.rules.weights == "nonnegative" else -weights
        if len(self._fixed):
            weights = torch.cat([weights, self._fixed.expand(*weights.shape[:-1], -1)], -1)
        return self._template.with_weights(weights)

    def tensor(self, values: Array) -> Tensor:
        """An array in this encoding's dtype, on its device."""
        return torch.tensor(values, dtype=self.like.dtype, device=self.like.device)

    def parameters(self, change: Array, margin: float = 0.0) -> Tensor:
        """The inverse: parameters for these changes, or for an admissible network near them.

        A `margin` keeps each size that far, relatively, from zero and from its room, where the
        gradient vanishes.
        """
        within = change.clip(self.space.lower, self.space.upper)
        params: Tensor = self._changes.parameters(within, margin)
        return params

    def beside(self, weights: Array) -> Tensor:
        """Parameters for a network next to this one, from which every edge can move."""
        return self.parameters(self.space.change(weights), _WARM_MARGIN)

    def drawn(self, draws: Array, mix: float, scale: float | None = None) -> Tensor:
        """Parameters for equal changes with a share `mix` of random ones, from draws in (0, 1)."""
        space = self.space
        random = np.where(EdgeLimits(space).two_way, np.sqrt(3) * (2 * draws - 1), 2 * draws)
        shape = (1 - mix + mix * random) * np.where(space.upper > 0, 1, -1)
        scale = scale or _usual_scale(space)
        change = (shape * space.unit * scale).clip(0.9 * space.lower, 0.9 * space.upper)
        margin = 0.1 * min(scale, 1) if self._balanced else 0.05 * self._changes.boxed
        return self.parameters(change, margin)

    def recentred(self, params: Tensor) -> Tensor | None:
        """Other parameters for this network, if these lean so hard on γ that steps would stall.

        With rooms, the smooth map has no scale to renormalise, and γ can drift without limit.
        """
        found: Tensor | None = self._changes.recentred(params, _RECENTRING_MARGIN)
        return found

    def multiplied(self, params: Tensor, log_factor: Tensor) -> Tensor:
        """Parameters whose changes are exp(log_factor) times as large, before budget and rooms."""
        found: Tensor = self._changes.multiplied(params, log_factor)
        return found

    def renormalized(self, params: Tensor) -> Tensor:
        """Parameters with ‖P‖₂ = √E (mean 0 for `log`), where that keeps the network."""
        found: Tensor = self._changes.renormalized(params)
        return found

    def migrated(self, params: Tensor) -> Tensor | None:
        """Parameters for the network that these stood for in release 1, or None if they still do.

        That release scaled to the max norm as to any other.
        """
        if not self._changes.boxed:
            return None
        old = ScaledChanges(self.space, self.kind, self.like, boxed=False)
        change = old.fit(old.wishes(params)).double().cpu().numpy()
        return self.parameters(change, _RECENTRING_MARGIN)

    def exact(self, weights: Tensor) -> Network:
        """These weights' network in float64, without float32's rounding of base and limits."""
        space = self.space
        found = weights.detach().cpu()[: space.size].double().numpy()
        everything = np.r_[found, space.graph.weights[space.size :]]
        if weights.dtype != torch.float64 and not space.rules.smooth_abs:
            change = found - self._base.cpu().double().numpy()
            if self._ends is not None:
                lowest, highest = self._ends[2:].cpu().double().numpy()
                full = [found <= lowest, found >= highest]
                change = np.select(full, [space.lower, space.upper], change)
            change = change.clip(space.lower, space.upper)
            change = NodeLimits(space).nearest(change) if self._balanced else change
            everything = EdgeLimits(space).weights(change)
        return self._template.with_weights(torch.tensor(everything, device=weights.device))


def _usual_scale(space: DesignSpace) -> float:
    """The size of the first changes: inside an "at most" budget, and small beside a base."""
    if space.budget:
        return 1.0 if space.budget.exact else 0.8
    return 0.01 if space.graph.weights.any() else 1.0
