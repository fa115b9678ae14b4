"""How fast repeated averaging with neighbours brings all nodes to their mean."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from gradnet_core._design.space import DesignSpace
from gradnet_core._network import Network
from gradnet_core._spectral.dual_repair import levelled
from gradnet_core._spectral.norm_objective import NormObjective
from gradnet_core._spectral.refusals import require_laplacian
from gradnet_core._spectral.soft_radius import SoftRadius

_SHORTFALL_GAP = 0.05
_NEGLIGIBLE = 1e-9  # a vector's share of the dual point, beside the largest
_REPAIR_NUMBERS = 1 << 21
_NEAR = 0.01  # a weight within this many times 1/N of its limit is taken to rest on it


@dataclass
class ConsensusRate(NormObjective):
    """‖I − L − 11ᵀ/N‖₂: the share of disagreement that one step x ← x − Lx leaves, at worst."""

    name = "consensus_rate"
    centred = True

    def repaired(
        self, space: DesignSpace, network: Network, found: SoftRadius
    ) -> SoftRadius | None:
        if space.budget is not None:
            return None
        shares = found.shares.cpu().numpy()
        kept = np.abs(shares) > _NEGLIGIBLE * np.abs(shares).max()
        positions = found.vectors.cpu().numpy()[:, kept] * np.sqrt(np.abs(shares[kept]))
        if not 0 < space.size * kept.sum() <= _REPAIR_NUMBERS:
            return None
        change, near = space.change(network.weights.cpu().numpy()), _NEAR / network.num_nodes
        resting = change - space.lower < near, space.upper - change < near
        signs = np.sign(shares[kept])
        moved = levelled(space.graph.edges[:, : space.size], positions, signs, 0.0, resting)
        as_tensor = network.weights.new_tensor
        return replace(
            found, vectors=as_tensor(moved), shares=as_tensor(signs / np.square(moved).sum())
        )

    def check(self, space: DesignSpace) -> None:
        require_laplacian(space, self.name)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        settings = super().defaults(space)
        # A long network's rate is about 1/hops² short of 1, and that shortfall is what matters.
        settings["train"]["gap"] = min(1e-4, _SHORTFALL_GAP / _hops(space) ** 2)
        if space.budget is None and not space.graph.weights.any():
            # Averaging has its own unit: it is stable while no node gives away all of its value.
            degree = int(np.bincount(space.graph.edges.ravel()).max())
            settings["train"]["init_scale"] = 1 / ((degree + 1) * space.unit)
        return settings

    def metrics(self, network: Network) -> dict[str, float]:
        rate = float(self.value(network))
        return {"steps_per_decade": -1 / math.log10(rate)} if 0 < rate < 1 else {}

    def _swaps(self, space: DesignSpace) -> Any:
        from gradnet_core._search.dense_swaps import ConsensusSwaps

        return ConsensusSwaps


def _hops(space: DesignSpace) -> float:
    """How far the first node is from the farthest: between half of the diameter and all of it."""
    links = replace(space.graph, weights=np.ones(len(space.graph.weights))).to_scipy()
    hops = dijkstra(links, indices=0)
    return float(hops[np.isfinite(hops)].max(initial=1))
