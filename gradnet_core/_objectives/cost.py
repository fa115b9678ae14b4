"""What the changes cost."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gradnet_core._convex import SOFT_STAGES, ConvexObjective, Tangent, soft_maximum, softness
from gradnet_core._design.space import DesignSpace
from gradnet_core._network import Network


@dataclass
class Cost(ConvexObjective):
    """‖C ⊙ Δ‖ₚ, with the budget's p or else 1. Outside any design space, Δ is the weights."""

    name = "cost"
    batched = True

    def start(self, space: DesignSpace) -> None:
        self.stages = SOFT_STAGES if _has_kinks(space) else 1

    def value(self, network: Network) -> Tensor:
        space, costs = network._space, _costs(network)
        if (p := _norm(space)) == 1 and space and not _has_kinks(space):
            return costs @ costs.new_tensor(2.0 * (space.upper > 0) - 1)  # with a slope at zero too
        largest = costs.detach().abs().amax(-1).clamp(min=torch.finfo(costs.dtype).tiny)
        relative: Tensor = torch.linalg.vector_norm(costs / largest.unsqueeze(-1), p, -1)
        return largest * relative

    def tangent(self, network: Network, stage: int) -> Tangent:
        space, costs, value = network._space, _costs(network), self.value(network)
        if not (space and _has_kinks(space)):  # a norm is its own tangent, where it has one
            return Tangent(value.detach(), value, value if _norm(space) >= 1 else None)
        if math.isinf(_norm(space)):
            smooth, shares = soft_maximum(torch.cat([costs, -costs], -1), stage)
            slopes = shares[..., : space.size] - shares[..., space.size :]
        else:
            rounding = softness(stage) ** 2 * costs.square().mean(-1, keepdim=True)
            sizes = (costs.square() + rounding + torch.finfo(costs.dtype).tiny).sqrt()
            smooth, slopes = sizes.sum(-1), (costs / sizes).detach()
        return Tangent(value.detach(), smooth, (slopes * costs).sum(-1))


def _norm(space: DesignSpace | None) -> float:
    return space.budget.norm if space and space.budget else 1.0


def _has_kinks(space: DesignSpace) -> bool:
    either_way = bool(((space.lower < 0) & (space.upper > 0)).any())
    return math.isinf(_norm(space)) or (_norm(space) == 1 and either_way)


def _costs(network: Network) -> Tensor:
    weights, space = network.weights, network._space
    if space is None:
        return weights * (1 if network.directed else 2)
    change = weights[..., : space.size] - weights.new_tensor(space.base)
    return change * weights.new_tensor(space.price)
