"""Graphs from NetworkX's generators, refused beforehand if they would be too large."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from math import pi, prod
from typing import Any

import numpy as np

from gradnet_core import Graph, InputError
from gradnet_core._internal import as_floats, as_graph, attribute, suggestion
from gradnet_platform._files.graphs import apply_options
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._problem.sources import Generator

MAX_WORK = 10_000_000  # edges made, or pairs tried


def _product(sizes: list[float]) -> float:
    return 2 * prod(sizes)


def _power(sizes: list[float]) -> float:
    return max(2.0, sizes[0] if len(sizes) > 1 else 3.0) ** min(sizes[-1], 64)


# A generator's work, from its whole-number arguments. Any other is taken to try every pair.
_WORK: dict[Callable[[list[float]], float], str] = {
    sum: "path_graph cycle_graph star_graph wheel_graph ladder_graph empty_graph "
    "circular_ladder_graph gnm_random_graph random_labeled_tree full_rary_tree",
    _product: "grid_2d_graph grid_graph triangular_lattice_graph hexagonal_lattice_graph "
    "barabasi_albert_graph watts_strogatz_graph newman_watts_strogatz_graph powerlaw_cluster_graph "
    "random_regular_graph connected_watts_strogatz_graph complete_bipartite_graph",
    _power: "hypercube_graph balanced_tree binomial_tree dorogovtsev_goltsev_mendes_graph "
    "mycielski_graph sudoku_graph kneser_graph",
}
_SHARE_OF_PAIRS: dict[str, Callable[[float], float]] = {
    "fast_gnp_random_graph": lambda p: p,
    "random_geometric_graph": lambda radius: pi * radius**2,
}


def generate(source: Generator) -> Graph:
    """The graph, with text for node names. A lattice's nodes get x, y and z."""
    import networkx as nx

    known = {
        name: f
        for name, f in vars(nx.generators).items()
        if inspect.isfunction(f) and name[0] != "_"
    }
    known["complete_bipartite_graph"] = nx.complete_bipartite_graph
    name = source.generator if source.generator in known else f"{source.generator}_graph"
    if name not in known:
        raise InputError(
            f"NetworkX has no generator {source.generator!r}. {suggestion(source.generator, known)}"
        )
    signature = inspect.signature(known[name])
    seed = {"seed": 0} if "seed" in signature.parameters else {}
    try:
        arguments = {**seed, **signature.bind(*source.args, **source.kwargs).arguments}
        _check_size(name, [value for key, value in arguments.items() if key != "seed"])
        call = inspect.BoundArguments(signature, arguments)
        made = known[name](*call.args, **call.kwargs)
        if not isinstance(made, nx.Graph):
            raise TypeError("it does not make one graph")
    except InputError:
        raise
    except Exception as error:  # NetworkX raises all kinds for bad arguments
        takes = ", ".join(
            key
            for key in signature.parameters
            if key not in ("create_using", "backend", "backend_kwargs")
        )
        raise InputError(
            f"{name} failed: {error}. Its arguments are ({takes}); give them as keys or in `args`."
        ) from None
    made.remove_edges_from(list(nx.selfloop_edges(made)))
    graph = _weighted(_with_text_names(as_graph(made)), source.weight)
    return apply_options(
        graph,
        GraphOptions(largest_component=source.largest_component, symmetrize=source.symmetrize),
    )


def _work(name: str, arguments: list[Any]) -> float:
    flat = [item for value in arguments for item in (value if isinstance(value, list) else [value])]
    sizes = [float(abs(size)) for size in flat if type(size) is int]
    if not sizes:
        return 0.0
    if name in _SHARE_OF_PAIRS and type(share := flat[1]) is float:
        return sizes[0] + sizes[0] ** 2 / 2 * _SHARE_OF_PAIRS[name](share)
    rule = next((rule for rule, names in _WORK.items() if name in names.split()), None)
    return rule(sizes) if rule else max(sum(sizes), prod(sizes[:2])) ** 2 / 2


def _check_size(name: str, arguments: list[Any]) -> None:
    if (work := _work(name, arguments)) > MAX_WORK:
        raise InputError(
            f"{name} with these arguments may make or try {work:.2g} edges, and the limit is "
            f"{MAX_WORK:,}. Choose a smaller graph, or give the edges in a file."
        )


def _with_text_names(graph: Graph) -> Graph:
    data = dict(graph.node_data)
    places = data.pop("pos", graph.nodes)
    if len(places) and all(
        isinstance(place, tuple | list) and len(place) in (2, 3) for place in places
    ):
        data.update(
            zip(
                "xyz",
                np.array(places if isinstance(places, list) else list(places), float).T,
                strict=False,
            )
        )
    names = [
        ",".join(map(str, node)) if isinstance(node, tuple) else str(node) for node in graph.nodes
    ]
    return replace(graph, nodes=names, node_data=data)


def _weighted(graph: Graph, weight: str | None) -> Graph:
    if weight is None or weight.lower() == "none":
        return replace(graph, weights=np.ones_like(graph.weights))
    columns = {"weight": graph.weights, **graph.edge_data}
    return replace(graph, weights=as_floats(attribute(columns, weight, "edge", "weight")))
