"""Upper bounds on λ₂ over a design space.

Take any positions U of the nodes, in any dimension, centred and with ‖U‖ = 1. Every network has
λ₂ ≤ tr(UᵀLU) = Σ wₑ·‖Uᵤ − Uᵥ‖², which is linear in the weights. So the bounds hold whether or not
an eigensolver has converged; good eigenvectors only make them tight.
"""

import math

import numpy as np

from gradnet_core._design.rules.node_limits import NodeLimits
from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import best_gain
from gradnet_core._graph import Array
from gradnet_core._spectral.dual_repair import DIRECT, levelled

_SLOPE_ROUNDING = 16 * np.finfo(float).eps  # the error in a slope, beside 1/N
_FULL = 0.99  # of its cap, above which an edge is taken to have no use for more of the budget
_OVERSHOOT = 1.9  # as in successive over-relaxation, this carries a correction far along a chain
_WORK = 5e7  # coordinates visited in one repair
_FEWEST_SWEEPS = 24
_FEW_NODES = 128
_WORTH_SPREADING, _HOPELESS = 2e-3, 0.1  # shares of the spread that shortening has cost
_SPREADING_SWEEPS = 60
_LONG_EDGES = 0.01  # an edge's squared length, over a node's squared distance from the centre


def linear_bound(space: DesignSpace, slopes: Array, rounding: float, near: Array | None) -> float:
    """The most that slopes·w can be, with a relative allowance for rounding. It may be infinite."""
    base = space.graph.weights
    doubt = _SLOPE_ROUNDING / len(space.graph.nodes)  # a slope that rounds to zero is not zero
    kept, gain = float(slopes @ base), best_gain(space, slopes[: space.size] + doubt, near)
    return kept + gain + rounding * (abs(kept) + abs(gain)) + 2 * doubt * float(np.abs(base).sum())


def repaired_slopes(
    space: DesignSpace, weights: Array, positions: Array, others: Array | float = 0.0
) -> Array | None:
    """Slopes that usually give a much tighter bound under linear limits, or None.

    That bound is set by the one edge that is longest for its price. Near an optimum, this is an
    edge of tiny weight, whose length hardly affects λ₂ and so is slow to be corrected. Pulling such
    edges in to the common length costs next to nothing (it is a projection in the dual problem of
    Sun, Boyd, Xiao and Diaconis). `others` are the slopes of any terms that are added to λ₂.
    """
    change = weights[: space.size] - space.base
    edges, nodes = space.graph.edges, NodeLimits(space)
    spending = np.where((change > 0) & (change < _FULL * space.upper), change, 0.0)
    gains = _slopes(edges, positions)[: space.size] + others
    if nodes.bind:  # the nodes' prices add to the budget's
        lengths = nodes.break_even(gains, change)
    elif space.budget and space.budget.norm <= 1 and spending.any():
        lengths = spending @ gains / (spending @ space.price) * space.price
    else:
        return None
    lengths = (lengths - others).clip(min=0)
    full, candidates = change >= _FULL * space.upper, edges[:, : space.size]
    if space.size <= DIRECT and len(positions) <= _FEW_NODES:
        signs, anywhere = np.ones(positions.shape[1]), np.ones(space.size, bool)
        moved = levelled(candidates, positions, signs, lengths, (anywhere, full))
    else:
        moved = _shortened(candidates, positions, np.where(full, np.inf, lengths))
    moved = moved - moved.mean(0)
    spread = float(np.square(moved).sum())
    return _slopes(edges, moved) / spread if spread > 1e-6 else None


def _shortened(edges: Array, positions: Array, limits: Array) -> Array:
    from gradnet_core._spectral import kernels

    affordable = max(int(_WORK / len(limits) / positions.shape[1]), _FEWEST_SWEEPS)
    sweeps = min(20 + 8 * math.isqrt(len(positions)), affordable)
    edges = np.ascontiguousarray(edges)

    def settled(moved: Array) -> Array:
        kernels.shorten(edges, limits, moved, sweeps - sweeps // 4, _OVERSHOOT)
        kernels.shorten(edges, limits, moved, sweeps // 4, 1.0)
        return moved

    def spread(moved: Array) -> float:
        """What is left of it once the longest edge is within its limit."""
        lengths = np.empty(len(limits))
        kernels.squared_differences(edges, moved, np.ones(moved.shape[1]), lengths)
        return float(len(moved) * moved.var(0).sum() / max((lengths / limits).max(), 1.0))

    moved = settled(np.array(positions, order="C"))
    expander = limits.all() and _LONG_EDGES < limits.mean() * len(moved) < math.inf
    if not (expander and _WORTH_SPREADING < (lost := 1 - spread(moved)) < _HOPELESS):
        return moved
    # Pushing all the nodes apart between sweeps, ever more gently, is projected gradient ascent on
    # the dual problem. It converges in few sweeps only where edges are long.
    wider = moved.copy()
    for growth in np.linspace(lost / 4, 0, _SPREADING_SWEEPS):
        kernels.centre(wider)
        wider *= 1 + growth
        kernels.shorten(edges, limits, wider, 1, _OVERSHOOT)
    return wider if spread(settled(wider)) > 1 - lost else moved


def _slopes(edges: Array, positions: Array) -> Array:
    return np.asarray(sum(np.square(x[edges[0]] - x[edges[1]]) for x in positions.T.copy()))
