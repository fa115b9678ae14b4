"""Bringing a fit within the rules that tie its unknowns together: a budget, and fixed totals."""

from collections.abc import Mapping

import numpy as np

from gradnet_core._design.pruning import keeping, largest_changes
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array
from gradnet_core._reconstruction.fit import Fit
from gradnet_core._reconstruction.selection import part, solver

_PASSES = 8


def within_rules(fit: Fit, space: DesignSpace, totals: Mapping[str, float]) -> Array:
    """The unknowns nearest to the fit, in the record's own measure, that meet these rules."""
    unknowns, last, point = fit.unknowns, fit.last, fit.point.copy()
    count, n = unknowns.edges, unknowns.template.num_nodes
    total = space.total or np.inf
    budget = space.budget
    spends = bool(budget and (budget.exact or space.spent(point) > total))
    groups = [
        (slice(count + n * place, count + n * (place + 1)), totals[name])
        for place, name in enumerate(unknowns.names)
        if name in totals
    ]
    free = fit.free.copy()
    for _ in range(_PASSES * bool(spends or groups)):
        rows, misses = np.zeros((len(groups) + 1, len(point))), np.zeros(len(groups) + 1)
        for row, (group, wanted) in enumerate(groups):
            rows[row, group], misses[row] = 1, wanted - point[group].sum()
        if budget and spends and (spent := space.spent(point)) and np.isfinite(budget.norm):
            costs = space.price * space.change(point)
            shares = np.abs(np.where(costs, costs / spent, 1)) ** (budget.norm - 1)
            rows[-1, : space.size], misses[-1] = (
                space.price * np.sign(costs) * shares,
                total - spent,
            )
        normal = part(last.after.normal, np.flatnonzero(free[last.chosen]))
        ways = solver(normal)(rows[:, free].T)
        point[free] += ways @ np.linalg.lstsq(rows[:, free] @ ways, misses)[0]
        free &= (unknowns.lower <= point) & (point <= unknowns.upper)
        point = point.clip(unknowns.lower, unknowns.upper)
    keep = largest_changes(space, point[:count], space.rules.max_edges)
    point[:count] = keeping(space, point[:count], keep)
    return point
