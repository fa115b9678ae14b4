"""The failures that a design must withstand."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError
from gradnet_core._graph import Array, Graph
from gradnet_core._validation import Settings

_KEY = "scenarios.fail"
_NONE = np.zeros(0, np.int64)


class ScenarioKeys(Settings):
    """`fail` is "edges", "nodes", or cases: each a list of nodes and of (source, target) pairs."""

    section = "scenarios"

    fail: Any
    aggregate: Literal["worst", "mean"] = "worst"


class Case(NamedTuple):
    """What fails together, as positions in a space's graph."""

    name: str
    edges: Array
    nodes: Array

    def survivors(self, graph: Graph) -> tuple[Array, Array]:
        """The positions of the nodes and of the edges that are left."""
        nodes = np.ones(len(graph.nodes), bool)
        nodes[self.nodes] = False
        edges = nodes[graph.edges[0]] & nodes[graph.edges[1]]
        edges[self.edges] = False
        return np.flatnonzero(nodes), np.flatnonzero(edges)

    def remainder(self, graph: Graph) -> Graph:
        """The graph after this failure."""
        nodes, edges = self.survivors(graph)
        return replace(
            graph.select_edges(edges),
            nodes=[graph.nodes[i] for i in nodes.tolist()],
            edges=np.searchsorted(nodes, graph.edges[:, edges]),
            node_data={name: column[nodes] for name, column in graph.node_data.items()},
        )


def cases_of(fail: Any, space: DesignSpace, strict: bool = False) -> list[Case]:
    """The cases on this space. Unless `strict`, an edge that it lacks has failed already."""
    graph = space.graph
    if isinstance(fail, str):
        if fail == "edges":
            every = np.arange(len(graph.weights))
            return [Case(_edge_name(graph, e), every[e : e + 1], _NONE) for e in every.tolist()]
        if fail == "nodes":
            return [Case(str(node), _NONE, np.array([i])) for i, node in enumerate(graph.nodes)]
        raise InputError(
            f"needs 'edges', 'nodes' or cases, such as {{'storm': [('a', 'b'), 'c']}}, but got "
            f"{fail!r}. Only a problem file can name a file of cases.",
            _KEY,
        )
    if not isinstance(fail, Mapping | list | tuple) or not fail:
        raise InputError("there are no cases. Give 'edges', 'nodes', or at least one.", _KEY)
    named = fail.items() if isinstance(fail, Mapping) else enumerate(fail, 1)
    return list(_listed(named, graph, strict))


def _listed(named: Iterable[tuple[Hashable, Any]], graph: Graph, strict: bool) -> Iterator[Case]:
    nodes = {str(node): i for i, node in enumerate(graph.nodes)}
    edges = {(u, v): e for e, (u, v) in enumerate(graph.edges.T.tolist())}
    edges |= {} if graph.directed else {(v, u): e for (u, v), e in edges.items()}
    for name, items in named:
        if not isinstance(items, list):
            items = [items]
        lost_edges, lost_nodes = [], []
        for item in items:
            pair = isinstance(item, tuple | list) and len(item) == 2 and str(item) not in nodes
            ends = [str(end) for end in item] if pair else [str(item)]
            if unknown := [end for end in ends if end not in nodes]:
                raise InputError(
                    f"case {str(name)!r} names a node {unknown[0]!r} that the network does not "
                    "have. Correct the name.",
                    _KEY,
                )
            if not pair:
                lost_nodes.append(nodes[ends[0]])
            elif (edge := edges.get((nodes[ends[0]], nodes[ends[1]]))) is not None:
                lost_edges.append(edge)
            elif strict:
                raise InputError(
                    f"case {str(name)!r} names an edge from {ends[0]!r} to {ends[1]!r}, which is "
                    "neither in the base nor a candidate. Correct it, or take it out.",
                    _KEY,
                )
        yield Case(str(name), np.array(lost_edges, np.int64), np.array(lost_nodes, np.int64))


def _edge_name(graph: Graph, edge: int) -> str:
    source, target = (graph.nodes[end] for end in graph.edges[:, edge])
    return f"{source} {'→' if graph.directed else '–'} {target}"


def splitting(cases: list[Case], space: DesignSpace) -> list[Case]:
    """The cases that cut every admissible network into more pieces than it has without them."""
    whole = replace(space.graph, weights=np.ones(len(space.graph.weights)), edge_data={})
    pieces = whole.components().max()
    if len(cases) > len(whole.nodes) and all(len(c.edges) == 1 and not len(c.nodes) for c in cases):
        from scipy.sparse.csgraph import minimum_spanning_tree

        forest = minimum_spanning_tree(whole.to_scipy())  # every bridge is in it
        suspect = np.asarray((forest + forest.T)[whole.edges[0], whole.edges[1]]).ravel() > 0
        cases = [case for case in cases if suspect[case.edges[0]]]
    return [case for case in cases if case.remainder(whole).components().max(initial=0) > pieces]
