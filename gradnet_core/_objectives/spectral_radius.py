"""The spectral radius of the adjacency matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from gradnet_core._convex import Tangent
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation
from gradnet_core._spectral.batches import one_by_one
from gradnet_core._spectral.directed_radius import SPARSE_DOUBLINGS, directed_radius, growth
from gradnet_core._spectral.norm_objective import NormObjective
from gradnet_core._spectral.slopes import plain

_DIRECTED_PATIENCE = 80  # evaluations in one stage: there is no bound to say when it is done
_DOUBLINGS = (3, 4, 5, 6, 7, 8, 9, 11, 13, 15, 18)  # of the power that each stage takes
_TRACE = 1e-10  # a weight this far below a typical change is one that the descent was removing


@dataclass
class SpectralRadius(NormObjective):
    """ρ(A), the largest size of an eigenvalue. An epidemic dies out below the threshold 1/ρ.

    It is convex, and has a bound, if the network is undirected.
    """

    name = "spectral_radius"

    def value(self, network: Network) -> Tensor:
        return directed_radius(network) if network.directed else super().value(network)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        if not network.directed:
            return super().evaluate(network, stage)
        value = directed_radius(plain(network))
        patient = self._dense(network) or _DOUBLINGS[stage] <= SPARSE_DOUBLINGS
        settled = not value.ndim and self._tally(stage) >= _DIRECTED_PATIENCE * patient
        return Evaluation(self._growth(network, stage), value, settled=settled)

    def tangent(self, network: Network, stage: int) -> Tangent:
        if not network.directed:
            return super().tangent(network, stage)
        exact = stage + 1 == self.stages and not self._dense(network)  # products stop short of ρ
        smooth = directed_radius(network) if exact else self._growth(network, stage)
        return Tangent(directed_radius(plain(network)), smooth, None)

    def finish(self, network: Network) -> Array | None:
        """Remove what is left of removed edges: a trace of 1e-12 on a cycle of 12 gives ρ = 0.1."""
        weights = network.weights.cpu().numpy()
        unit = self._space.unit if self._space else 0.0
        traces = (weights != 0) & (np.abs(weights) < _TRACE * unit)
        return np.where(traces, 0.0, weights) if traces.any() else None

    def metrics(self, network: Network) -> dict[str, float]:
        radius = float(self.value(network))
        return {"epidemic_threshold": 1 / radius} if radius else {}

    def _swaps(self, space: DesignSpace) -> Any:
        from gradnet_core._search.radius_swaps import RadiusSwaps

        return RadiusSwaps

    def _growth(self, network: Network, stage: int) -> Tensor:
        def rate(part: Network) -> tuple[Tensor]:
            return (growth(part, _DOUBLINGS[stage], signed=len(self._sides(network)) > 1),)

        precise = network.with_weights(network.weights.double())
        (found,) = rate(precise) if self._dense(network) else one_by_one(precise, rate)
        return found.to(network.weights.dtype)
