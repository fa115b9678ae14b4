"""Gathering the nodes and edges of a graph file, and choosing the nodes' names."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from itertools import count
from typing import Any

import numpy as np

from gradnet_core._errors import suggestion
from gradnet_core._graph import Array
from gradnet_platform._files.limits import MAX_CELLS
from gradnet_platform._files.numbers import evident_mark, parse
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.records import Records, take_weights
from gradnet_platform._files.source import Source

LAYOUT_NOTE = "The positions in the file are a drawing's layout, and were not read as coordinates."
_SERIAL_ID = re.compile(r"-?\d+(\.0)?|n\d+(::n\d+)*")


class Attributes:
    """Sparse columns of text. Those named in `textual` stay text even if they look like numbers."""

    def __init__(self) -> None:
        self.columns: dict[str, tuple[array[int], list[str]]] = defaultdict(
            lambda: (array("q"), [])
        )
        self.defaults: dict[str, str] = {}
        self.textual: set[str] = set()

    def add(self, row: int, values: Mapping[str, str]) -> None:
        for name, value in values.items():
            rows, texts = self.columns[name]
            rows.append(row)
            texts.append(value)

    def texts(self, name: str, size: int) -> Array:
        """One column as it is written, with None for a gap."""
        column = np.full(size, self.defaults.get(name) or None, object)
        rows, texts = self.columns[name]
        column[np.asarray(rows)] = [text.strip() or None for text in texts]
        return column

    def arrays(self, size: int) -> dict[str, Array]:
        """Each column as floats if it holds numbers, else as text."""
        found = {}
        for name in {**self.columns, **self.defaults}:
            texts = self.texts(name, size)
            found[name] = texts if name in self.textual else _numbers_if_all_are(texts)
        return found


def _numbers_if_all_are(texts: Array) -> Array:
    """A written NaN keeps the column as text, so that it is not mistaken for a gap."""
    known = np.not_equal(texts, np.array(None))
    values: Any
    try:
        values = texts[known].astype(np.float64)
    except ValueError:
        mark = evident_mark(texts[known])
        if mark is None or None in (values := [parse(text, mark) for text in texts[known]]):
            return texts
    column = np.full(len(texts), np.nan)
    column[known] = values
    return texts if np.isnan(values).any() else column


class Collector:
    """Takes nodes and edges in any order. `line_of` turns their places into lines."""

    def __init__(self, source: Source[GraphOptions], line_of: Callable[[int], int] = int) -> None:
        self.source, self.line_of = source, line_of
        self.node_data, self.edge_data = Attributes(), Attributes()
        self.ids: dict[str, int] = {}
        self._mentioned: dict[str, int] = defaultdict(count().__next__)
        self._ends, self._places, self._arcs = array("q"), array("q"), array("b")

    def node(self, identity: str | None, values: Mapping[str, str], place: int) -> None:
        if identity is None or identity in self.ids:
            problem = "has no id" if identity is None else f"repeats the id {identity!r}"
            raise self.source.fault(f"this node {problem}. Give it its own.", self.line_of(place))
        self.node_data.add(len(self.ids), values)
        self.ids[identity] = len(self.ids)

    def edge(
        self, start: str | None, end: str | None, values: Mapping[str, str], arc: bool, place: int
    ) -> None:
        if start is None or end is None:
            raise self.source.fault("this edge needs a source and a target.", self.line_of(place))
        if values:
            self.edge_data.add(len(self._arcs), values)
        self._ends.append(self._mentioned[start])
        self._ends.append(self._mentioned[end])
        self._places.append(place)
        self._arcs.append(arc)

    def records(self, labels: str | None, directed: bool) -> Records:
        """The records. `labels` is the attribute that names the nodes, unless `id` chooses one."""
        n, m = len(self.ids), len(self._arcs)
        widths = (len(d.columns) + len(d.defaults) for d in (self.node_data, self.edge_data))
        self.source.check_size(n * next(widths) + m * next(widths), MAX_CELLS, "attribute values")
        edges = self._edges()
        names = self._names(labels)
        edge_data = self.edge_data.arrays(m)
        weights = take_weights(edge_data, m, self.source)
        if len(bad := np.flatnonzero(~np.isfinite(weights))):
            line = self.line_of(self._places[bad[0]])
            raise self.source.fault("this edge's weight is not a finite number. Correct it.", line)
        arcs = np.asarray(self._arcs, bool) if m else directed
        return Records(names, edges, weights, arcs, self.node_data.arrays(n), edge_data)

    def label_for_serial_ids(self) -> str | None:
        """The attribute that holds the names, where the ids are only serial numbers."""
        if not all(map(_SERIAL_ID.fullmatch, self.ids)):
            return None
        by_igraph = all(identity.startswith("n") for identity in self.ids)
        return self._attribute("label") or (self._attribute("name") if by_igraph else None)

    def _attribute(self, wanted: str) -> str | None:
        return next((k for k in self.node_data.columns if k.lower() == wanted.lower()), None)

    def _edges(self) -> Array:
        position = np.array([self.ids.get(name, -1) for name in self._mentioned], np.int64)
        ends = position[np.asarray(self._ends)]
        if len(lost := np.flatnonzero(ends < 0)):
            name = list(self._mentioned)[self._ends[lost[0]]]
            raise self.source.fault(
                f"this edge ends at {name!r}, but no node has that id. Add the node.",
                self.line_of(self._places[lost[0] // 2]),
            )
        return np.ascontiguousarray(ends.reshape(-1, 2).T)

    def _names(self, labels: str | None) -> list[str]:
        ids, wanted = list(self.ids), self.source.options.id
        key = self._attribute(wanted or labels or "")
        if wanted and key is None and wanted.lower() != "id":
            hint = suggestion(wanted, ["id", *self.node_data.columns])
            raise self.source.fault(f"`id`: no node attribute is called {wanted!r}. {hint}")
        if key is None:
            return ids
        texts = self.node_data.texts(key, len(ids))
        names = [text or identity for text, identity in zip(texts, ids, strict=True)]
        uses = Counter(names)
        unique = [n if uses[n] == 1 else f"{n} ({i})" for n, i in zip(names, ids, strict=True)]
        if len(set(unique)) < len(ids) or (2 * len(uses) <= len(ids) and not wanted):
            self.source.note(f"Nodes are named by their ids, as {key!r} does not tell them apart.")
            return ids
        if names != ids:
            self.source.note(
                f"Nodes are named by their {key!r}. Set `id` to id for the file's ids."
            )
        if shared := sum(count for count in uses.values() if count > 1):
            self.source.note(
                f"{shared} nodes share a name, and have their id after it in brackets."
            )
        del self.node_data.columns[key]
        return unique
