"""What the objectives share that are the spectral norm of a matrix that is affine in w."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._convex import ConvexObjective, Tangent
from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import ROUNDING, best_gain, weight_signs
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation
from gradnet_core._spectral import lanczos
from gradnet_core._spectral.batches import each_edge_lost, one_by_one
from gradnet_core._spectral.dual_repair import DIRECT
from gradnet_core._spectral.refusals import require_undirected
from gradnet_core._spectral.slopes import (
    entries,
    is_dense,
    plain,
    probes,
    wants_slopes,
    with_slopes,
)
from gradnet_core._spectral.soft_radius import SoftRadius, dense_soft_radius, sparse_soft_radius

_SHARPENING = 4.0
_PROBES = 8
_SMALL_TWO_SIDED = 400  # nodes: both ends of the spectrum make a Lanczos run ten times dearer
_PATIENCE = 300  # evaluations in one stage
_REPAIR_EVERY, _REPAIR_OFTEN = 25, 10  # evaluations
_TIGHT = 1e-4  # a gap that is not worth a search for a better bound


class NormObjective(ConvexObjective):
    """‖M‖₂ for M = A, or if `centred`, for M = I − L − 11ᵀ/N.

    For any Y of nuclear norm at most 1, ‖M‖₂ ≥ ⟨Y, M⟩, which is affine in the weights. Its least
    value over the design space is the bound.
    """

    batched = True
    stages = 11
    centred = False

    _space: DesignSpace | None = None
    _space_sides: tuple[int, ...] = ()
    _stage = _count = 0

    def repaired(
        self, space: DesignSpace, network: Network, found: SoftRadius
    ) -> SoftRadius | None:
        """Another dual point, which costs several evaluations and may give a tighter bound."""
        return None

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        # A sparse step gets dearer as the gap closes.
        n, sides = len(space.graph.nodes), self._signs(space)
        dense = _is_dense(n, len(space.graph.weights), len(sides) > 1 and not space.graph.directed)
        steps, gap = (3000, 1e-4) if dense else (1000, 8e-4)
        return {"train": {"optimizer": "lbfgs", "init": "uniform", "steps": steps, "gap": gap}}

    def start(self, space: DesignSpace) -> None:
        self._space, self._space_sides = space, self._signs(space)
        self._stage = self._count = 0

    def value(self, network: Network) -> Tensor:
        require_undirected(network, self.name)
        weights = network.weights
        if not is_dense(network.num_nodes, network.edges.shape[1]):
            return one_by_one(network, lambda one: [self._sparse_value(one)])[0]
        values: Tensor = torch.linalg.eigvalsh(self._matrix(network.with_weights(weights.double())))
        return values.abs().amax(-1).to(weights.dtype)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        space, fixed = self._space, plain(network)
        if network.weights.ndim > 1 or space is None or space.rules.smooth_abs:
            value, smooth = self.tangent(network, stage)[:2]
            return Evaluation(smooth, value)
        found = self._soft_radius(fixed, stage)
        pairing, slopes = self._pairing(fixed, found)
        radius, paired = float(found.radius), float(pairing)
        bound = self._least(space, fixed, found, pairing, slopes)
        count = self._tally(stage)
        if not count % (_REPAIR_OFTEN if space.size <= DIRECT else _REPAIR_EVERY):
            bound = max(bound, self._repaired_least(space, fixed, found))
        # Settled: more of the gap comes from the softness than from the descent still to do.
        settled = paired - bound <= radius - paired or count >= _PATIENCE
        loss = _stand_in(found.soft, pairing, slopes, network.weights)
        return Evaluation(loss, found.radius, bound, settled)

    def tangent(self, network: Network, stage: int) -> Tangent:
        require_undirected(network, self.name)

        def read(part: Network) -> tuple[Tensor, ...]:
            found = self._soft_radius(part, stage)
            return found.radius, found.soft, *self._pairing(part, found)

        weights, fixed = network.weights, plain(network)
        radius, soft, pairing, slopes = (
            read(fixed) if self._dense(fixed) else one_by_one(fixed, read)
        )
        smooth = _stand_in(soft, pairing, slopes, weights)
        return Tangent(radius, smooth, with_slopes(pairing, slopes, weights))

    def without_each_edge(self, network: Network, stage: int, edges: Tensor) -> Tangent | None:
        if network.weights.ndim > 1 or not self._dense(network):
            return None
        return each_edge_lost(network, edges, lambda batch: self.tangent(batch, stage))

    def bound(self, network: Network) -> float | None:
        """The best over the stages. It peaks at the softness that the network was made for."""
        space = self._space
        if space is None or network.directed or space.rules.smooth_abs:
            return None
        network, bounds = plain(network), []
        dear = self._count and not self._dense(network)  # a sparse run has tried the earlier stages
        for stage in [self._stage] if dear else [self._stage, *range(self.stages)]:
            found = self._soft_radius(network, stage)
            least = self._least(space, network, found, *self._pairing(network, found))
            bounds.append(max(least, self._repaired_least(space, network, found)))
            falling = len(bounds) > 3 and bounds[-1] <= bounds[-2] <= bounds[-3]
            if falling or bounds[-1] > float(found.radius) * (1 - _TIGHT):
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

    def _sides(self, network: Network) -> tuple[int, ...]:
        """The same for a network. Within a run they are the space's, so the loss does not jump."""
        positive = not self._space_sides and not self.centred and bool((network.weights >= 0).all())
        return self._space_sides or ((1,) if positive else (1, -1))

    def _dense(self, network: Network) -> bool:
        two_sided = len(self._sides(network)) > 1 and not network.directed
        return _is_dense(network.num_nodes, network.edges.shape[1], two_sided)

    def _sparse_value(self, network: Network) -> Tensor:
        fixed = plain(network)
        start = probes(fixed.weights, network.num_nodes, 1)
        if not self.centred and bool((fixed.weights >= 0).all()):
            start = torch.ones_like(start)  # never at right angles to the Perron vector
        product, start = self._product(fixed), self._unit(start)
        value, mix = lanczos.extreme(product, start)
        radius = start.new_tensor(abs(value))
        if not wants_slopes(network):
            return radius.to(network.weights.dtype)
        vector = self._unit(lanczos.combine(product, start, mix)[0])
        found = SoftRadius(radius, radius, vector, start.new_tensor([np.sign(value)]))
        return with_slopes(radius, self._pairing(fixed, found)[1], network.weights)

    def _soft_radius(self, network: Network, stage: int) -> SoftRadius:
        softness, sides = _SHARPENING ** -(stage + 1), self._sides(network)
        n, weights = network.num_nodes, network.weights
        if self._dense(network):
            return dense_soft_radius(self._matrix(network), sides, softness)
        start = weights.new_ones(n, 1) if len(sides) == 1 else probes(weights, n, _PROBES)
        return sparse_soft_radius(self._product(network), self._unit(start), sides, softness)

    def _pairing(self, network: Network, found: SoftRadius) -> tuple[Tensor, Tensor]:
        """⟨Y, M⟩, and its slope by each weight."""
        scaled, (source, target) = found.vectors * found.shares.unsqueeze(-2), network.edges
        if self._dense(network):
            slopes = 2 * entries(scaled @ found.vectors.mT, network.edges)
        else:
            slopes = 2 * (scaled[source] * found.vectors[target]).sum(-1)
        if not self.centred:
            return (network.weights * slopes).sum(-1), slopes
        own = (scaled * found.vectors).sum(-1)
        slopes -= own[..., source] + own[..., target]
        mean = (scaled.sum(-2) * found.vectors.mean(-2)).sum(-1)
        return (network.weights * slopes).sum(-1) + own.sum(-1) - mean, slopes

    def _repaired_least(self, space: DesignSpace, network: Network, found: SoftRadius) -> float:
        other = self.repaired(space, network, found)
        return self._least(space, network, other, *self._pairing(network, other)) if other else 0.0

    def _least(
        self,
        space: DesignSpace,
        network: Network,
        found: SoftRadius,
        pairing: Tensor,
        slopes: Tensor,
    ) -> float:
        """The least of ⟨Y, M⟩ over the admissible networks that are no worse than this one."""
        radius = float(found.radius)
        slope = slopes[: space.size].cpu().numpy()
        change = space.change(network.weights.cpu().numpy())
        at_base = float(pairing) - float(slope @ change)
        # No entry of M exceeds its norm, which limits the weights even where the rules do not.
        limited = within(space, radius + self.centred / network.num_nodes)
        least = min(at_base - best_gain(limited, -slope, change), radius)
        if space.rules.max_edges:  # this network may change more edges, and beat them all
            least = max(least, at_base - best_gain(space, -slope))
        summed = radius + self.centred + float(np.abs(slope) @ np.abs(change))
        return max(least - ROUNDING * summed, 0.0)

    def _matrix(self, network: Network) -> Tensor:
        if not self.centred:
            return network.dense()
        return network.dense() + torch.diag_embed(1 - network.strength()) - 1 / network.num_nodes

    def _product(self, network: Network) -> lanczos.Product:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            adjacency = network.sparse().to_sparse_csr()
        if not self.centred:
            return lambda x: adjacency @ x
        diagonal = 1 - network.strength().unsqueeze(-1)
        return lambda x: _centre((adjacency @ x).addcmul_(diagonal, x))

    def _unit(self, start: Tensor) -> Tensor:
        start = _centre(start) if self.centred else start
        return start / start.square().sum().sqrt()


def _is_dense(num_nodes: int, num_edges: int, two_sided: bool) -> bool:
    return is_dense(num_nodes, num_edges) or (two_sided and num_nodes <= _SMALL_TWO_SIDED)


def _stand_in(soft: Tensor, pairing: Tensor, slopes: Tensor, weights: Tensor) -> Tensor:
    """t is homogeneous in M, which fixes the multiple of Y that is its gradient."""
    multiple = torch.where(pairing > 0, soft / pairing, 0.0)
    return with_slopes(soft, slopes * multiple.unsqueeze(-1), weights)


def within(space: DesignSpace, reach: float) -> DesignSpace:
    """The space without the changes that take a weight further than `reach` from zero."""
    space = copy.copy(space)
    space.lower = np.maximum(space.lower, np.minimum(-reach - space.base, 0))
    space.upper = np.minimum(space.upper, np.maximum(reach - space.base, 0))
    return space


def _centre(x: Tensor) -> Tensor:
    return x.sub_(x.mean(0))
