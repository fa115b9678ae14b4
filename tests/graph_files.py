"""Graphs as plain values, for comparing what the readers return."""


def links(graph):
    """{"a-b": weight} with the ends sorted, or {"a>b": weight} if the graph is directed."""
    found = {}
    for ends, weight in zip(graph.edges.T.tolist(), graph.weights.tolist(), strict=True):
        names = [str(graph.nodes[end]) for end in ends]
        found[">".join(names) if graph.directed else "-".join(sorted(names))] = weight
    assert len(found) == len(graph.weights)
    return found
