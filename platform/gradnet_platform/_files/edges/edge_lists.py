"""Edge lists: their header, their nodes, and what SNAP and KONECT comments say."""

import re
from collections import Counter
from dataclasses import replace
from itertools import count

import numpy as np

from gradnet_core._internal import Array
from gradnet_platform._files.edges.columns import plain_id
from gradnet_platform._files.edges.ends import END_MARKS, END_WORDS, end_columns, named_pair
from gradnet_platform._files.edges.records import Records
from gradnet_platform._files.edges.weights import WEIGHT_WORDS, read_weights, weight_column
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.formulas import unguard
from gradnet_platform._files.tables.headers import (
    Knows,
    text_above_numbers,
    with_header,
    without_units,
    words,
)
from gradnet_platform._files.tables.numbers import all_numbers
from gradnet_platform._files.tables.table import SAMPLE, Table, plain

_DIRECTIONS = ["directed", "undirected", "mutual", "->", "--", "<->"]
_KONECT = re.compile(r"\s*(sym|asym|bip)\b[ \t]*(\w*)")
_CYTOSCAPE_EDGE = re.compile(r"(.+) \(([^()]+)\) (.+)")
_SAVED_AS_FLOAT = re.compile(r"\d\.\d{3,}[eE]\+\d\d")  # by numpy.savetxt
_ROUNDED_ID = re.compile(r"\d[.,]\d{2,5}E\+[12]\d")  # by a spreadsheet


def knows_edge_header(table: Table, options: GraphOptions) -> Knows:
    """The test for a header that names both ends, by the options or in a usual way."""
    given = {plain(name) for name in (options.source, options.target) if name}
    seen = Counter(words(table.cells[:SAMPLE, :4].tolist()))

    def knows(row: list[str]) -> bool:
        for names in ({name for name in given if not name.isdigit()}, {"source", "target"}):
            if names and names <= set(row):
                return True
        pair = named_pair(row, END_WORDS)  # `start` and `end` may be nodes as well
        return pair is not None and all(seen[row[column]] < 2 for column in pair)

    return knows


def read_edge_list(table: Table, source: Source[GraphOptions]) -> Records:
    """The records of a table with a row for each edge."""
    options, whole = source.options, _without_counts(table)
    knows = knows_edge_header(whole, options)
    table = with_header(whole, knows, _guess_header, any_comment=True)
    # Under a comment such as `# u v cost`, the third column is the weight, as it is under none.
    commented = bool(table.header) and len(table.cells) == len(whole.cells) and not options.columns
    commented = commented and not knows(words(table.header or []))
    table = _with_cytoscape_ends(without_units(table))
    konect = _KONECT.match(whole.preamble[0]) if whole.preamble else None
    ends = end_columns(table, options, first_two=bool(konect and not table.header))
    bipartite = (
        bool(konect and konect[1] == "bip") if options.bipartite is None else options.bipartite
    )
    nodes, edges = _number_nodes(table, ends, bipartite)
    weight = weight_column(table, ends, options, third=bool(konect) or commented)
    weights = read_weights(table, weight)
    direction, arcs = _direction_column(table, ends)
    named_weight = weight if weight == table.find(["weight"]) else None
    data = table.attributes(skip={*ends, direction, named_weight})
    hint = konect[1] == "asym" if konect else _commented_direction(whole)
    return Records(nodes, edges, weights, arcs, edge_data=data, hint=hint)


def _with_cytoscape_ends(table: Table) -> Table:
    """Cytoscape's edge table has both ends in one cell: `a (binds) b`."""
    column = (
        table.find(["sharedname", "name"]) if "interaction" in words(table.header or []) else None
    )
    if column is None or named_pair(words(table.header or []), END_WORDS):
        return table
    found = [_CYTOSCAPE_EDGE.fullmatch(cell) for cell in table.cells[:, column].tolist()]
    if not any(found):
        return table
    rows = (
        (int(table.lines[i]), [*(edge.group(1, 3) if edge else ("", "")), *table.row(i)])
        for i, edge in enumerate(found)
    )
    cells = Table.of(table.source, rows).cells
    return replace(table, cells=cells, header=["source", "target", *(table.header or [])])


def _without_counts(table: Table) -> Table:
    """Without a first row that only counts the nodes and the edges below it."""
    first = [cell for cell in table.row(0) if cell]
    numbers = all(re.fullmatch("[0-9]{1,12}", cell) for cell in first)
    if len(table.cells) < 2 or not numbers or table.source.options.header is not None:
        return table
    if len(first) > 1 and not _are_counts(table, list(map(int, first))):
        return table
    table.source.note(f"The first row, {' '.join(first)}, was taken for counts and skipped.")
    table = table.below(1)
    return replace(table, cells=table.cells[:, : (~table.cells.blank).any(axis=0).sum()])


def _are_counts(table: Table, first: list[int]) -> bool:
    *nodes, edges = first
    if edges != len(table.cells) - 1 or len(nodes) > 2 or len(set(nodes)) > 1:
        return False
    if len(nodes) == 2 or len(first) != sum(map(bool, table.row(1))):
        return True
    if edges < 3 or nodes[0] != len(names := table.cells[1:, :2].distinct()[0]):
        return False
    if nodes[0] != edges and {str(nodes[0]), str(edges)} <= set(names):
        raise table.fault(
            "this row may be an edge, or count the nodes and edges. Set `header` to false if it "
            "is an edge, or to true if not.",
            0,
        )
    return True


