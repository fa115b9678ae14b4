"""Any objective as a `Tangent`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from gradnet_core._convex import ConvexObjective, Tangent
from gradnet_core._design.space import DesignSpace
from gradnet_core._function import FunctionObjective
from gradnet_core._graph import Array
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


def refit_of_sum(
    factors: Sequence[float], tangents: Sequence[Tangent], weights: Tensor
) -> Callable[[DesignSpace, Array], Tensor] | None:
    """`Tangent.refit` for this weighted sum: that of its first term which has one."""
    terms: list[tuple[float, Any]] = list(zip(factors, tangents, strict=True))
    place = next((k for k, (factor, own) in enumerate(terms) if factor and own.refit), None)
    if place is None:
        return None
    factor, own = terms.pop(place)

    def refit(space: DesignSpace, others: Array) -> Tensor:
        rest: Tensor = sum((share * term.linear for share, term in terms), 0 * weights.sum())
        slopes = torch.autograd.grad(rest, weights, retain_graph=True)[0][: space.size]
        fitted: Tensor = own.refit(space, (others + slopes.double().cpu().numpy()) / factor)
        return rest + factor * fitted

    return refit


def sign_of(objective: Objective) -> int:
    """What turns the objective into a loss."""
    return -1 if objective.maximize else 1
