"""Any objective as a `Tangent`."""

from gradnet_core._convex import ConvexObjective, Tangent
from gradnet_core._function import FunctionObjective
from gradnet_core._network import Network
from gradnet_core._objective import Objective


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
