"""The most that a linear function can gain over a design space: the heart of every bound."""

import numpy as np

from gradnet_core._design.rules.edge_limits import EdgeLimits
from gradnet_core._design.rules.node_limits import NodeLimits
from gradnet_core._design.rules.spending import Spending
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array

ROUNDING = 1e-11  # the share of a bound that is given up, so that rounding cannot make it false


def weight_signs(space: DesignSpace) -> tuple[int, ...]:
    """The signs that the weights of admissible networks take: (1,), (-1,) or (1, -1)."""
    if space.rules.weights != "any":
        return (1,) if space.rules.weights == "nonnegative" else (-1,)
    reached = np.r_[space.graph.weights, space.base + space.lower, space.base + space.upper]
    return tuple(sign for sign in (1, -1) if (sign * reached > 0).any())


def best_gain(space: DesignSpace, slopes: Array, near: Array | None = None) -> float:
    """A number that slopes·Δ cannot exceed for any admissible change Δ. It may be infinite.

    It is the maximum wherever the space is convex. `max_edges`, `whole`, an exact budget that is
    not linear, and p < 1 are relaxed, so the number stays valid. With node limits it takes a linear
    programme, which an admissible change `near` cuts short: the number then exceeds the maximum by
    about as much as the maximum exceeds slopes·near.
    """
    if space.rules.smooth_abs:
        return np.inf
    gain, nodes = _without_node_limits(space, slopes), NodeLimits(space)
    if not nodes.bind:
        return gain
    worth, charges = nodes.best(slopes, near)
    return min(gain, worth + _without_node_limits(space, slopes - charges))


def _without_node_limits(space: DesignSpace, slopes: Array) -> float:
    sign, room = EdgeLimits(space).best(slopes)
    return Spending(space).best(sign * slopes, room)
