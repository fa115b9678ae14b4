"""Road networks and their tables of trips, in the TNTP format."""

import re
from dataclasses import replace

import numpy as np

from gradnet_core._internal import Array
from gradnet_platform._files.edges.records import Records, take_weights
from gradnet_platform._files.limits import MAX_NODES
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.numbers import parse
from gradnet_platform._files.tables.table import Table

_COLUMNS = (
    "init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power", "speed",
    "toll", "link_type",
)  # fmt: skip
_TRIP = re.compile(r"(\S+?)\s*:\s*([^\s;]+)\s*;?")


def read_tntp(source: Source[GraphOptions]) -> Records:
    """The one-way links of a network, or the trips from each origin."""
    stated: dict[str, str] = {}
    rows: list[tuple[int, list[str]]] = []
    comment, origin = "", None
    for number, line in enumerate(map(str.strip, source.text.split("\n")), 1):
        if fact := re.match(r"<([^>]*)>(.*)", line):
            stated[fact[1].upper()] = fact[2].strip()
        elif line.startswith(("~", "#")):
            comment = comment if rows else line[1:]
        elif line.lower().startswith("origin"):
            origin = line[len("origin") :].strip()
        elif origin is not None:
            if _TRIP.sub("", line).strip():
                raise source.fault("needs trips as `destination : number;`.", number)
            trips = (trip for trip in _TRIP.findall(line) if parse(trip[1], ".") != 0)
            rows += [(number, [origin, *trip]) for trip in trips]
        elif cells := line.partition("~")[0].replace(";", " ").replace(":", " ").split():
            if not rows and cells[0][0].isalpha():
                comment = line
            else:
                rows.append((number, cells))
    table = Table.of(source, rows)
    if table.width < 2:
        raise table.fault("a link needs the numbers of its two nodes.", 0)
    table.require(table.width - 1, "last number")
    header = ["origin", "destination", "weight"] if origin else _header(comment, table.width)
    links = _count(stated, "LINKS")
    if links is not None and links != len(rows) and not origin:
        raise source.fault(
            f"<NUMBER OF LINKS> is {links:,}, but {len(rows):,} follow. Check that it is whole."
        )
    table = replace(table, header=header)
    nodes, edges = _nodes(table, _count(stated, "ZONES" if origin else "NODES"))
    data = table.attributes(skip=(0, 1))
    return Records(nodes, edges, take_weights(data, len(rows), source), True, edge_data=data)


def _count(stated: dict[str, str], what: str) -> int | None:
    found = re.match("[0-9]{1,18}", stated.get(f"NUMBER OF {what}", ""))
    return int(found[0]) if found else None


def _header(comment: str, width: int) -> list[str]:
    """The file's own names, in one spelling: `Free Flow Time (min)` is free_flow_time."""
    bare = re.sub(r"\([^)]*\)|[;:]", "", comment.lower())
    for names in (bare.split("\t"), bare.split()):
        names = ["_".join(name.split()) for name in names if name.strip()]
        if len(set(names)) == len(names) == width:
            return names
    return [*_COLUMNS, *(f"column {i + 1}" for i in range(len(_COLUMNS), width))][:width]


def _nodes(table: Table, count: int | None) -> tuple[list[str], Array]:
    """The nodes 1 to `count`, or those of the links where the numbers have gaps."""
    ends = table.numbers([0, 1])
    if (bad := (ends % 1 != 0) | (ends < 0) | (ends > 2**53)).any():
        raise table.fault("nodes need whole numbers.", int(bad.any(axis=1).argmax()))
    ids = np.unique(ends).astype(np.int64)
    if count and len(ids) < count and 1 <= ids[0] <= ids[-1] <= count:
        table.source.check_size(count, min(MAX_NODES, len(table.source.text)), "nodes")
        table.source.note(f"{count - len(ids):,} of the {count:,} nodes have no link.")
        ids = np.arange(1, count + 1)
    return [str(node) for node in ids.tolist()], np.searchsorted(ids, ends.T)
