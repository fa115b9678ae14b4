"""The coordinates in a TSPLIB file."""

import re

import numpy as np

from gradnet_core import Graph
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.table import Table


def read_tsplib(source: Source[FileOptions]) -> Graph:
    text = source.text
    if not (start := re.search(r"(?im)^[ \t]*NODE_COORD_SECTION.*", text)):
        raise source.fault(
            "this TSPLIB file has no NODE_COORD_SECTION, so no coordinates. Save its distances "
            "as a matrix in CSV."
        )
    body = re.split(r"(?im)^[ \t]*(?:EOF|\w+_SECTION)\b", text[start.end() :], maxsplit=1)[0]
    lines = (line.split() for line in body.split("\n"))
    table = Table.of(source, enumerate(lines, source.line_at(start.end())))
    if table.width not in (3, 4):
        raise table.fault("each row needs a node's number, then two or three coordinates.", 0)
    names, points = table.names(0), table.numbers(range(1, table.width))
    if (stated := _keyword(text, "DIMENSION")) and stated.lstrip("0") != str(len(names)):
        raise source.fault(
            f"DIMENSION is {stated}, but {len(names):,} nodes follow. Check that the file is whole."
        )
    metric, axes = _keyword(text, "EDGE_WEIGHT_TYPE"), ["x", "y", "z"]
    if metric in ("GEO", "GEOM"):
        axes = ["latitude", "longitude"]
        if metric == "GEO":
            source.note("The coordinates are degrees and minutes (DDD.MM), and became degrees.")
            points = np.trunc(points) + (points - np.trunc(points)) * 100 / 60
    elif metric:
        source.note(f"Distances are straight lines, without the rounding or scaling of {metric}.")
    return Graph(names, node_data=dict(zip(axes, points.T, strict=False)))


def _keyword(text: str, name: str) -> str | None:
    found = re.search(rf"(?im)^[ \t]*{name}[ \t:]+(\w+)", text)
    return found[1].upper() if found else None
