"""Pajek networks."""

import re

from gradnet_platform._files.edges.collector import Collector
from gradnet_platform._files.edges.records import Records
from gradnet_platform._files.edges.runs import fold_run
from gradnet_platform._files.limits import MAX_NODES
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.numbers import is_number
from gradnet_platform._files.tables.sniffing import split_line

_UNMENTIONED = 1_000_000  # vertices need no line, so a few bytes could ask for gigabytes
_RELATION = re.compile(r"^(\s*\*\w+):")
_LINKS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# An edge, what stands before a value in it, and a value.
_RUN = (
    r"(?im)^\*(?:edges|arcs)\b.*\n( *\d+[ \t]+\d+(?:[ \t]+[-+.\d]\S*)?[ \t]*\n)",
    r"^|[ \t]",
    r"(?!0\d)[-+.\d][-+.\deE]{0,40}",
)


def read_pajek(source: Source[GraphOptions]) -> Records:
    return _Pajek(source).read()


class _Pajek:
    def __init__(self, source: Source[GraphOptions]) -> None:
        source.text, run = fold_run(source.text, *_RUN)
        self.source, self.found = source, Collector(source, run)
        self.markers = run.columns if run else {}
        self.size: int | None = None
        self.first_mode = 0  # how many vertices are of the first kind, in a two-mode network
        self.vertices: dict[str, dict[str, str]] = {}
        self.by_label: dict[str, str] = {}
        self.entries = 0
        self.relation: dict[str, str] = {}  # the attribute that the current section gives its links
        self.relations: dict[str, str] = {}  # by number

    def read(self) -> Records:
        section, sections = "", set()
        for number, line in enumerate(self.source.text.split("\n"), 1):
            words = split_line(_RELATION.sub(r"\1 :", line), " ") if line else []
            if not words or words[0].startswith(("%", "#")):
                continue
            if not words[0].startswith("*"):
                self._row(section, words, number)
            elif self._start(section := words[0].lower(), words, number):
                sections.add(section)
            else:
                break
        if self.size is None:
            raise self.source.fault("a Pajek file needs a line `*Vertices N`.")
        if "*matrix" in sections and (not self.entries or self.entries % self._matrix_size()):
            raise self.source.fault(
                f"*Matrix needs {self._matrix_size():,} numbers. Check its rows."
            )
        self._add_vertices(self.size)
        records = self.found.records("label", directed=False)
        records.matrix = sections & set(_LINKS) == {"*matrix"} and not self.first_mode
        records.kinds = "relation"
        return records

    def _start(self, section: str, words: list[str], line: int) -> bool:
        """Begin a section. False if the network is over."""
        if section in _LINKS:
            stated = " ".join(words[1:])
            if section == "*matrix" and self.entries and not stated:
                stated = f":{1 + self.entries // self._matrix_size()}"
            found = re.match(r": ?(\d+) ?(.*)", stated)
            name = found and self.relations.setdefault(found[1], found[2] or found[1])
            self.relation = {"relation": name} if name else {}
            return True
        if self.size is not None:
            if section not in ("*network", "*partition", "*vector", "*permutation", "*cluster"):
                raise self.source.fault(f"needs *Edges, *Arcs or *Matrix, not {words[0]!r}.", line)
            self.source.note(f"Only the first network was read, up to line {line}.")
            return False
        if section == "*vertices":
            counts = [int(word) for word in words[1:3] if re.fullmatch("[0-9]{1,30}", word)]
            if not counts or counts[0] < 1 or sum(counts[1:]) >= counts[0]:
                raise self.source.fault("*Vertices needs the number of vertices after it.", line)
            self.source.check_size(counts[0], MAX_NODES, "nodes", line)
            if counts[0] > max(len(self.source.text), _UNMENTIONED):
                raise self.source.fault(
                    f"it claims {counts[0]:,} vertices, far more than the file mentions.", line
                )
            self.size, self.first_mode = counts[0], sum(counts[1:])
        return True

    def _row(self, section: str, words: list[str], line: int) -> None:
        if self.size is None:
            return
        if section == "*vertices":
            self._vertex(words, line)
        elif section == "*matrix":
            self._matrix_row(words, line)
        elif section.endswith("list"):
            start, *ends = (self._id(word, line) for word in words)
            for end in ends:
                self.found.edge(start, end, self.relation, section == "*arcslist", line)
        else:
            self._link(words, section == "*arcs", line)

    def _link(self, words: list[str], arc: bool, line: int) -> None:
        start, end = self._id(words[0], line), self._id(words[1], line) if words[1:] else None
        # After the ends comes a weight, or else a drawing parameter and its value.
        weighted = len(words) == 3 or (len(words) > 3 and is_number(words[2]))
        values = {"weight": words[2]} if weighted and words[2][:1] != "[" else {}
        self.found.edge(start, end, values | self.relation, arc, line)

    def _vertex(self, words: list[str], line: int) -> None:
        if (identity := self._id(words[0], line)) in self.vertices:
            raise self.source.fault(f"vertex {identity} is listed twice. Remove one.", line)
        values = self.vertices[identity] = {"label": words[1]} if words[1:] else {}
        self.by_label[values.get("label", identity)] = identity
        for axis, word in zip("xyz", words[2:], strict=False):
            if not is_number(word):
                break
            values[axis] = word

    def _matrix_size(self) -> int:
        n = self.size or 1
        return self.first_mode * (n - self.first_mode) or n * n

    def _matrix_row(self, words: list[str], line: int) -> None:
        """In Pajek, a row is the source."""
        for word in words:
            place = self.entries % self._matrix_size()
            row, column = divmod(place, (self.size or 1) - self.first_mode)
            self.entries += 1
            if word.strip("0.,"):
                start, end = str(row + 1), str(self.first_mode + column + 1)
                self.found.edge(
                    start, end, {"weight": word} | self.relation, not self.first_mode, line
                )

    def _id(self, word: str, line: int) -> str:
        if word in self.markers:
            return word
        if (
            word.isascii()
            and word.isdigit()
            and len(word) < 20
            and 0 < int(word) <= (self.size or 0)
        ):
            return word.lstrip("0")
        if word in self.by_label:
            return self.by_label[word]
        raise self.source.fault(
            f"vertices count from 1 to {self.size}, but this is {word!r}.", line
        )

    def _add_vertices(self, size: int) -> None:
        places = {(values.get("x"), values.get("y")) for values in self.vertices.values()}
        if len(places) > 1:
            self.source.note("The vertices' positions, often only a layout, were read as x and y.")
        for identity in map(str, range(1, size + 1)):
            values = self.vertices.get(identity, {})
            if len(places) == 1:  # a writer's filler for "no position"
                values = {"label": values["label"]} if values else {}
            self.found.node(identity, values, 1)
