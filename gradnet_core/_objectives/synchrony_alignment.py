"""The synchrony alignment function of Skardal, Taylor and Sun."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError
from gradnet_core._graph import Graph
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._objectives.algebraic_connectivity import AlgebraicConnectivity
from gradnet_core._spectral import laplacian
from gradnet_core._spectral.batches import in_pieces
from gradnet_core._spectral.refusals import require_laplacian, require_limits, require_undirected
from gradnet_core._spectral.resistance import not_definite
from gradnet_core._spectral.slopes import plain
from gradnet_core._spectral.solve import solve

_KEY = "objective.frequencies"


@dataclass
class SynchronyAlignment(Objective):
    """J = ‖L⁺ω‖²/N, the variance of the locked phases under strong coupling, where 1 − r ≈ J/2.

    It is not convex, so it has no bound. `frequencies` is ω: a node attribute's name, numbers by
    node name, or numbers in the order of the nodes.
    """

    frequencies: Any

    name = "synchrony_alignment"
    batched = _stateless = True
    scale_free = True

    def __post_init__(self) -> None:
        self._connectivity = AlgebraicConnectivity()

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        return {"train": {"optimizer": "lbfgs", "steps": 2000, "tolerance": 1e-7}}

    def check(self, space: DesignSpace) -> None:
        if not np.ptp(space.graph.node_values(self.frequencies, _KEY)):
            raise InputError(
                "all nodes have one frequency, so every connected network is perfectly aligned. "
                "Give frequencies that differ.",
                _KEY,
            )
        require_laplacian(space, self.name)
        require_limits(space, self.name)

    def warm_up(self) -> None:
        laplacian.warm_up()

    def value(self, network: Network) -> Tensor:
        """J, or infinity for a network in pieces, which does not lock."""
        return self._alignment(network).to(network.weights.dtype)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        value = self._alignment(network)
        if value.isinf().any():
            raise not_definite()
        return Evaluation(value.log().to(network.weights.dtype), value.detach())

    def _swaps(self, space: DesignSpace) -> Any:
        from gradnet_core._search.dense_swaps import AlignmentSwaps

        return partial(AlignmentSwaps, frequencies=space.graph.node_values(self.frequencies, _KEY))

    def _alignment(self, network: Network) -> Tensor:
        require_undirected(network, self.name)
        network = network.with_weights(network.weights.double())
        if isinstance(self.frequencies, str) and self.frequencies in network.variables:
            omega = network.node_values(self.frequencies)
        else:
            table = Graph(network.nodes, node_data=network.node_data)
            omega = network.weights.new_tensor(table.node_values(self.frequencies, _KEY))
        unstable = in_pieces(network)
        if (network.weights < 0).any():
            unstable |= self._connectivity.value(plain(network)) <= 0
        if not unstable.any():
            return solve(network, omega).square().mean(-1)
        stable = network.with_weights(torch.where(unstable[..., None], 1.0, network.weights))
        return solve(stable, omega).square().mean(-1).masked_fill(unstable, torch.inf)
