"""Design spaces on which an objective of the Laplacian has no answer."""

from dataclasses import replace

import numpy as np

from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import weight_signs
from gradnet_core._errors import InputError
from gradnet_core._network import Network
from gradnet_core._spectral.connected import require_connectable


def require_laplacian(space: DesignSpace, name: str) -> None:
    """Refuse a space without an undirected, connected network of some positive weights."""
    if space.graph.directed:
        raise InputError(
            f"{name} needs an undirected network. Set `directed: false`, and if a graph is not "
            "symmetric, add `symmetrize: mean` to its options.",
            "network.directed",
        )
    if 1 not in weight_signs(space):
        raise InputError(
            f"{name} needs positive weights, and these rules allow none. Set `weights: "
            "nonnegative`, or allow increases.",
            "network.weights",
        )
    require_connectable(space)
    _require_survivors(space)


def require_undirected(network: Network, name: str) -> None:
    """Refuse a directed network that reaches an objective without a design space."""
    if network.directed:
        raise InputError(
            f"{name} needs an undirected network, and this one is directed.", "network.directed"
        )


def require_limits(space: DesignSpace, name: str) -> None:
    """Refuse a space in which weights can grow for ever."""
    if space.budget is None and len(free := np.flatnonzero(np.isinf(space.upper))):
        raise InputError(
            f"nothing limits the weight of edge {space.graph.edge_name(free[0])}, so {name} is "
            "unbounded: weights would grow for ever. Give a budget, such as `budget: {per_node: "
            "1}`, or network.max_weight.",
            "budget",
        )


def _require_survivors(space: DesignSpace) -> None:
    """Refuse an exact budget that can only be spent by cutting the network apart."""
    budget, total = space.budget, space.total
    if budget is None or total is None or not budget.exact or space.upper.any():
        return
    weakest = space.graph.weights.copy()
    weakest[: space.size] += space.lower
    if (
        space.spent(weakest) <= total * (1 + 1e-9)
        and replace(space.graph, weights=weakest).components().any()
    ):
        raise InputError(
            f"spending exactly {total:g} removes every candidate, which leaves the network in "
            "pieces. Lower the budget, or set `exact: false`.",
            "budget",
        )
