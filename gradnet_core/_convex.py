"""What a convex objective offers, so that sums, limits and failures of it keep their bound."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Objective

SOFT_STAGES = 10


class Tangent(NamedTuple):
    """An objective near one network. Each tensor has the batch's shape and the objective's units.

    Attributes:
        value: The objective itself, without a gradient.
        smooth: A differentiable stand-in, which each stage brings closer to the objective.
        linear: An affine function of the weights, with its gradient, that no admissible network's
            objective beats. None where there is no such proof.
        refit: Gives another such function, at some cost, which usually proves more on a space
            once these slopes, one for each candidate, are added to its own.
    """

    value: Tensor
    smooth: Tensor
    linear: Tensor | None
    refit: Callable[[DesignSpace, Array], Tensor] | None = None


class ConvexObjective(Objective):
    """An objective that is convex in the weights, or concave if it is maximised.

    Its `value` takes a batch.
    """

    def __call__(self, network: Network) -> Tensor:
        return self.value(network)

    def tangent(self, network: Network, stage: int) -> Tangent:
        """Like `evaluate`, but with no work spent on a bound of this objective alone."""
        raise NotImplementedError

    def without_each_edge(self, network: Network, stage: int, edges: Tensor) -> Tangent | None:
        """`tangent` for the loss of each of these edges, if that is cheaper than one by one."""
        return None


def softness(stage: int) -> float:
    """How much of a kink this stage rounds off, relative to the values at the kink."""
    return 4.0 ** -(min(stage, SOFT_STAGES - 1) + 1)


def soft_maximum(values: Tensor, stage: int) -> tuple[Tensor, Tensor]:
    """A smooth maximum over the last dimension, and each value's share in it. They sum to 1."""
    size = torch.linalg.vector_norm(values, dim=-1, keepdim=True) / values.shape[-1] ** 0.5
    temperature = softness(stage) * size.clamp(min=torch.finfo(values.dtype).tiny ** 0.25)
    scaled = values / temperature
    return temperature.squeeze(-1) * scaled.logsumexp(-1), scaled.detach().softmax(-1)
