"""Splitting text into a table: comments, quotation marks and NetworkX's dictionaries."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gradnet_platform._files.limits import MAX_CELLS, MAX_EDGES
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.numbers import is_number
from gradnet_platform._files.tables.sniffing import (
    COMMENT,
    TAG,
    TRAILING_COMMENT,
    guess_delimiter,
    sample_lines,
    split_line,
)
from gradnet_platform._files.tables.splitting import split_cells
from gradnet_platform._files.tables.table import Table

_FIRST_ROWS = 20  # which may all be titles
_SPACES = " \t\f"
_EXCEL_HINT = re.compile(r'"?sep=(.)[";,]*(?=\n)', re.IGNORECASE)
_MARKDOWN_RULE = re.compile(r"(?m)^\|?( *:?-{3,}:? *\|)+( *:?-{3,}:?)? *$")
_ENDED = re.compile(r"(?=.*\S[ \t])[^;]*\d[ \t]*;[ \t]*")  # rows as TNTP and MATLAB end them
_GROUPED = re.compile(r"\t[^\t]*\t.*\d \d{3}\b")  # a weight such as 1 000
_TUPLES = re.compile(r"(?m)^(\([^()\n]*\)) (\([^()\n]*\))(.*)")
_DICTIONARY = re.compile(r"\s*+(\([^()]*\)|\S++)\s++(\([^()]*\)|\S++)\s++\{(.*)\}\s*$")
_DICTIONARY_ITEM = re.compile(r"""['"]([^'"]+)['"]: (?:np\.\w+\()?('[^']*'|"[^"]*"|[^,)]+)""")


def split_text(
    source: Source[FileOptions], delimiter: str | None = None, names_alone: bool = False
) -> Table:
    """The table in a file of delimited text. `names_alone` allows one column of free text."""
    text, stated = source.text, delimiter or source.options.delimiter
    if len(text) > 2 * MAX_EDGES:
        source.check_size(text.count("\n"), MAX_EDGES, "lines")
    if hint := _EXCEL_HINT.match(text):
        stated, text = stated or hint[1], text[hint.end() :]
    if rule := _MARKDOWN_RULE.search(text, 0, 5000):
        text = text[: rule.start()] + text[rule.end() :]
    sample = sample_lines(text)
    if sample and not stated and all(map(_ENDED.fullmatch, sample[1:] or sample)):
        text = re.sub(r"(?m);[ \t]*$", "", text)
        sample = sample_lines(text)
    if sample and all(map(_DICTIONARY.match, sample)):
        return replace(_dictionary_table(source), delimiter=" ")
    if sample and not stated and all(map(_TUPLES.match, sample)):
        stated, text = "\t", _TUPLES.sub(_tabbed, text)
    delimiter = stated or guess_delimiter(sample, source.suffix, names_alone)
    text, comments = _without_comments(source, text, delimiter)
    if '"' not in text:
        table = _cut(
            source, _mend_tabs(text) if delimiter == "\t" and not stated else text, delimiter
        )
    elif (unquoted := _without_quotes(text, delimiter)) is not None:
        table = _cut(source, unquoted, "\0")
    else:
        table = Table.of(source, _quoted_rows(source, text.split("\n"), delimiter))
    return replace(table, delimiter=delimiter, comments=comments)


def _cut(source: Source[FileOptions], text: str, delimiter: str, first: int = 1) -> Table:
    """The table of a text without quotation marks, whose first line has the number `first`."""
    if len(text) > MAX_CELLS and delimiter != " ":
        source.check_size(text.count(delimiter), MAX_CELLS, "cells")
    texts, widths = split_cells(text, delimiter)
    source.check_size(len(widths), MAX_EDGES, "lines")
    spaces = (space in text for space in _SPACES if space != delimiter)
    padded = delimiter != " " and (not text.isascii() or any(spaces))
    return Table.cut(source, texts, widths, np.arange(first, first + len(widths)), 2, padded)


def _without_comments(
    source: Source[FileOptions], text: str, delimiter: str
) -> tuple[str, dict[int, str]]:
    """The text with its comment lines blank, and those above the first rows, by their line.

    A line such as `#python,#rust` is a row if it is as wide as the others, and either such names
    stand in a later column too, or it lies within a CSV table, which has no comments as a rule.
    """
    if (last := max(text.rfind("#"), text.rfind("%"))) < 0:
        return text, {}
    end = text.find("\n", last) % (len(text) + 1)
    lines, spaced = text[:end].split("\n"), delimiter in " \t"
    tags = rf"{re.escape(delimiter)}(?<=\S.)[#%][^\s#%]"
    tagged = any(
        re.search(tags, line) for line in lines if not COMMENT.match(line) or TAG.match(line)
    )
    widths = {len(split_line(line, delimiter)) for line in sample_lines(text)}
    above: dict[int, str] = {}
    started, quoted = 0, False
    for i, line in enumerate(lines):
        if not quoted and COMMENT.match(line):
            like_row = TAG.match(line) and len(split_line(line, delimiter)) in widths
            is_row = like_row and (tagged or (started and not spaced))
            if like_row and started:
                taken = (
                    "are data: a comment has a space after its sign" if is_row else "are comments"
                )
                source.note(f"Rows that begin with # or % {taken}.")
            if not is_row:
                if started < _FIRST_ROWS:
                    above[i + 1] = line.strip().lstrip("#%").strip(" #%")
                lines[i] = ""
                continue
        if spaced and "#" in line and '"' not in line:
            lines[i] = TRAILING_COMMENT.sub("", line)
        started += bool(line.strip())
        quoted ^= line.count('"') % 2 == 1
    return text.replace(text[:end], "\n".join(lines), 1), above  # with one copy of a large text


def _mend_tabs(text: str) -> str:
    """Where no name has a space, a space between two cells was typed for a tab."""
    body = text.find("\n", max(text.find("\t"), 0)) + 1  # below the header
    if not body or text.find(" ", body) < 0:
        return text
    tabbed = [line for line in sample_lines(text[body:]) if "\t" in line]
    cells = [cell for line in tabbed for cell in split_line(line, "\t")]
    numeric = all(is_number(word) for cell in cells for word in cell.split())
    if not numeric and any(" " in cell for cell in cells):
        return text

    def mended(found: re.Match[str]) -> str:
        if "\t" in (line := found[0]) and (not numeric or _GROUPED.search(line)):
            return line
        return "\t".join("\t".join(cell.split()) for cell in line.split("\t"))

    return text[:body] + re.sub(r"(?m)^[^ \n]*+ .*", mended, text[body:])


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


def _tabbed(line: re.Match[str]) -> str:
    """NetworkX writes the nodes of a grid as `(0, 1) (0, 2)`, with spaces inside and between."""
    return "\t".join([line[1], line[2], *line[3].split()])


def _dictionary_table(source: Source[FileOptions]) -> Table:
    """NetworkX's `a b {'weight': 2}`, as rows under a header. Nothing is evaluated."""
    bare = source.text.replace(" {}", "").replace("{'weight': ", "")
    if re.search("[{(#%\"']", bare):
        return Table.of(source, _dictionary_rows(source))
    header = "source target weight\n" if "}" in bare else "source target\n"
    return _cut(source, header + f"{bare}\n".replace("}\n", "\n"), " ", first=0)


def _dictionary_rows(source: Source[FileOptions]) -> Iterator[tuple[int, list[str]]]:
    keys = list(dict.fromkeys(item[1] for item in _DICTIONARY_ITEM.finditer(source.text)))
    yield 1, ["source", "target", *keys]
    for number, line in enumerate(source.text.split("\n"), 1):
        if not line.strip() or COMMENT.match(line):
            continue
        if not (found := _DICTIONARY.match(line)):
            raise source.fault("needs two names and {attributes}, as on the other lines.", number)
        data = dict(_DICTIONARY_ITEM.findall(found[3]))
        yield number, [found[1], found[2], *(data.get(key, "").strip("'\"") for key in keys)]
