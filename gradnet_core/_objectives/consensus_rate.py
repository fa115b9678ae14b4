"""How fast repeated averaging with neighbours brings all nodes to their mean."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._network import Network
from gradnet_core._spectral.norm_objective import NormObjective
from gradnet_core._spectral.refusals import require_laplacian


@dataclass
class ConsensusRate(NormObjective):
    """‖I − L − 11ᵀ/N‖₂: the share of disagreement that one step x ← x − Lx leaves, at worst."""

    name = "consensus_rate"
    centred = True

    def diagonal(self, network: Network) -> Tensor:
        return 1 - network.strength()

    def check(self, space: DesignSpace) -> None:
        require_laplacian(space, self.name)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        settings = super().defaults(space)
        if space.budget is None and not space.graph.weights.any():
            # Averaging has its own unit: it is stable while no node gives away all of its value.
            degree = int(np.bincount(space.graph.edges.ravel()).max())
            settings["train"]["init_scale"] = 1 / ((degree + 1) * space.unit)
        return settings

    def metrics(self, network: Network) -> dict[str, float]:
        rate = float(self.value(network))
        return {"steps_per_decade": -1 / math.log10(rate)} if 0 < rate < 1 else {}
