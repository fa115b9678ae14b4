"""Reading a long run of edges that are all written alike, without parsing each.

A program writes its edges from one template. The values of such a run are cut out in bulk, and
the format's parser sees a single edge with markers for values, which says what each of them means.
"""

import re
from dataclasses import dataclass

import pyarrow as pa

from gradnet_platform._files.tables.cells import pack

SHORTEST_RUN = 1000
_LONGEST_EDGE = 2000
_CHUNK = 2**21


@dataclass(frozen=True)
class Run:
    """The values that each marker stands for, and how many lines an edge takes."""

    columns: dict[str, pa.Array]
    lines: int


def fold_run(text: str, edge: str, before: str, value: str) -> tuple[str, Run | None]:
    """The text with the run from its first edge on folded into one edge, and that run.

    In the pattern `edge`, group 1 is an edge with the space after it. A value matches the pattern
    `value`, and follows the pattern `before`. Every other line keeps its number.
    """
    first = re.search(edge, text)
    if first is None or len(first[1]) > _LONGEST_EDGE:
        return text, None
    pieces = re.split(f"({before}){value}", first[1])
    literals = [*map(str.__add__, pieces[:-1:2], pieces[1::2]), pieces[-1]]
    if len(literals) < 3:
        return text, None
    start = first.start(1)
    columns, end = _cut(text, start, literals, value)
    if len(columns[0]) < SHORTEST_RUN:
        return text, None
    markers = [f"\x7f{i}" for i in range(len(columns))]
    folded = "".join(map(str.__add__, literals, [*markers, ""]))
    run = Run(dict(zip(markers, columns, strict=True)), folded.count("\n"))
    return text[:start] + folded + "\n" * (run.lines * (len(columns[0]) - 1)) + text[end:], run


def _cut(text: str, at: int, literals: list[str], value: str) -> tuple[list[pa.Array], int]:
    """The values between the literals, for as long as they repeat, and where that ends."""
    template = re.compile(f"({value})".join(map(re.escape, literals)))
    step, fixed = len(literals), sum(map(len, literals))
    blocks = [[pack([])] for _ in range(step - 1)]
    while template.match(text, at, at + _CHUNK):
        parts = template.split(text[at : at + _CHUNK])  # a gap, the values, a gap, the values, …
        gaps = parts[::step]
        count = next((i for i, gap in enumerate(gaps) if gap), len(gaps) - 1)
        del parts[count * step :]
        for i, column in enumerate(blocks, 1):
            column.append(pack(parts[i::step]))
        at += count * fixed + sum(map(len, parts))
    return [pa.concat_arrays(column) for column in blocks], at
