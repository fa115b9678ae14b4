"""Guessing the delimiter of a text from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from gradnet_platform._files.tables.numbers import is_number

COMMENT = re.compile(r"[ \t]*[#%]")
TAG = re.compile(r"[ \t]*[#%][^\s#%]")  # a comment, or a name such as #python
TRAILING_COMMENT = re.compile(r"[ \t]#(?:[ \t].*)?$")
ONE_COLUMN = "\0"  # a delimiter that is never in the text

_QUOTED = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"')
_USUAL_HEADER = re.compile(r"(?i)(?:source([,;])target|(?:id|time)([,;])\w+)(?:[,;]\w+)*$")
_SAMPLE_LINES = 60
_SAMPLE_WIDTH = 20_000  # of a wide table, the start of each line is enough


def sample_lines(text: str) -> list[str]:
    """The first lines that hold data."""

    def lines() -> Iterator[str]:
        return (line[0][:_SAMPLE_WIDTH] for line in re.finditer(".+", text))

    data = (line for line in lines() if line.strip(" \t,;") and not COMMENT.match(line))
    tags = filter(TAG.match, lines())
    return list(islice(data, _SAMPLE_LINES)) or list(islice(tags, _SAMPLE_LINES))


def guess_delimiter(sample: list[str], suffix: str, names_alone: bool) -> str:
    """The delimiter, a space for any white space. `names_alone` allows one column of free text."""
    if sample and (usual := _USUAL_HEADER.match(sample[0])):
        return usual[1] or usual[2]
    delimiter = _sniff(sample, suffix)
    return ONE_COLUMN if names_alone and delimiter == " " and _only_names(sample) else delimiter


def split_line(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line."""
    if delimiter == " " and '"' not in line:
        return line.split()
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _regularity(sample: list[str], delimiter: str) -> tuple[float, int]:
    """The share of lines that the delimiter splits, less if unevenly, and the usual width."""
    rows = [split_line(line, delimiter) for line in sample]
    widths = Counter(len(row) for row in rows if len(row) > 1 and any(row[1:]))
    if not widths:
        return 0, 1
    width, count = widths.most_common(1)[0]
    return (widths.total() + count) / (2 * len(rows)), width


def _sniff(sample: list[str], suffix: str) -> str:
    # What stands in quotation marks says nothing about the delimiter.
    sample = [
        TRAILING_COMMENT.sub("", line) for line in _QUOTED.sub("q", "\n".join(sample)).split("\n")
    ]
    scores = {mark: _regularity(sample, mark)[0] for mark in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    spaced, width = _regularity(sample, " ")
    cells = [cell for line in sample if ";" in line for cell in split_line(line, ";")]
    if best == "," and scores[";"] >= 0.5 and all(is_number(c) for c in cells if "," in c):
        return ";"  # a title with a comma, above a table with decimal commas
    if scores[best] < 0.5 and (scores[best] == 0 or spaced > scores[best]):
        return ONE_COLUMN if suffix in (".csv", ".tsv") and spaced < 0.75 else " "
    words = [line.split() for line in sample]
    if best == "," and spaced >= scores[","] and _only_decimal_commas(words, width):
        return " "
    if best == "\t" and all(is_number(word) for row in words for word in row):
        mixed = any(" " in cell for line in sample for cell in split_line(line, "\t"))
        return " " if mixed or (spaced == 1 and scores["\t"] < 1) else "\t"
    return " " if best == "\t" and spaced == 1 and scores["\t"] < 0.75 else best


def _only_names(sample: list[str]) -> bool:
    """Whether these lines are names such as `New York` or `Region 2`, not columns."""
    rows = [split_line(line, " ") for line in sample]
    if any(len(row) == 1 for row in rows[1:]) or not rows:
        return True
    labelled = len({row[0] for row in rows[1:]}) < len(rows[1:]) and len(rows[-1]) == 2
    worded = not any(map(is_number, rows[-1])) and len(set(map(len, rows))) > 1
    return worded or (labelled and not is_number(rows[-1][0]) and len(rows[0]) == 1)


def _only_decimal_commas(words: list[list[str]], width: int) -> bool:
    """Whether `a b 1,5` is three cells, not two."""
    flat = [word for row in words for word in row]
    with_comma = [word for word in flat if "," in word]
    numeric = all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", word) for word in with_comma)
    return numeric and (width > 2 or len(with_comma) == len(flat))
