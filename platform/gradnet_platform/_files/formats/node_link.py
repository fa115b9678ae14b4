"""JSON with a list of nodes and a list of links, as NetworkX, D3 and Cytoscape write it."""

import json
from typing import Any

from gradnet_platform._files.edges.collector import Collector
from gradnet_platform._files.edges.records import Records
from gradnet_platform._files.formats.unread import past_comments
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source

_OWN_KEYS = {
    "nodes", "links", "edges", "elements", "graph", "directed", "id", "key", "name", "label",
    "source", "target", "from", "to",
}  # fmt: skip
_NESTS = ("data", "attributes", "metadata")  # where some programs keep an item's values

Item = dict[str, str]


def read_node_link(source: Source[GraphOptions]) -> Records:
    with source.parsing("JSON"):
        graph = _graph(_parsed(source), source)
        nodes = [_item(node) for node in _listed(graph.get("nodes", []))]
        links = [_item(link) for link in graph.get("links", graph.get("edges", []))]
    ends = [(_take(link, "source", "from"), _take(link, "target", "to")) for link in links]
    ids = [_take(node, "id", "key") for node in nodes]
    mentioned = dict.fromkeys(end for pair in ends for end in pair if end is not None)
    if not nodes:
        ids, nodes = [*mentioned], [{} for _ in mentioned]
    elif by_place := _by_place(ids, nodes, [*mentioned]):
        ends = [(by_place.get(start, start), by_place.get(end, end)) for start, end in ends]
        ids = [*by_place.values()]
    elif not any(ids):
        ids = [_take(node, "name", "label") for node in nodes]
    found = Collector(source)
    for identity, node in zip(ids, nodes, strict=True):
        found.node(identity, node, 0)
    for (start, end), link in zip(ends, links, strict=True):
        found.edge(start, end, link, False, 0)
    records = found.records(found.label_for_serial_ids() if "elements" in graph else None, False)
    stated = graph.get("directed")
    records.arcs = None if stated is None else str(stated).lower() in ("true", "1")
    return records


def _parsed(source: Source[GraphOptions]) -> Any:
    """Numbers stay as they are written, since they may be names."""

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {(low if (low := k.strip().lower()) in _OWN_KEYS else k): v for k, v in pairs}

    text = past_comments(source.text)
    try:
        return json.loads(
            text, parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=mapping
        )
    except json.JSONDecodeError as error:
        line = source.line_at(len(source.text) - len(text) + error.pos)
        raise source.fault(f"the JSON is damaged ({error.msg}). Export it again.", line) from None


def _graph(document: Any, source: Source[GraphOptions]) -> dict[str, Any]:
    """The mapping that holds the two lists."""
    outer = document if isinstance(document, dict) else {"edges": document}
    if isinstance(elements := outer.get("elements"), list):
        linked = ["source" in _item(element) for element in elements]
        elements = {
            key: [
                element
                for element, is_link in zip(elements, linked, strict=True)
                if is_link == wanted
            ]
            for key, wanted in (("nodes", False), ("edges", True))
        }
    kind = outer["options"].get("type") if isinstance(outer.get("options"), dict) else None
    stated = {"directed": kind == "directed"} if kind in ("directed", "undirected") else {}
    for inner in (part for part in (outer, elements, outer.get("graph")) if isinstance(part, dict)):
        links = inner.get("links", inner.get("edges"))
        if isinstance(links, list) and all(isinstance(link, dict) for link in links):
            if "links" in inner and "edges" in inner and inner["links"] != inner["edges"]:
                raise source.fault("this JSON has both `links` and `edges`. Keep one.")
            if not links or _item(links[0]).keys() & {"source", "from"}:
                return {**stated, **outer, **inner}
    raise source.fault(
        "this JSON is not a node-link graph, with `nodes`, and `links` or `edges` that have a "
        "source and a target. Give such a file, CSV or GraphML."
    )


def _listed(nodes: Any) -> list[Any]:
    if isinstance(nodes, dict):
        return [{**node, "id": identity} for identity, node in nodes.items()]
    return [node if isinstance(node, dict) else {"id": node} for node in nodes]


def _item(given: dict[str, Any]) -> Item:
    """A node's or a link's plain values, as text."""
    nested = (given[nest] for nest in _NESTS if isinstance(given.get(nest), dict))
    values = {key: value for part in (*nested, given) for key, value in part.items()}
    for key in ("source", "target"):
        if isinstance(end := values.get(key), dict):  # D3 puts the node itself in a link
            values[key] = end.get("id", end.get("name"))
    return {k: _text(v) for k, v in values.items() if v is not None and not isinstance(v, dict)}


def _text(value: Any) -> str:
    if isinstance(value, list):  # NetworkX's tuples
        return f"({', '.join(map(_text, value))})"
    return str(int(value)) if isinstance(value, bool) else str(value)


def _take(item: Item, *keys: str) -> str | None:
    return next((item.pop(key) for key in keys if key in item), None)


def _by_place(ids: list[str | None], nodes: list[Item], ends: list[str]) -> dict[Any, str] | None:
    """The name at each place, where links count the nodes from 0, as in older files for D3."""
    places = [str(place) for place in range(len(nodes))]
    if not set(ends) <= set(places) or any(identity and identity.isdigit() for identity in ids):
        return None
    names = [i or node.get("name") or node.get("label") for i, node in zip(ids, nodes, strict=True)]
    usable = None not in names and len(set(names)) == len(names)
    return dict(zip(places, map(str, names if usable else places), strict=True))
