"""Splitting text into a table: comments, the delimiter and quotes."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from gradnet_platform._files.cells import split, to_numpy
from gradnet_platform._files.limits import MAX_CELLS, MAX_COLUMNS, MAX_EDGES
from gradnet_platform._files.numbers import is_number
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.table import Table

_COMMENT = re.compile(r"[ \t]*[#%]")
_TAG = re.compile(r"[ \t]*[#%][^\s#%]")
_TRAILING_COMMENT = re.compile(r"[ \t]#(?:[ \t].*)?$")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\W*$', re.IGNORECASE)
_DICTIONARY = re.compile(r"\s*(\(.*?\)|\S+)\s+(\(.*?\)|\S+)\s+\{(.*)\}\s*$")
_DICTIONARY_ITEM = re.compile(r"""['"]([^'"]+)['"]: (?:np\.\w+\()?('[^']*'|"[^"]*"|[^,)]+)""")
_GROUPED = re.compile(r"\t[^\t]*\t.*\d \d{3}\b")  # a weight such as 1 000
_QUOTED = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"')
_TUPLES = re.compile(r"(\([^()]*\)) (\([^()]*\))")
_ONE_COLUMN = "\0"  # never in the text
_SAMPLE_LINES = 60
_MAX_LINE = 50 * MAX_COLUMNS


def split_text(
    source: Source[FileOptions], delimiter: str | None = None, names_alone: bool = False
) -> Table:
    """The table in a file of delimited text. `names_alone` allows for one column of free text."""
    source.check_size(source.text.count("\n"), MAX_EDGES, "lines")
    lines = source.text.split("\n")
    source.check_size(max(map(len, lines)), _MAX_LINE, "characters on one line")
    delimiter = delimiter or source.options.delimiter
    if hint := _EXCEL_HINT.match(lines[0]):
        delimiter, lines[0] = delimiter or hint[1], ""
    sample = _sample(lines)
    if sample and all(line.endswith("}") and _DICTIONARY.match(line[:2000]) for line in sample):
        return replace(_dictionary_table(source, lines), delimiter=" ")
    if not delimiter and sample and all(map(_TUPLES.match, sample)):
        delimiter, lines = "\t", [_tabbed(line) for line in lines]
    delimiter = delimiter or _delimiter_of_header(lines[0]) or _sniff(sample, source.suffix)
    if names_alone and delimiter == " " and not source.options.delimiter and _only_names(sample):
        delimiter = _ONE_COLUMN
    comments = _blank_comments(source, lines, delimiter)
    if delimiter == "\t" and not source.options.delimiter and '"' not in source.text:
        _mend_tabs(lines)
    text = "\n".join(lines)
    if '"' not in text:
        table = _cut(source, text, delimiter)
    elif (unquoted := _without_quotes(text, delimiter)) is not None:
        table = _cut(source, unquoted, "\0")
    else:
        table = Table.of(source, _quoted_rows(source, lines, delimiter))
    return replace(table, delimiter=delimiter, comments=comments)


def _without_quotes(text: str, delimiter: str) -> str | None:
    """The text with NUL for a delimiter, if quotation marks only enclose cells within a line."""
    if delimiter == " " or not delimiter.isascii():
        return None
    data = np.frombuffer(f"\n{text}\n".encode(errors="replace"), np.uint8).copy()
    quotes = data == ord('"')
    places, inside = np.flatnonzero(quotes), np.logical_xor.accumulate(quotes)
    beside = np.r_[data[places[::2] - 1], data[places[1::2] + 1]]
    if (data[inside] == ord("\n")).any() or not np.isin(beside, [ord(delimiter), ord("\n")]).all():
        return None
    data[(data == ord(delimiter)) & ~inside] = 0
    return data[~quotes][1:].tobytes().decode()


def _cut(source: Source[FileOptions], text: str, delimiter: str, first: int = 1) -> Table:
    """The table of a text without quotation marks, whose first line has the number `first`."""
    texts = split(text, "\n")
    separators = to_numpy(pc.count_substring(texts, delimiter), np.int64).sum()
    source.check_size(separators, MAX_CELLS * (4 if delimiter == " " else 1), "delimiters")
    if delimiter == " ":
        rows = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(texts))
    else:
        rows = pc.split_pattern(texts, delimiter)
    widths = np.diff(to_numpy(rows.offsets, np.int32))
    return Table.cut(source, rows.values, widths, np.arange(first, first + len(texts)))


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


def _sample(lines: list[str]) -> list[str]:
    data = (line for line in lines if line.strip(" \t,;") and not _COMMENT.match(line))
    tags = (line for line in lines if _TAG.match(line))
    return list(islice(data, _SAMPLE_LINES)) or list(islice(tags, _SAMPLE_LINES))


def _regularity(sample: list[str], delimiter: str) -> tuple[float, int]:
    """The share of lines that the delimiter splits, less if unevenly, and the usual width."""
    rows = [split_line(line, delimiter) for line in sample]
    widths = Counter(len(row) for row in rows if len(row) > 1 and any(row[1:]))
    if not widths:
        return 0, 1
    width, count = widths.most_common(1)[0]
    return (widths.total() + count) / (2 * len(rows)), width


