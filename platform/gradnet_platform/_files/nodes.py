"""Node tables: a name for each node, and its attributes."""

import re
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

from gradnet_core import Graph
from gradnet_platform._files.formats.detection import TABLE_FORMATS, detect_format, read_table
from gradnet_platform._files.formats.readers import read_records
from gradnet_platform._files.formats.tsplib import read_tsplib
from gradnet_platform._files.options import FileOptions, GraphOptions, TableOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.degrees import with_coordinates, with_degrees
from gradnet_platform._files.tables.headers import (
    text_above_numbers,
    with_header,
    without_title,
    without_units,
)
from gradnet_platform._files.tables.numbers import all_numbers
from gradnet_platform._files.tables.table import AXIS_WORDS, ID_WORDS, Table, plain
from gradnet_platform._files.tables.where import rows_where, table_where

_SHEETS = ("nodes", "node", "vertices", "sites", "buses")
_DEGREES = re.compile("(?i)deg|°")
_UNNAMED = {0: [], 1: ["value"], 2: ["x", "y"], 3: ["x", "y", "z"]}


def read_nodes(path: str | Path, **options: Any) -> Graph:
    """The nodes in a table, a TSPLIB file or a graph file, as a graph without edges.

    The other columns are in `node_data`. The options, such as `id="station"`, are those of a node
    table in a problem file. Bad input raises `InputError`.
    """
    return read_nodes_with_notes(path, TableOptions(**options))[0]


def read_nodes_with_notes(path: str | Path, options: TableOptions) -> tuple[Graph, list[str]]:
    """The nodes, and sentences on what was decided."""
    source = Source(Path(path), options)
    with source.within_memory():
        form = detect_format(source)
        if form == "tsplib":
            nodes = read_tsplib(source)
        elif form in TABLE_FORMATS:
            nodes = _from_table(read_table(source, form, _SHEETS, names_alone=True))
        else:
            nodes = _from_graph_file(source)
        return replace(nodes, node_data=with_coordinates(nodes.node_data, source)), source.notes


def _from_graph_file(source: Source[TableOptions]) -> Graph:
    shared = {name: getattr(source.options, name) for name in FileOptions.model_fields}
    options = GraphOptions(**shared, weight="none")
    records = read_records(Source(source.path, options, source.notes, weighted=False))
    if not len(records.nodes):
        raise source.fault("the graph has no nodes. Check that it was saved in full.")
    if (keep := rows_where(records.node_data, len(records.nodes), source)).all():
        return Graph(records.nodes, node_data=records.node_data)
    data = {name: column[keep] for name, column in records.node_data.items()}
    return Graph(list(compress(records.nodes, keep)), node_data=data)


def _from_table(table: Table) -> Graph:
    wanted = table.source.options.id

    def knows(row: list[str]) -> bool:
        given = wanted is not None and not wanted.isdigit() and plain(wanted) in row
        named = any(word in ID_WORDS for word in row[:3]) and not any(
            word[:1].isdigit() for word in row
        )
        return given or named or len(set(row) & set(AXIS_WORDS)) > 1

    table = without_units(with_header(without_title(table, knows), knows, _guess_header))
    header = table.header or _assumed_header(table)
    table, _ = table_where(replace(table, header=header))
    column = table.choose(wanted, "id") if wanted else _id_column(table)
    if column is None:
        table.source.note("No column names the nodes, so the rows are called 0, 1, 2, ….")
        names = [str(row) for row in range(len(table.cells))]
    else:
        table.source.note(f"The nodes' names are in {table.title(column)}.")
        names = table.names(column)
    data = table.attributes(skip=[column])
    # "Latitude (deg)" and "x [m]" are coordinates too.
    found = {axis: table.find([axis]) for axis in AXIS_WORDS}
    axes = {header[column]: axis for axis, column in found.items() if column is not None}
    data = {axes.get(name, name): values for name, values in data.items()}
    in_degrees = sum(axis in "xy" and bool(_DEGREES.search(name)) for name, axis in axes.items())
    if in_degrees == 2 and not table.source.options.coordinates:
        table.source.note("By their unit, x and y are longitude and latitude.")
        data = with_degrees(data)
    return Graph(names, node_data=data)


def _guess_header(table: Table) -> bool:
    return len(table.cells) > 1 and (not table.row(0)[0] or text_above_numbers(table))


def _holds_names(table: Table, column: int) -> bool:
    """Whether a column holds text or distinct whole numbers, rather than measurements."""
    cells = table.sample(column)
    if not all_numbers(cells):
        return True
    return all(re.fullmatch("[0-9]+", cell) for cell in cells) and len(set(cells)) == len(cells)


def _id_column(table: Table) -> int | None:
    if (named := table.find(ID_WORDS[:3])) is not None:
        return named
    header = table.header or []
    others = [i for i, name in enumerate(header) if plain(name) not in AXIS_WORDS]
    if others[:1] == [0] and _holds_names(table, 0) and (header[0] or not table.find(ID_WORDS)):
        return 0
    textual = (column for column in others if not all_numbers(table.sample(column)))
    return table.find(ID_WORDS) or next(textual, None)


def _assumed_header(table: Table) -> list[str]:
    """Without a header, a row is a name and then one value or the coordinates."""
    if table.source.options.id:
        named = table.choose(table.source.options.id, "id")
    else:
        named = 0 if _holds_names(table, 0) else -1
    values = [column for column in range(table.width) if column != named]
    header = _UNNAMED.get(len(values))
    numeric = all(all_numbers(table.sample(column)) for column in values)
    if header is None or not numeric or (named == 0 and _may_be_coordinates(table)):
        raise table.fault(
            "the table has no header, and its columns are not clear. Add a header such as "
            "id,x,y, or name them with `columns`.",
            0,
        )
    header = [*header[:named], "id", *header[named:]] if named >= 0 else header
    table.source.note(f"There is no header: the columns were taken for {', '.join(header)}.")
    return header


def _may_be_coordinates(table: Table) -> bool:
    """Whether whole numbers in the first column could be x as well as names."""
    if table.width not in (2, 3) or table.source.options.id:
        return False
    if not all(cell.lstrip("-").isdigit() for c in range(table.width) for cell in table.sample(c)):
        return False
    names, n = set(table.cells[:, 0].tolist()), len(table.cells)
    return names not in ({str(i + base) for i in range(n)} for base in (0, 1))
