"""Bounds for sums, failures and limits.

Tangents lie below convex functions. So for any multipliers ≥ 0, the objective's tangent plus the
multiplied tangents of the limits' excesses lies below the objective wherever the limits are met.
That Lagrangian is affine in the weights, and its least value over the space is a bound.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gradnet_core._composite.limits import Limit
from gradnet_core._composite.scenarios import Scenarios
from gradnet_core._composite.sums import Sum
from gradnet_core._design.budget import Budget
from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import ROUNDING, best_gain
from gradnet_core._objective import Objective
from gradnet_core._objectives.cost import Cost
from gradnet_core._spectral.norm_objective import NormObjective, within


def least_over(space: DesignSpace, affine: Tensor, weights: Tensor) -> float:
    """A number that this affine function of the weights stays above on the space, or −∞."""
    slopes = torch.autograd.grad(affine, weights, retain_graph=True)[0].double().cpu().numpy()
    slopes, here = slopes[: space.size], weights.detach().double().cpu().numpy()
    if not np.isfinite(slopes).all():
        return -math.inf
    change = space.change(here)
    at_base = float(affine.detach()) - float(slopes @ change)
    gain = best_gain(space, -slopes, near=change)
    rounding = max(1000 * torch.finfo(weights.dtype).eps, ROUNDING)
    sizes = abs(at_base) + abs(gain) + float(np.abs(slopes) @ np.abs(here[: space.size]))
    return at_base - gain - rounding * sizes


def affordable(space: DesignSpace, most: float) -> DesignSpace:
    """The networks of the space that cost no more than this. Without a budget, it is unbounded."""
    if most >= (space.total or math.inf) or most <= 0:
        return space
    space = copy.copy(space)
    space.budget = Budget(total=most, exact=False, norm=space.budget.norm if space.budget else 1)
    return space


def limited(limits: Sequence[Limit], kind: type) -> float:
    """The most that the limits allow an objective of this kind to be."""
    found = (
        lim.number / share
        for lim in limits
        if lim.sign > 0 and (share := _share(lim.objective, kind))
    )
    return min(found, default=math.inf)


def worth_searching(
    space: DesignSpace, objective: Objective, value: float, limits: Sequence[Limit]
) -> tuple[DesignSpace, float]:
    """A bounded part of the space, and a value that the objective exceeds on all the rest.

    A linear function has no least value on a space without a budget. But a network is of no use if
    it costs more, or has a larger entry, than this value or a limit allows.
    """
    ceiling, most = math.inf, {kind: limited(limits, kind) for kind in (Cost, NormObjective)}
    for kind in most:
        if share := _share(objective, kind):
            ceiling = 1.01 * value
            most[kind] = min(most[kind], ceiling / share)
    space = affordable(space, most[Cost])
    if math.isfinite(most[NormObjective]) and not space.budget:
        space = within(space, most[NormObjective] + 1 / len(space.graph.nodes))
    return space, ceiling


def _share(objective: Objective, kind: type) -> float:
    """An α such that a convex objective is at least α times one of this kind."""
    if isinstance(objective, Scenarios):  # each edge is whole in some case
        counts = objective.keys.fail == "edges" and objective.keys.aggregate == "worst"
        return _share(objective.objective, kind) if counts and len(objective.cases) > 1 else 0.0
    if not isinstance(objective, Sum):
        return float(isinstance(objective, kind))
    if any(part.maximize for part in objective._parts()):
        return 0.0  # the minimised objectives that have tangents are never negative
    return max(term.weight * _share(term.objective, kind) for term in objective.terms)
