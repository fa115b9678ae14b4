"""Refusing candidates that cannot connect the network."""

from dataclasses import replace

import numpy as np

from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError, listing

_NAMED = 4


def require_connectable(space: DesignSpace) -> None:
    """Raise an `InputError` that names the components, unless the space can join all its nodes."""
    graph = space.graph
    labels = replace(graph, weights=np.ones(len(graph.weights))).components()
    sizes = np.bincount(labels)
    if len(sizes) > 1:
        parts = [
            f"{sizes[label]} node{'s' if sizes[label] > 1 else ''} "
            f"({listing((graph.nodes[i] for i in np.flatnonzero(labels == label).tolist()), 3)})"
            for label in np.argsort(-sizes, kind="stable")[:_NAMED].tolist()
        ]
        more = f"; and {len(sizes) - _NAMED} more" if len(sizes) > _NAMED else ""
        raise InputError(
            f"no weights can connect the network. Its edges leave {len(sizes)} components: "
            f"{'; '.join(parts)}{more}. Add candidates between them, or keep the largest, with "
            "`largest_component: true` in the graph's options.",
            "network.candidates",
        )
    if space.rules.max_edges:
        needed = int(graph.components().max())
        if space.rules.max_edges < needed:
            raise InputError(
                f"joining the network's {needed + 1} components takes at least {needed} new edges, "
                f"but only {space.rules.max_edges} may change. Raise it to {needed} or more.",
                "network.max_edges",
            )
