"""The synchrony alignment function of Skardal, Taylor and Sun."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._spectral import laplacian
from gradnet_core._spectral.refusals import require_laplacian, require_limits
from gradnet_core._spectral.resistance import grounded_factor
from gradnet_core._spectral.slopes import ByPattern, is_dense, plain, with_slopes

_KEY = "objective.frequencies"


@dataclass
class SynchronyAlignment(Objective):
    """J = ‖L⁺ω‖²/N, the variance of the locked phases under strong coupling, where 1 − r ≈ J/2.

    It is not convex, so it has no bound. `frequencies` is ω: a node attribute's name, numbers by
    node name, or numbers in the order of the nodes.
    """

    frequencies: Any

    name = "synchrony_alignment"
    scale_free = True

    def __post_init__(self) -> None:
        self._solver = ByPattern(laplacian.LaplacianSolver)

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

    def start(self, space: DesignSpace) -> None:
        self._omega = torch.tensor(space.graph.node_values(self.frequencies, _KEY))
        self.batched = is_dense(len(space.graph.nodes), len(space.graph.weights))

    def value(self, network: Network) -> Tensor:
        """J, or infinity for a network in pieces, which does not lock."""
        graph = network.to_graph()
        omega = torch.tensor(graph.node_values(self.frequencies, _KEY))
        try:
            if not graph.components().any():
                return self._alignment(plain(network), omega)[0]
        except DivergenceError:
            pass
        return network.weights.new_tensor(torch.inf)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        value, slopes = self._alignment(plain(network), self._omega)
        loss = with_slopes(value.log(), slopes / value.unsqueeze(-1), network.weights)
        return Evaluation(loss, value)

    def _alignment(self, network: Network, omega: Tensor) -> tuple[Tensor, Tensor]:
        """J, and its slope by each weight, from θ = L⁺ω and L⁺θ."""
        solve = self._pseudo_inverse(network)
        phases = solve((omega - omega.mean()).to(network.weights))
        adjoint, (source, target) = solve(phases), network.edges
        slopes = (phases[..., source] - phases[..., target]) * (
            adjoint[..., target] - adjoint[..., source]
        )
        return phases.square().mean(-1), slopes * (2 / network.num_nodes)

    def _pseudo_inverse(self, network: Network) -> Callable[[Tensor], Tensor]:
        """L⁺, as a function of vectors that sum to zero."""
        if not is_dense(network.num_nodes, network.edges.shape[1]):
            sparse = self._solver(network).at(network.weights.cpu().numpy())
            return lambda b: b.new_tensor(sparse.solve(b.cpu().numpy()))
        factor = grounded_factor(network.laplacian())

        def solve(b: Tensor) -> Tensor:
            x = torch.cholesky_solve(b[..., :-1, None], factor).squeeze(-1)
            x = torch.nn.functional.pad(x, (0, 1))
            return x - x.mean(-1, keepdim=True)

        return solve
