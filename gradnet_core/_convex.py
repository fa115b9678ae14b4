"""What a convex objective offers, so that sums, limits and failures of it keep their bound."""

from typing import NamedTuple

from torch import Tensor

from gradnet_core._network import Network
from gradnet_core._objective import Objective


class Tangent(NamedTuple):
    """An objective near one network. Each tensor has the batch's shape and the objective's units.

    Attributes:
        value: The objective itself, without a gradient.
        smooth: A differentiable stand-in, which each stage brings closer to the objective.
        linear: An affine function of the weights, with its gradient, that no admissible network's
            objective beats. None where there is no such proof.
    """

    value: Tensor
    smooth: Tensor
    linear: Tensor | None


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
