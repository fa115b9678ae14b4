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
from gradnet_core._composite.sums import Sum
from gradnet_core._design.budget import Budget
from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import ROUNDING, best_gain
from gradnet_core._objective import Objective
from gradnet_core._objectives.cost import Cost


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


def limited_cost(limits: Sequence[Limit]) -> float:
    """The most that the limits allow a network to cost."""
    on_cost = (limit for limit in limits if isinstance(limit.objective, Cost) and limit.sign > 0)
    return min((limit.number for limit in on_cost), default=math.inf)


def cost_factor(objective: Objective) -> float:
    """An α such that a convex objective is at least α times the cost."""
    if not isinstance(objective, Sum):
        return float(isinstance(objective, Cost))
    if any(part.maximize for part in objective._parts()):
        return 0.0  # the minimised objectives that have tangents are never negative
    return sum(term.weight * cost_factor(term.objective) for term in objective.terms)
