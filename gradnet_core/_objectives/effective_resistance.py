"""The effective resistance of a network, summed over pairs of nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._convex import ConvexObjective, Tangent
from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import ROUNDING, best_gain
from gradnet_core._graph import Graph
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation
from gradnet_core._spectral import laplacian
from gradnet_core._spectral.batches import each_edge_lost, one_by_one
from gradnet_core._spectral.refusals import require_laplacian, require_limits, require_undirected
from gradnet_core._spectral.resistance import (
    Resistance,
    SparseResistance,
    dense_resistance,
    not_definite,
)
from gradnet_core._spectral.slopes import ByPattern, is_dense, plain, with_slopes
from gradnet_core._spectral.solve import solve

_NEARLY_A_BRIDGE = 1e-5  # the share of a current that avoids an edge: below it, digits are lost
_UNSEEN = 1  # the probes of a reported estimate: the descent has fitted itself to those of seed 0


@dataclass
class EffectiveResistance(ConvexObjective):
    """R = N·tr L⁺, the Kirchhoff index, with weights as conductances.

    If g is the rate at which R falls with each weight, Cauchy and Schwarz give R′ ≥ R²/(g·w′) for
    any other weights w′. The most that g·w′ can be makes that a bound.
    """

    name = "effective_resistance"
    batched = True
    scale_free = True

    def __post_init__(self) -> None:
        self._sparse = ByPattern(SparseResistance)
        self._space: DesignSpace | None = None

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        return {"train": {"optimizer": "lbfgs", "init": "uniform", "steps": 2000}}

    def check(self, space: DesignSpace) -> None:
        require_laplacian(space, self.name)
        require_limits(space, self.name)

    def warm_up(self) -> None:
        laplacian.warm_up()
        ring = np.arange(16)
        edges = np.stack([ring, np.roll(ring, 1)])
        SparseResistance(16, edges)(Network.from_graph(Graph(range(16), edges, np.ones(16))))

    def start(self, space: DesignSpace) -> None:
        self._space = space

    def value(self, network: Network) -> Tensor:
        """R, or infinity for a network in pieces."""
        found = self._resistance(network, _UNSEEN)
        return with_slopes(found.total, -found.rates, network.weights)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        found = self._resistance(network)
        if found.total.isinf().any():
            raise not_definite()
        slopes = -found.rates / found.total.unsqueeze(-1)
        loss = with_slopes(found.total.log(), slopes, network.weights)
        return Evaluation(
            loss, found.total, None if loss.ndim else self._least(network, found, quick=True)
        )

    def tangent(self, network: Network, stage: int) -> Tangent:
        """Where R is infinite, the stand-in is too, without a slope, and the minorant is 0."""
        found, weights = self._resistance(network), network.weights
        smooth = with_slopes(found.total, -found.rates, weights)
        if not self._is_exact(network):
            return Tangent(found.total, smooth, None)
        rates = found.rates + found.doubt
        height = 2 * found.total.nan_to_num(posinf=0) - (rates * weights.detach()).sum(-1)
        return Tangent(found.total, smooth, with_slopes(height, -rates, weights))

    def without_each_edge(self, network: Network, stage: int, edges: Tensor) -> Tangent | None:
        """By Sherman and Morrison, R rises by N·w·‖x‖²/(1 − w·bᵀx), where x = L⁺b."""
        precise = network.with_weights(network.weights.double())
        if precise.weights.ndim > 1 or (whole := self.tangent(precise, stage)).value.isinf():
            return None
        edges = edges.to(network.edges.device)
        nodes = torch.arange(network.num_nodes, device=edges.device)
        source, target = network.edges[:, edges, None]
        currents = (nodes == source).double() - (nodes == target).double()
        x, lost = solve(precise, currents), precise.weights[edges]
        detour = 1 - lost * (x * currents).sum(-1)
        rise = network.num_nodes * lost * x.square().sum(-1) / detour.clamp(min=_NEARLY_A_BRIDGE)
        smooth = linear = whole.smooth + rise
        if len(hard := (detour < _NEARLY_A_BRIDGE).nonzero()[:, 0]):
            afresh = each_edge_lost(precise, edges[hard], lambda rest: self.tangent(rest, stage))
            smooth = smooth.index_put((hard,), afresh.smooth)
            linear = linear if afresh.linear is None else linear.index_put((hard,), afresh.linear)
        dtype, proven = network.weights.dtype, whole.linear is not None
        return Tangent(smooth.detach(), smooth.to(dtype), linear.to(dtype) if proven else None)

    def bound(self, network: Network) -> float | None:
        return self._least(network, self._resistance(network))

    def metrics(self, network: Network) -> dict[str, float]:
        return {} if self._is_exact(network) else {"estimate": 1.0}

    def _swaps(self, space: DesignSpace) -> Any:
        from gradnet_core._search.laplacian_swaps import ResistanceSwaps

        return ResistanceSwaps

    def _is_exact(self, network: Network) -> bool:
        return is_dense(network.num_nodes, network.edges.shape[1]) or self._sparse(network).exact

    def _resistance(self, network: Network, seed: int = 0) -> Resistance:
        require_undirected(network, self.name)
        network = plain(network)
        if is_dense(network.num_nodes, network.edges.shape[1]):
            return dense_resistance(network)
        return Resistance(*one_by_one(network, lambda one: self._sparse(one)(one, seed)))

    def _least(self, network: Network, found: Resistance, quick: bool = False) -> float | None:
        space = self._space
        if space is None or found.total.isinf() or not self._is_exact(network):
            return None
        rates = ((found.rates + found.doubt) / found.total).cpu().numpy()
        near = space.change(network.weights.detach().cpu().numpy()) if quick else None
        most = float(rates @ space.graph.weights) + best_gain(space, rates[: space.size], near)
        return float(found.total) / most * (1 - ROUNDING) if 0 < most < np.inf else None
