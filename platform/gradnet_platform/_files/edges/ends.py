"""Which two columns of an edge list hold the ends: the two that draw on the same set of names.

Each pair of columns is weighed by the names that it shares. Custom counts too: a header such as
from and to, or else standing first. Custom is overruled only where its pair cannot well be the
ends and another plainly is. Anything in between is refused.
"""

from gradnet_core._internal import WEIGHT_NAMES
from gradnet_platform._files.edges import columns
from gradnet_platform._files.edges.evidence import Ends, Evidence, Pair
from gradnet_platform._files.edges.other_tables import refuse_other_tables
from gradnet_platform._files.edges.weights import WEIGHT_WORDS
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.tables.headers import words
from gradnet_platform._files.tables.table import Table, name_words

END_WORDS = (
    ("source", "target"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("src", "tgt"),
    ("src", "trg"), ("source", "destination"), ("source", "dest"), ("source", "sink"),
    ("origin", "destination"), ("origin", "dest"), ("start", "end"), ("sender", "receiver"),
    ("sender", "recipient"), ("tail", "head"), ("pre", "post"), ("parent", "child"),
    ("ego", "alter"), ("von", "nach"), ("quelle", "ziel"), ("fbus", "tbus"),
)  # fmt: skip
# These are headers only where they are not names as well: node1, node2, node3...
END_MARKS = (("1", "2"), ("0", "1"), ("a", "b"), ("u", "v"), ("i", "j"))
_QUANTITIES = {
    "time", "timestamp", "date", "year", "lat", "lon", "lng", "latitude", "longitude", "weight",
    "cost", "length", "distance", "capacity",
}  # fmt: skip
_MOST_COLUMNS = 40
_WORDED, _MARKED = 8.0, 3.0  # factors on the strength of a pair that the header names
_UNSHARED = 0.25  # the strength granted to custom's pair, as in a bipartite list
_CLEAR = 2.0  # the lead that settles a doubt


def named_pair(row: list[str], pairs: tuple[tuple[str, str], ...]) -> Ends | None:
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


def end_columns(table: Table, options: GraphOptions, first_two: bool = False) -> Ends:
    """The columns of the source and the target. `first_two` says that the format fixes them."""
    if table.width < 2:
        raise table.fault(
            "an edge needs two names, but there is one column. If the columns are separated in "
            "an unusual way, set `delimiter`.",
            0,
        )
    first = table.choose(options.source, "source") if options.source else None
    second = table.choose(options.target, "target") if options.target else None
    if first is None or second is None:
        given = second if first is None else first
        found = (0, 1) if first_two else _find(table, given, bool(options.layout))
        first = next(c for c in found if c != second) if first is None else first
        second = next(c for c in found[::-1] if c != first) if second is None else second
    if first == second:
        raise table.source.fault("`source` and `target` must name two different columns.")
    table.source.note(f"An edge list, from {table.title(first)} to {table.title(second)}.")
    return first, second


def _find(table: Table, given: int | None, is_list: bool) -> Ends:
    header = words(table.header or [])
    if "source" in header and "target" in header:
        return header.index("source"), header.index("target")
    start = int(table.width > 2 and header[:1] == [""])
    front = start, start + 1
    weight = next((header.index(word) for word in WEIGHT_NAMES if word in header), None)
    others = (column for column in range(min(table.width, _MOST_COLUMNS)) if column != weight)
    possible = [column for column in others if _may_be_end(table, column)]
    evidence = Evidence(table, possible, front, given)
    named, factor = _named(header, evidence)
    found: Ends | None = named or front
    if table.width > 2 and set(possible) != set(named or front):
        found = _by_name(evidence, named, factor) if named else _by_place(evidence)
    # Under time, a, b or id, x1, x2 stand values as often as ends: those must share names.
    plain = found in (named, None) and factor == _WORDED
    if found and found != front and not plain:
        plain = evidence.pair(found).convincing or bool(set(header) & set(WEIGHT_WORDS))
        plain = plain or (found == named and min(found) <= (header[found[0]] != "a"))
    if not (plain or is_list or given is not None):
        refuse_other_tables(table, front, named=named is not None and set(named) == set(front))
    if found is None:
        likely = next((pair.ends for pair in evidence.rivals(None)), named or front)
        raise table.fault(
            "it is not clear which columns hold the ends of the edges; perhaps "
            f"{' and '.join(map(table.title, likely))}. Set `source` and `target` to their names, "
            "or to their positions from 1. For lists of neighbours, set `format` to adjlist.",
            0,
        )
    return found


def _may_be_end(table: Table, column: int) -> bool:
    if table.header:
        name = name_words(table.header[column])
        axis = len(name) == 2 and name[0] in "xyz" and name[1].isdigit()
        timed = name == ["t"] and "s" not in words(table.header)
        if axis or timed or _QUANTITIES.intersection(name) or not (name or column):
            return False
    return not columns.is_measure(table, column)


def _named(header: list[str], evidence: Evidence) -> tuple[Ends | None, float]:
    """The pair that the header names, if any, and how much that counts."""
    names = [word if c in evidence.possible else "" for c, word in enumerate(header)]
    worded, marked = named_pair(names, END_WORDS), named_pair(names, END_MARKS)
    if worded and not (marked and max(marked) < min(worded)):
        return worded, _WORDED
    if marked and not worded and min(marked) > evidence.front[1]:
        # In user, item, score1, score2, the marks are not on the ends.
        fit = set(evidence.front) <= set(evidence.nameable)
        if fit and (evidence.pair(evidence.front).shared or not evidence.pair(marked).convincing):
            return None, 1.0
    return marked, _MARKED


def _by_name(evidence: Evidence, ends: Ends, factor: float) -> Ends | None:
    """The pair that the header names, unless another is far stronger."""
    named = evidence.pair(ends)
    rivals = [pair for pair in evidence.rivals(named) if pair.convincing]
    return None if rivals and rivals[0].strength() > factor * named.strength(_UNSHARED) else ends


def _by_place(evidence: Evidence) -> Ends | None:
    """The first two columns, or a pair that is plainly better. None if neither is clear."""
    table, front = evidence.table, evidence.pair(evidence.front)
    possible = set(front.ends) <= set(evidence.possible)
    rivals = evidence.rivals(front if possible else None)
    best, second = [*(rival.strength() for rival in rivals), 0.0, 0.0][:2]
    own = 0.0
    if possible and front.spans and not any(rival.spans for rival in rivals):
        return front.ends
    if possible and not _in_doubt(evidence, front, rivals):
        # In a few rows of small numbers, chance alone makes any two columns share some.
        own = front.strength(_UNSHARED) * (1 + 12 / len(table.cells))
        if own > best * (_CLEAR if front.clocks else 1):
            return front.ends
    if rivals and rivals[0].convincing and best >= _CLEAR * max(own, second):
        unshared = rivals[0].worded and not front.shared and not front.describes(rivals[0])
        if not possible or unshared or (front.clocks and not rivals[0].clocks):
            return rivals[0].ends
    if front.shared and all(columns.fractions(table.sample(column)) for column in front.ends):
        return front.ends  # names such as 1.1 and 1.2
    left = evidence.nameable
    if len(left) == 2 and table.find(WEIGHT_WORDS) is not None and len(evidence.possible) == 2:
        return left[0], left[1]
    return None


def _in_doubt(evidence: Evidence, front: Pair, rivals: list[Pair]) -> bool:
    """Whether standing first counts for nothing, since something speaks against it."""
    table = evidence.table
    timed = front.overlap < 0.5 and any(columns.is_clock(table, c) for c in front.ends)
    if timed and (rivals or len(evidence.nameable) > 2 or not front.shared):
        return True
    if front.shared:
        if front.worded:  # a third column of the same words may be a further neighbour
            beside = (r for r in rivals if set(r.ends) & set(front.ends) and not table.header)
            return any(rival.strength() * _CLEAR > front.strength() for rival in beside)
        cleaner = (r for r in rivals if r.convincing and not r.loops and not r.clocks)
        suspect = front.loops > 0 and len(table.cells) > 4
        return suspect and any(2 * rival.overlap > front.overlap for rival in cleaner)
    first, second = (evidence.count(column) for column in front.ends)
    others = [column for column in evidence.nameable if column not in front.ends]
    alike = evidence.worded(front.ends[0]) == evidence.worded(front.ends[1])
    # Beside the ends, words are kinds of edge, which are few.
    kinds = max((evidence.count(column) for column in others if evidence.worded(column)), default=0)
    if kinds and (not alike or kinds >= (second if first == 1 else min(first, second))):
        return True
    if (front.clocks and rivals) or (not alike and any(not rival.loops for rival in rivals)):
        return True
    if front.repeats and any(
        not evidence.pair((end, other)).repeats for end in front.ends for other in others
    ):
        return True
    apart = [r for r in rivals if front.ends[0] not in r.ends and not r.loops and r.overlap >= 0.25]
    return first > 1 and bool(
        apart or any(r.convincing and r.repeats <= front.repeats for r in rivals)
    )
