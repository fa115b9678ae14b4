"""A node and its neighbours on each line: adjacency lists, and Cytoscape's SIF."""

import re
from collections.abc import Iterable, Iterator

from gradnet_platform._files.edges.collector import Collector
from gradnet_platform._files.edges.records import Records
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.sniffing import split_line

Rows = Iterable[tuple[int, list[str]]]


def read_adjacency_list(source: Source[GraphOptions]) -> Records:
    """NetworkX puts spaces between the names, and Gephi semicolons or commas."""
    lines = [line.strip() for line in source.text[:20_000].split("\n") if "#" not in line[:1]]
    head = "\n".join(lines)
    commas = "," in head and not re.search(r"[^,\s][ \t]|\(", head)  # not in `0,1 0,2`
    return neighbour_records(_rows(source, ";" if ";" in head else "," if commas else " "), source)


def read_sif(source: Source[GraphOptions]) -> Records:
    """A line is a source, a relation and targets. Between tabs, names may have spaces."""
    rows = _rows(source, "\t" if "\t" in source.text.strip() else " ")
    return neighbour_records(rows, source, related=True)


def neighbour_records(rows: Rows, source: Source[GraphOptions], related: bool = False) -> Records:
    """The records of (line, cells) pairs. With `related`, the second cell is the relation."""
    found = Collector(source)
    found.edge_data.kinds["relation"] = "string"
    for line, cells in rows:
        names = [cell for cell in cells if cell]
        if related and len(names) == 2:
            raise source.fault("needs a source, a relation and a target, or one node.", line)
        values = {"relation": names.pop(1)} if related and len(names) > 1 else {}
        for name in names:
            if name not in found.ids:
                found.node(name, {}, line)
        for name in names[1:]:
            found.edge(names[0], name, values, False, line)
    records = found.records(None, directed=False)
    records.arcs = None
    return records


def _rows(source: Source[GraphOptions], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(source.text.split("\n"), 1):
        if not line.lstrip().startswith("#"):
            yield number, split_line(line, source.options.delimiter or delimiter)
