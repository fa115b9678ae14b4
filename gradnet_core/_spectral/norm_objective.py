"""What the objectives share that are the spectral norm of the adjacency matrix plus a diagonal."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import ROUNDING, best_gain, weight_signs
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._spectral import lanczos
from gradnet_core._spectral.slopes import entries, is_dense, plain, probes, with_slopes
from gradnet_core._spectral.soft_radius import SoftRadius, dense_soft_radius, sparse_soft_radius

_SHARPENING = 4.0
_PROBES = 8
_SMALL_TWO_SIDED = 400  # nodes: both ends of the spectrum make a Lanczos run ten times dearer
_PATIENCE = 300  # evaluations in one stage
_REPAIR_EVERY = 25  # evaluations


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

    def repaired(self, network: Network, found: SoftRadius) -> SoftRadius | None:
        """Another dual point, which costs several evaluations and may give a tighter bound."""
        return None

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        # A sparse step gets dearer as the gap closes.
        steps, gap = (3000, 1e-4) if self._is_dense(space) else (1000, 8e-4)
        return {"train": {"optimizer": "lbfgs", "init": "uniform", "steps": steps, "gap": gap}}

    def start(self, space: DesignSpace) -> None:
        self._space, self._stage, self._count = space, 0, 0
        self._sides, self.batched = self._signs(space), self._is_dense(space)

    def value(self, network: Network) -> Tensor:
        network = plain(network)
        if is_dense(network.num_nodes, network.edges.shape[1]):
            values: Tensor = torch.linalg.eigvalsh(self._matrix(network))
            return values.abs().amax(-1)
        start = probes(network.weights, network.num_nodes, 1)
        if not self.centred and bool((network.weights >= 0).all()):
            start = torch.ones_like(start)  # never at right angles to the Perron vector
        start = self._unit(start)
        return start.new_tensor(lanczos.radius(self._product(network), start))

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        fixed = plain(network)
        found = self._soft_radius(fixed, stage)
        pairing, slopes = self._pairing(fixed, found)
        # t is homogeneous in M, which fixes the multiple of Y that is its gradient.
        multiple = torch.where(pairing > 0, found.soft / pairing, 0.0)
        loss = with_slopes(found.soft, slopes * multiple.unsqueeze(-1), network.weights)
        if loss.ndim or self._space.rules.smooth_abs:
            return Evaluation(loss, found.radius)
        radius, paired = float(found.radius), float(pairing)
        bound = self._least(fixed, found, pairing, slopes)
        count = self._tally(stage)
        if not count % _REPAIR_EVERY:
            bound = max(bound, self._repaired_least(fixed, found))
        # Settled: more of the gap comes from the softness than from the descent still to do.
        settled = paired - bound <= radius - paired or count >= _PATIENCE
        return Evaluation(loss, found.radius, bound, settled)

    def bound(self, network: Network) -> float | None:
        """The best over the stages. It peaks at the softness that the network was made for."""
        if network.directed or self._space.rules.smooth_abs:
            return None
        network, bounds = plain(network), []
        dear = self._count and not self.batched  # a sparse run has tried the earlier stages
        for stage in [self._stage] if dear else range(self.stages):
            found = self._soft_radius(network, stage)
            least = self._least(network, found, *self._pairing(network, found))
            bounds.append(max(least, self._repaired_least(network, found)))
            if len(bounds) > 2 and bounds[-1] <= bounds[-2] <= bounds[-3]:
                break
        return max(bounds)

    def state_dict(self) -> dict[str, Any]:
        return {"stage": self._stage, "evaluations": self._count}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._stage, self._count = state["stage"], state["evaluations"]

    def _tally(self, stage: int) -> int:
        """Count an evaluation, and say how many this stage has had."""
        self._stage, self._count = stage, self._count + 1 if stage == self._stage else 1
        return self._count

    def _signs(self, space: DesignSpace) -> tuple[int, ...]:
        """The ends of the spectrum that can be the norm."""
        return (1, -1) if self.centred else weight_signs(space)

    def _is_dense(self, space: DesignSpace) -> bool:
        n = len(space.graph.nodes)
        two_sided = len(self._signs(space)) > 1 and not space.graph.directed
        return is_dense(n, len(space.graph.weights)) or (two_sided and n <= _SMALL_TWO_SIDED)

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
            slopes = torch.autograd.grad(pairing.sum(), weights)[0]
        mean = (scaled.sum(-2) * found.vectors.mean(-2)).sum(-1)
        return pairing.detach() - self.centred * mean, slopes

    def _repaired_least(self, network: Network, found: SoftRadius) -> float:
        other = self.repaired(network, found)
        return self._least(network, other, *self._pairing(network, other)) if other else 0.0

    def _least(self, network: Network, found: SoftRadius, pairing: Tensor, slopes: Tensor) -> float:
        """The least of ⟨Y, M⟩ over the admissible networks that are no worse than this one."""
        space, radius = self._space, float(found.radius)
        slope = slopes[: space.size].cpu().numpy()
        at_base = float(pairing) - float(slope @ space.change(network.weights.cpu().numpy()))
        # No entry of M exceeds its norm, which limits the weights even where the rules do not.
        limited = _within(space, radius + self.centred / network.num_nodes)
        least = min(at_base - best_gain(limited, -slope), radius)
        if space.rules.max_edges:  # this network may change more edges, and beat them all
            least = max(least, at_base - best_gain(space, -slope))
        return max(least - ROUNDING * (radius + self.centred), 0.0)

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


def _within(space: DesignSpace, reach: float) -> DesignSpace:
    """The space without the changes that take a weight further than `reach` from zero."""
    space = copy.copy(space)
    space.lower = np.maximum(space.lower, np.minimum(-reach - space.base, 0))
    space.upper = np.minimum(space.upper, np.maximum(reach - space.base, 0))
    return space


def _centre(x: Tensor) -> Tensor:
    return x.sub_(x.mean(0))