def _guess_header(table: Table) -> bool:
    first = table.row(0)
    if not first[0]:
        return True  # above a data frame's index
    if table.width < 2 or len(table.cells) < 2:
        return False
    if all_numbers(first[:2]):  # a data frame's own 0, 1, 2 above names
        worded = not any(cell.isdigit() for cell in table.cells[1:SAMPLE, :2].tolist())
        serial = first == [str(i) for i in range(table.width)]
        return serial and worded and not all_numbers(table.sample(0, 1))
    weighted = set(words(first)) & set(WEIGHT_WORDS[:3]) or set(words(first[2:])) & set(
        WEIGHT_WORDS
    )
    if weighted and text_above_numbers(table):
        return True
    if not set(words(first[2:])) & set(WEIGHT_WORDS) and _recurs(table):
        return False
    if text_above_numbers(table) or set(words(first[2:])) & {*WEIGHT_WORDS, "type", "label"}:
        return True
    if marked := named_pair(words(first), END_MARKS):
        names = words(table.cells[1:SAMPLE][:, list(marked)].tolist())
        if stem := plain(first[marked[0]])[:-1]:
            return not any(name.startswith(stem) for name in names)
        lettered = plain(first[marked[0]]) == "a" or marked != (0, 1)  # as nodes often are
        if not lettered or (len(table.cells) > 4 and min(map(len, names)) > 1):
            return True
    coded = [
        all(re.search(r"\d", c) for c in table.sample(i, 1)) for i in range(min(table.width, 20))
    ]
    if any(coded) and len(table.cells) > 3 and not re.search(r"\d", first[coded.index(True)]):
        return True  # a word above dates, or above names such as bus12
    below = table.cells[1:SAMPLE, :3].tolist()
    wordy = all(len(cell) > 2 and not re.search(r"\d", cell) for cell in first[:2])
    close_knit = len(set(below)) < len(below) / (1 if table.delimiter != " " else 3)
    if wordy and close_knit and table.width > 2 and len(table.cells) > 4 and first[2].isalpha():
        return True  # three words that are new, above rows that repeat theirs
    if wordy and close_knit:
        raise table.fault(
            f"{first[0]!r} and {first[1]!r} appear nowhere else, so this row may be a header or "
            "an edge. Set `header` to true or false, or call the columns source and target.",
            0,
        )
    return False


def _recurs(table: Table) -> bool:
    """Whether a name in the first row stands in a later one too, as a header's would not."""
    first = table.row(0)[:4]
    names = [*first[:2], *(cell for cell in first[2:] if cell and not all_numbers([cell]))]
    for rows in (slice(1, SAMPLE), slice(SAMPLE, None)):
        for width, cells in ((2, names[:2]), (4, names[2:])):
            if cells and table.cells[rows, :width].one_of(cells).any():
                return True
    return False


def _number_nodes(table: Table, ends: tuple[int, int], bipartite: bool) -> tuple[list[str], Array]:
    """The names in order of first appearance, and the edges as positions among them."""
    for column, what in zip(ends, ("source", "target"), strict=True):
        table.require(column, what)
    if bipartite:
        table.source.note("Bipartite: each column has its own nodes, called left … and right ….")
        (left, sources), (right, targets) = (table.cells[:, end].distinct() for end in ends)
        nodes = [f"left {name}" for name in left] + [f"right {name}" for name in right]
        return nodes, np.stack([sources, targets + len(left)])
    names, edges = table.columns(ends).distinct()
    nodes = _as_meant([unguard(name) if name[0] == "'" else name for name in names], table)
    if nodes != names and len(distinct := dict(zip(dict.fromkeys(nodes), count()))) < len(nodes):
        nodes, edges = list(distinct), np.array([distinct[name] for name in nodes])[edges]
    return nodes, np.ascontiguousarray(edges.T, np.int64)


def _as_meant(names: list[str], table: Table) -> list[str]:
    """Numbered nodes, of which a tool rewrote some as 2.0 or 1e+05, in one spelling."""
    if not all_numbers(names[:SAMPLE]) or "".join(names).isdigit():
        return names
    if all(map(_SAVED_AS_FLOAT.fullmatch, names)) and not any("E" in name for name in names):
        return [plain_id(name) for name in names]
    if rounded := next(filter(_ROUNDED_ID.fullmatch, names), None):
        raise table.fault(
            f"the id {rounded} was rounded by a spreadsheet, so different nodes may have become "
            "one. Export it again, with the column formatted as text.",
            int(table.cells.equal(rounded).any(axis=1).argmax()),
        )
    ids = [plain_id(name) for name in names]
    if len(set(ids)) == len(ids) or not all(name.lstrip("-").isdigit() for name in ids):
        return names
    old, new = next((old, new) for old, new in zip(names, ids, strict=True) if old != new)
    table.source.note(f"The ids are spelt in two ways, and were made one: {old} is {new}.")
    return ids


def _direction_column(table: Table, ends: tuple[int, int]) -> tuple[int | None, Array | None]:
    """Gephi's column Type, or an arrow between the ends: whether each edge is directed."""
    between = ends[0] + 1 if ends[1] == ends[0] + 2 and not table.header else None
    if (column := table.find(["type"]) if between is None else between) is None:
        return None, None
    kinds = table.cells[:, column]
    if not kinds.among(_DIRECTIONS).all():
        return None, None
    table.source.note(f"The direction of each edge is in {table.title(column)}.")
    return column, kinds.among(["directed", "->"])


def _commented_direction(table: Table) -> bool | None:
    said = re.search(r"(?im)^\s*(un)?directed\b", "\n".join(table.preamble))
    return None if said is None else not said[1]