def _tabbed(line: str) -> str:
    """NetworkX writes the nodes of a grid as `(0, 1) (0, 2)`, with spaces inside and between."""
    found = _TUPLES.match(line)
    return "\t".join([*found.groups(), *line[found.end() :].split()]) if found else line


def _delimiter_of_header(line: str) -> str | None:
    """The usual headers settle it, whatever the names below them hold."""
    usual = re.match(r"(?i)(?:source([,;])target|(?:id|time)([,;])\w+)(?:[,;]\w+)*$", line)
    return usual[1] or usual[2] if usual else None


def _sniff(sample: list[str], suffix: str) -> str:
    # What stands in quotation marks says nothing about the delimiter.
    sample = [
        _TRAILING_COMMENT.sub("", line) for line in _QUOTED.sub("q", "\n".join(sample)).split("\n")
    ]
    scores = {mark: _regularity(sample, mark)[0] for mark in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    spaced, width = _regularity(sample, " ")
    cells = [cell for line in sample if ";" in line for cell in split_line(line, ";")]
    if best == "," and scores[";"] >= 0.5 and all(is_number(c) for c in cells if "," in c):
        return ";"  # a title with a comma, above a table with decimal commas
    if scores[best] < 0.5 and (scores[best] == 0 or spaced > scores[best]):
        return _ONE_COLUMN if suffix in (".csv", ".tsv") and spaced < 0.75 else " "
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


def _blank_comments(source: Source[FileOptions], lines: list[str], delimiter: str) -> list[str]:
    """Blank the comment lines, and return those above the first row.

    A line such as `#python,#rust` is a row, not a comment, if it is as wide as the others and
    names of that kind stand in a later column too.
    """
    if "#" not in source.text and "%" not in source.text:
        return []
    tagged = re.search(rf"{re.escape(delimiter)}(?<=\S.)[#%][^\s#%]", source.text) is not None
    widths = {len(split_line(line, delimiter)) for line in _sample(lines)}
    above: list[str] = []
    started = quoted = False
    last = source.line_at(max(source.text.rfind("#"), source.text.rfind("%")))
    for i, line in enumerate(lines[:last]):
        if not quoted and ("#" in line or "%" in line):
            if not _COMMENT.match(line):
                if delimiter in " \t" and '"' not in line:
                    lines[i] = _TRAILING_COMMENT.sub("", line)
            elif not (_TAG.match(line) and len(split_line(line, delimiter)) in widths):
                lines[i] = ""
            elif not (tagged or (started and delimiter not in " \t")):
                lines[i] = ""
                if started:
                    source.note("Rows that begin with # or % were left out as comments.")
            if not lines[i]:
                above += [] if started else [line.strip(" \t#%")]
                continue
        started = started or bool(line.strip())
        quoted ^= '"' in line and line.count('"') % 2 == 1
    return above


def _mend_tabs(lines: list[str]) -> None:
    """Where no name has a space, a space between two cells was typed for a tab."""
    start = next((i for i, line in enumerate(lines) if "\t" in line), 0)
    cells = [cell for line in _sample(lines[start:])[1:] for cell in split_line(line, "\t")]
    numeric = all(is_number(word) for cell in cells for word in cell.split())
    if numeric or 10 * sum(" " in cell for cell in cells) < len(cells):
        for i, line in enumerate(islice(lines, start + 1, None), start + 1):
            if " " in line and ("\t" not in line or (numeric and not _GROUPED.search(line))):
                lines[i] = "\t".join("\t".join(cell.split()) for cell in line.split("\t"))


def _quoted_rows(
    source: Source[FileOptions], lines: list[str], delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        yield from enumerate((split_line(line, " ") for line in lines), 1)
        return
    ended = (line + "\n" for line in [*lines, ""])
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if row and reader.line_num > len(lines):
                raise csv.Error
            yield start, row
            start = reader.line_num + 1
    except csv.Error:
        raise source.fault("a quotation mark is never closed. Close or remove it.", start) from None


def _dictionary_table(source: Source[FileOptions], lines: list[str]) -> Table:
    """NetworkX's `a b {'weight': 2}`, as rows under a header. Nothing is evaluated."""
    bare = source.text.replace(" {}", "").replace("{'weight': ", "")
    if re.search("[{(#%\"']", bare):
        return Table.of(source, _dictionary_rows(source, lines))
    header = "source target weight\n" if "}" in bare else "source target\n"
    return _cut(source, header + f"{bare}\n".replace("}\n", "\n"), " ", first=0)


def _dictionary_rows(
    source: Source[FileOptions], lines: list[str]
) -> Iterator[tuple[int, list[str]]]:
    keys = list(dict.fromkeys(item[1] for item in _DICTIONARY_ITEM.finditer(source.text)))
    yield 1, ["source", "target", *keys]
    for number, line in enumerate(lines, 1):
        if not line.strip() or _COMMENT.match(line):
            continue
        if not (found := _DICTIONARY.match(line)):
            raise source.fault("needs two names and {attributes}, as on the other lines.", number)
        data = dict(_DICTIONARY_ITEM.findall(found[3]))
        yield number, [found[1], found[2], *(data.get(key, "").strip("'\"") for key in keys)]
