"""What the objectives share that are the spectral norm of the adjacency matrix plus a diagonal."""

import copy
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import ROUNDING, best_gain, weight_signs
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._spectral import lanczos
from gradnet_core._spectral.slopes import entries, is_dense, plain, probes, with_slopes
from gradnet_core._spectral.soft_radius import SoftRadius, dense_soft_radius, sparse_soft_radius

_SHARPENING = 4.0
_PROBES = 8


class NormObjective(Objective):
    """‖M‖₂ for M = A + diag(d), less 11ᵀ/N if `centred`, where d is affine in the weights.

    For any Y of nuclear norm at most 1, ‖M‖₂ ≥ ⟨Y, M⟩, which is affine in the weights. Its least
    value over the design space is the bound.
    """

    stages = 11
    centred = False

    def diagonal(self, network: Network) -> Tensor:
        """d, shape (..., N)."""
        return network.weights.new_zeros(network.num_nodes)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        return {"train": {"optimizer": "lbfgs", "init": "uniform", "steps": 3000}}

    def start(self, space: DesignSpace) -> None:
        self._space = space
        self._sides = (1, -1) if self.centred else weight_signs(space)
        self.batched = is_dense(len(space.graph.nodes), len(space.graph.weights))

    def value(self, network: Network) -> Tensor:
        network = plain(network)
        if is_dense(network.num_nodes, network.edges.shape[1]):
            values: Tensor = torch.linalg.eigvalsh(self._matrix(network))
            return values.abs().amax(-1)
        start = self._unit(probes(network.weights, network.num_nodes, 1))
        return start.new_tensor(lanczos.radius(self._product(network), start))

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        fixed = plain(network)
        found = self._soft_radius(fixed, stage)
        pairing, slopes = self._pairing(fixed, found)
        # t is homogeneous in M, which fixes the multiple of Y that is its gradient.
        multiple = torch.where(pairing > 0, found.soft / pairing, 0.0)
        loss = with_slopes(found.soft, slopes * multiple.unsqueeze(-1), network.weights)
        if loss.ndim:
            return Evaluation(loss, found.radius)
        radius, paired = float(found.radius), float(pairing)
        bound = self._least(fixed, radius, paired, slopes)
        # Settled: more of the gap comes from the softness than from the descent still to do.
        return Evaluation(loss, found.radius, bound, settled=paired - bound <= radius - paired)

    def _soft_radius(self, network: Network, stage: int) -> SoftRadius:
        softness = _SHARPENING ** -(stage + 1)
        n, weights = network.num_nodes, network.weights
        if self.batched:
            return dense_soft_radius(self._matrix(network), self._sides, softness)
        start = weights.new_ones(n, 1) if len(self._sides) == 1 else probes(weights, n, _PROBES)
        return sparse_soft_radius(self._product(network), self._unit(start), self._sides, softness)

    def _pairing(self, network: Network, found: SoftRadius) -> tuple[Tensor, Tensor]:
        """⟨Y, M⟩, and its slope by each weight."""
        scaled = found.vectors * found.shares.unsqueeze(-2)
        if self.batched:
            on_edges = entries(scaled @ found.vectors.mT, network.edges)
        else:
            on_edges = (scaled[network.edges[0]] * found.vectors[network.edges[1]]).sum(-1)
        with torch.enable_grad():
            weights = network.weights.detach().requires_grad_()
            on_nodes = self.diagonal(network.with_weights(weights)) * (scaled * found.vectors).sum(
                -1
            )
            pairing = 2 * (weights * on_edges).sum(-1) + on_nodes.sum(-1)
            return pairing.detach(), torch.autograd.grad(pairing.sum(), weights)[0]

    def _least(self, network: Network, radius: float, pairing: float, slopes: Tensor) -> float:
        """The least of ⟨Y, M⟩ over the admissible networks whose norm is at most `radius`.

        No entry of M exceeds its norm, which limits the weights even where the rules do not.
        """
        space = copy.copy(self._space)
        reach = radius + self.centred / network.num_nodes
        space.lower = np.maximum(space.lower, np.minimum(-reach - space.base, 0))
        space.upper = np.minimum(space.upper, np.maximum(reach - space.base, 0))
        slope: Array = slopes[: space.size].cpu().numpy()
        change = network.weights[: space.size].cpu().numpy() - space.base
        least = min(pairing - slope @ change - best_gain(space, -slope), radius)
        return float(max(least - ROUNDING * radius, 0.0))

    def _matrix(self, network: Network) -> Tensor:
        matrix = network.dense() + torch.diag_embed(self.diagonal(network))
        return matrix - self.centred / network.num_nodes

    def _product(self, network: Network) -> lanczos.Product:
        diagonal = self.diagonal(network).unsqueeze(-1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            adjacency = network.sparse().to_sparse_csr()
        if not self.centred:
            return lambda x: (adjacency @ x).addcmul_(diagonal, x)
        return lambda x: _centre((adjacency @ x).addcmul_(diagonal, x))

    def _unit(self, start: Tensor) -> Tensor:
        start = _centre(start) if self.centred else start
        return start / start.square().sum().sqrt()


def _centre(x: Tensor) -> Tensor:
    return x.sub_(x.mean(0))
