"""The effective resistance of a network, summed over pairs of nodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import ROUNDING, best_gain
from gradnet_core._errors import DivergenceError
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._spectral import laplacian
from gradnet_core._spectral.refusals import require_laplacian, require_limits
from gradnet_core._spectral.resistance import Resistance, SparseResistance, dense_resistance
from gradnet_core._spectral.slopes import ByPattern, is_dense, plain, with_slopes

_UNSEEN = 1  # the probes of a reported estimate: the descent has fitted itself to those of seed 0


@dataclass
class EffectiveResistance(Objective):
    """R = N·tr L⁺, the Kirchhoff index, with weights as conductances.

    If g is the rate at which R falls with each weight, Cauchy and Schwarz give R′ ≥ R²/(g·w′) for
    any other weights w′. The most that g·w′ can be makes that a bound.
    """

    name = "effective_resistance"
    scale_free = True

    def __post_init__(self) -> None:
        self._sparse = ByPattern(SparseResistance)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        return {"train": {"optimizer": "lbfgs", "init": "uniform", "steps": 2000}}

    def check(self, space: DesignSpace) -> None:
        require_laplacian(space, self.name)
        require_limits(space, self.name)

    def warm_up(self) -> None:
        laplacian.warm_up()
        ring = np.arange(16)
        SparseResistance(16, np.stack([ring, np.roll(ring, 1)]))(torch.ones(16).double())

    def start(self, space: DesignSpace) -> None:
        self._space = space
        self.batched = is_dense(len(space.graph.nodes), len(space.graph.weights))

    def value(self, network: Network) -> Tensor:
        found = self._if_connected(network)
        return network.weights.new_tensor(torch.inf) if found is None else found.total

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        found = self._resistance(network)
        slopes = -found.rates / found.total.unsqueeze(-1)
        loss = with_slopes(found.total.log(), slopes, network.weights)
        return Evaluation(loss, found.total, None if loss.ndim else self._least(found))

    def bound(self, network: Network) -> float | None:
        found = self._if_connected(network)
        return None if found is None else self._least(found)

    def metrics(self, network: Network) -> dict[str, float]:
        dense = is_dense(network.num_nodes, network.edges.shape[1])
        return {} if dense or self._sparse(network).exact else {"estimate": 1.0}

    def _if_connected(self, network: Network) -> Resistance | None:
        if network.to_graph().components().any():
            return None
        try:
            return self._resistance(network, _UNSEEN)
        except DivergenceError:
            return None

    def _resistance(self, network: Network, seed: int = 0) -> Resistance:
        network = plain(network)
        if is_dense(network.num_nodes, network.edges.shape[1]):
            return dense_resistance(network)
        return self._sparse(network)(network.weights, seed)

    def _least(self, found: Resistance) -> float | None:
        space = self._space
        if found.doubt is None:
            return None
        rates = ((found.rates + found.doubt) / found.total).cpu().numpy()
        most = float(rates @ space.graph.weights) + best_gain(space, rates[: space.size])
        return float(found.total) / most * (1 - ROUNDING) if 0 < most < np.inf else None
