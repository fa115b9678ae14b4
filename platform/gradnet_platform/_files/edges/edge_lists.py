"""Edge lists: which columns hold the ends and the weight, and what SNAP and KONECT comments say."""

import re
from collections import Counter
from dataclasses import replace
from itertools import count

import numpy as np

from gradnet_core import InputError
from gradnet_core._frames import WEIGHT_NAMES
from gradnet_core._internal import Array, listing
from gradnet_platform._files.edges.records import Records, note_missing_weights
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import HoldsNodes, HoldsSeries, Source
from gradnet_platform._files.tables.formulas import unguard
from gradnet_platform._files.tables.headers import Knows, text_above_numbers, with_header, words
from gradnet_platform._files.tables.numbers import all_numbers, is_number
from gradnet_platform._files.tables.table import (
    AXIS_WORDS,
    ID_WORDS,
    SAMPLE,
    TIME_WORDS,
    Table,
    plain,
)

_END_WORDS = (
    ("source", "target"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("src", "tgt"),
    ("src", "trg"), ("source", "destination"), ("source", "dest"), ("source", "sink"),
    ("origin", "destination"), ("origin", "dest"), ("start", "end"), ("sender", "receiver"),
    ("sender", "recipient"), ("tail", "head"), ("pre", "post"), ("parent", "child"),
    ("ego", "alter"), ("von", "nach"), ("quelle", "ziel"), ("fbus", "tbus"),
)  # fmt: skip
# These are headers only where they are not names as well: node1, node2, node3...
_END_MARKS = (("1", "2"), ("0", "1"), ("a", "b"), ("u", "v"), ("i", "j"))
_WEIGHTS = (*WEIGHT_NAMES, "w", "wt", "edgeweight", "strength", "gewicht")
_NOT_WEIGHTS = re.compile(
    "cost|price|dist|length|^km$|^miles$|time|date|year|^ts?$|^cap$|^max|^min|upper|lower|limit"
    "|id$|^key$|index|type|label|layer|class|group|^unnamed"
)
_NOT_AN_END = re.compile(r"(lat|lon|lng|latitude|longitude|time|date)\d?$|^[xyz]\d$")
_DIRECTIONS = ["directed", "undirected", "mutual"]
_KONECT = re.compile(r"(sym|asym|bip)\b[ \t]*(\w*)")
_FRACTION = re.compile(r"[+-]?\d*[.,]0*[1-9]\d*([eE][+-]?\d+)?")
_UNIX_TIMES = (3e8, 4.2e9)  # 1980 to 2100


def knows_edge_header(table: Table, options: GraphOptions) -> Knows:
    """The test for a header that names both ends, by the options or in a usual way."""
    given = {plain(name) for name in (options.source, options.target) if name}
    seen = Counter(words(table.cells[:SAMPLE, :4].tolist()))

    def knows(row: list[str]) -> bool:
        for names in ({name for name in given if not name.isdigit()}, {"source", "target"}):
            if names and names <= set(row):
                return True
        pair = _pair(row, _END_WORDS)  # `start` and `end` may be nodes as well
        return pair is not None and all(seen[row[column]] < 2 for column in pair)

    return knows


def read_edge_list(table: Table, source: Source[GraphOptions]) -> Records:
    """The records of a table with a row for each edge."""
    table = _without_counts(table)
    table = with_header(table, knows_edge_header(table, source.options), _guess_header)
    ends = _end_columns(table, source.options)
    konect = _KONECT.match(table.comments[0]) if table.comments else None
    bipartite = source.options.bipartite
    if bipartite is None:
        bipartite = bool(konect and konect[1] == "bip")
    nodes, edges = _number_nodes(table, ends, bipartite)
    weight = _weight_column(table, ends, source.options, konect is not None)
    weights = _weights(table, weight)
    direction, arcs = _direction_column(table)
    named_weight = weight if weight == table.find(["weight"]) else None
    data = table.attributes(skip={*ends, direction, named_weight})
    hint = konect[1] == "asym" if konect else _commented_direction(table)
    return Records(nodes, edges, weights, arcs, edge_data=data, hint=hint)


def _pair(row: list[str], pairs: tuple[tuple[str, str], ...]) -> tuple[int, int] | None:
    """Two columns whose names differ only by one of these pairs, as from_bus and to_bus do."""
    for first, second in pairs:
        if first in row and second in row and not first.isdigit():
            return row.index(first), row.index(second)
        for i, word in enumerate(row[:50]):
            before = second + word.removeprefix(first) if word.startswith(first) else None
            after = word.removesuffix(first) + second if word.endswith(first) else None
            for other in (after, before) if len(first) > 1 else (after,):
                if other in row and not word.isdigit():
                    return i, row.index(other)
    return None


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
    if table.width < 2 or len(table.cells) < 2 or all_numbers(first[:2]):
        return False
    recurs = any(table.cells[1:, :2].equal(cell).any() for cell in first[:2])
    if recurs and not set(words(first[2:])) & set(_WEIGHTS):
        return False
    if text_above_numbers(table) or set(words(first[2:])) & {*_WEIGHTS, "type", "label"}:
        return True
    stem = plain(first[0])[:-1]
    if _pair(words(first[:2]), _END_MARKS) and (stem or words(first[:2]) != ["a", "b"]):
        return not stem or not any(plain(cell).startswith(stem) for cell in table.sample(0, 1))
    below = table.cells[1:SAMPLE, :2].tolist()
    wordy = all(len(cell) > 2 and not re.search(r"\d", cell) for cell in first[:2])
    if wordy and table.delimiter != " " and len(set(below)) < len(below):
        raise table.fault(
            f"{first[0]!r} and {first[1]!r} appear nowhere else, so this row may be a header or "
            "an edge. Set `header` to true or false, or call the columns source and target.",
            0,
        )
    return False


def _end_columns(table: Table, options: GraphOptions) -> tuple[int, int]:
    if table.width < 2:
        raise table.fault(
            "an edge needs two names, but there is one column. If the columns are separated in "
            "an unusual way, set `delimiter`.",
            0,
        )
    first = table.choose(options.source, "source") if options.source else None
    second = table.choose(options.target, "target") if options.target else None
    if first is None or second is None:
        usual = _usual_ends(table, options)
        first = next(c for c in usual if c != second) if first is None else first
        second = next(c for c in usual[::-1] if c != first) if second is None else second
    if first == second:
        raise table.source.fault("`source` and `target` must name two different columns.")
    table.source.note(f"An edge list, from {table.title(first)} to {table.title(second)}.")
    return first, second


def _usual_ends(table: Table, options: GraphOptions) -> tuple[int, int]:
    header = words(table.header or [])
    if "source" in header and "target" in header:
        return header.index("source"), header.index("target")
    header = ["" if _NOT_AN_END.search(word) else word for word in header]
    worded, marked = _pair(header, _END_WORDS), _pair(header, _END_MARKS)
    if worded and not (marked and max(marked) < min(worded)):
        return worded
    if marked and not worded and min(marked) > (header[marked[0]] != "a"):  # x1, x2; time, a, b
        marked = None
    start = int(table.width > 2 and (table.header or ["?"])[0] == "")
    ends = marked or (start, start + 1)
    if not (options.source or options.target or options.layout):
        _refuse_other_tables(table, ends, marked is not None)
        _refuse_ends_elsewhere(table)
    return ends


def _refuse_other_tables(table: Table, ends: tuple[int, int], named: bool) -> None:
    """A node table, a time series or a damaged matrix must not pass for an edge list."""
    sources, targets = (table.sample(column) for column in ends)
    fractions = [[c for c in side if _FRACTION.fullmatch(c)] for side in (sources, targets)]
    measured = any(fractions) and all_numbers(targets) and not _saved_as_floats(sources + targets)
    if table.header is None and set(sources) & set(targets) and table.width < 4:
        measured = measured and all(fractions) and len(set(sources) & set(targets)) < 2
    timed = table.find(TIME_WORDS) == ends[0] or (measured and table.find(TIME_WORDS) == 0)
    placed = table.find(AXIS_WORDS) in ends and table.find(_WEIGHTS) is None
    keyed = table.find(ID_WORDS) == ends[0] or placed
    if measured and not (timed or keyed):  # the names or times may be in a later column
        keyed = table.find(ID_WORDS) is not None
        timed = not keyed and table.find(["time"]) is not None
    wide = table.width > 4 and all_numbers(table.row(0)[1:]) and not (named or table.header)
    if not (measured or wide or timed or (keyed and not named)):
        return
    rows, columns = table.cells.shape
    kind, guess = InputError, "a matrix that is not square"
    if timed or (table.header and all(fractions) and not keyed and rows > columns + 1):
        kind, guess = HoldsSeries, "a time series"
    elif keyed or (
        measured and not fractions[0] and len(set(sources)) == len(sources) and not wide
    ):
        kind, guess = HoldsNodes, "a node table"
    message = (
        f"this table of {rows:,} rows and {columns:,} columns looks like {guess}, not a graph. "
        "If two columns hold the ends of edges, set `source` and `target` to them."
    )
    raise kind(table.fault(message, 0).message)


def _refuse_ends_elsewhere(table: Table) -> None:
    """In `a binds b` and in `time i j class class`, the ends are not the first two columns."""
    if table.header or table.width < 3:
        return
    first, second, third = (set(table.sample(column)) - {""} for column in range(3))
    between = first & third and not all_numbers(third)
    after = second & third and table.width > 4 and all_numbers(first)
    if (between or after) and not first & second:
        raise table.fault(
            "column 3 seems to hold nodes. Set `source` and `target` to the positions of the "
            "two ends, counted from 1.",
            0,
        )


def _saved_as_floats(names: list[str]) -> bool:
    """Whether these are whole numbers as `numpy.savetxt` writes them: 1.000e+00."""
    return all(
        re.fullmatch(r"\d\.\d{3,}[eE]\+\d\d", name) and float(name).is_integer() for name in names
    )


def _number_nodes(table: Table, ends: tuple[int, int], bipartite: bool) -> tuple[list[str], Array]:
    """The names in order of first appearance, and the edges as positions among them."""
    for column, what in zip(ends, ("source", "target"), strict=True):
        table.require(column, what)
    if bipartite:
        table.source.note("Bipartite: each column has its own nodes, called left … and right ….")
        (left, sources), (right, targets) = (table.cells[:, end].distinct() for end in ends)
        nodes = [f"left {name}" for name in left] + [f"right {name}" for name in right]
        return nodes, np.stack([sources, targets + len(left)])
    names, edges = table.cells[:, list(ends)].distinct()
    nodes = [unguard(name) for name in names]
    if _saved_as_floats(nodes):
        nodes = [str(int(float(name))) for name in nodes]
    if len(distinct := dict(zip(dict.fromkeys(nodes), count()))) < len(nodes):
        edges = np.array([distinct[name] for name in nodes])[edges]
    return list(distinct), np.ascontiguousarray(edges.T)


def _weight_column(
    table: Table, ends: tuple[int, int], options: GraphOptions, konect: bool
) -> int | None:
    if options.weight is not None:
        if options.weight.lower() == "none":
            return None
        if (chosen := table.choose(options.weight, "weight")) in ends:
            raise table.source.fault(f"`weight`: {table.title(chosen)} holds an end of the edges.")
        return chosen
    others = [column for column in range(table.width) if column not in ends]
    if table.header is None:
        return _unnamed_weight(table, others, konect)
    if (named := table.find(_WEIGHTS)) in others:
        return named
    numeric = [c for c in others if table.header[c] and _mostly_numbers(table.sample(c))]
    likely = [c for c in numeric if not _NOT_WEIGHTS.search(plain(table.header[c]))]
    if len(likely) == 1:
        return likely[0]
    if numeric:
        names = listing(table.header[column] for column in numeric)
        table.source.note(f"No column is clearly the weight. Set `weight` to use one of {names}.")
    return None


def _mostly_numbers(cells: list[str]) -> bool:
    """A typing error in a column of weights must be refused, not make the graph unweighted."""
    return 2 * sum(map(is_number, cells)) >= max(sum(map(bool, cells)), 1)


def _unnamed_weight(table: Table, others: list[int], konect: bool) -> int | None:
    if not others:
        return None
    ragged = table.cells[:, others[-1]].blank != table.cells[0, others[-1]].blank
    numeric = [column for column in others if _mostly_numbers(table.sample(column))]
    if table.delimiter == " " and ragged.any() and others != numeric[:1] and not konect:
        raise table.fault(
            "this row has another number of cells than the first. Put quotation marks round "
            "names with spaces; for lists of neighbours, set `format` to adjlist.",
            int(ragged.argmax()),
        )
    weight = numeric[0] if numeric else None
    if unused := [str(column + 1) for column in others if column != weight]:
        table.source.note(f"Not used: column {', '.join(unused)}. Name them with `columns`.")
    if weight is not None and not konect and _look_like_times(table.sample(weight)):
        raise table.fault(
            f"column {weight + 1} looks like Unix times, not weights. Set `weight` to none, "
            f"or to {weight + 1} if they are weights.",
            0,
        )
    return weight


def _look_like_times(cells: list[str]) -> bool:
    low, high = _UNIX_TIMES
    stamps = all(re.fullmatch("[0-9]{9,13}", cell) for cell in cells)
    in_range = stamps and all(low < int(c) < high or low < int(c) / 1000 < high for c in cells)
    return in_range and not all(cell.endswith("00000") for cell in cells)


def _weights(table: Table, column: int | None) -> Array:
    if column is None:
        table.source.note("Every record has weight 1.")
        return np.ones(len(table.cells))
    table.source.note(f"The weight is {table.title(column)}.")
    note_missing_weights(int(table.cells[:, column].blank.sum()), table.source)
    return table.numbers([column], blank=1.0)[:, 0]


def _direction_column(table: Table) -> tuple[int | None, Array | None]:
    """Gephi's column Type, which says of each edge whether it is directed."""
    if (column := table.find(["type"])) is None:
        return None, None
    kinds = table.cells[:, column]
    if not kinds.among(_DIRECTIONS).all():
        return None, None
    table.source.note(f"The direction of each edge is in {table.title(column)}.")
    return column, kinds.among(["directed"])


def _commented_direction(table: Table) -> bool | None:
    said = re.search(r"(?im)^(un)?directed\b", "\n".join(table.comments))
    return None if said is None else not said[1]
