"""Any objective as a `Tangent`, and the soft maximum that makes several into one."""

import torch
from torch import Tensor

from gradnet_core._convex import ConvexObjective, Tangent
from gradnet_core._function import FunctionObjective
from gradnet_core._network import Network
from gradnet_core._objective import Objective

SOFT_STAGES = 10


def tangent_of(objective: Objective, network: Network, stage: int) -> Tangent:
    """The objective near this network or batch. One that is not convex stands for itself."""
    if isinstance(objective, ConvexObjective):
        return objective.tangent(network, min(stage, objective.stages - 1))
    if isinstance(objective, FunctionObjective):
        value = objective.evaluate(network, 0).value
    else:
        value = objective(network)
    return Tangent(value.detach(), value, None)


def sign_of(objective: Objective) -> int:
    """What turns the objective into a loss."""
    return -1 if objective.maximize else 1


def softness(stage: int) -> float:
    """How much of a kink this stage rounds off, relative to the values at the kink."""
    return 4.0 ** -(min(stage, SOFT_STAGES - 1) + 1)


def soft_maximum(values: Tensor, stage: int) -> tuple[Tensor, Tensor]:
    """A smooth maximum over the last dimension, and each value's share in it. They sum to 1."""
    size = torch.linalg.vector_norm(values, dim=-1, keepdim=True) / values.shape[-1] ** 0.5
    temperature = softness(stage) * size.clamp(min=torch.finfo(values.dtype).tiny ** 0.25)
    scaled = values / temperature
    return temperature.squeeze(-1) * scaled.logsumexp(-1), scaled.detach().softmax(-1)
