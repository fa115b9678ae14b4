"""Gathering the nodes and edges of a graph file, and choosing the nodes' names."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa

from gradnet_core import InputError
from gradnet_core._internal import FILE_ID, Array, suggestion
from gradnet_platform._files.edges.records import Records, take_weights
from gradnet_platform._files.edges.runs import Run
from gradnet_platform._files.limits import MAX_CELLS
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.cells import Cells, Texts, pack

LAYOUT_NOTE = "The positions in the file are a drawing's layout, and were not read as coordinates."
_SERIAL_ID = re.compile(r"-?\d+(\.0)?|n\d+(::n\d+)*")


class Attributes:
    """Sparse columns of text. `kinds` has the declared types: string and boolean matter."""

    def __init__(self) -> None:
        self.columns: dict[str, tuple[array[int], Texts]] = defaultdict(
            lambda: (array("q"), Texts())
        )
        self.defaults: dict[str, str] = {}
        self.kinds: dict[str, str | None] = {}

    def add(self, row: int, values: Mapping[str, str]) -> None:
        for name, value in values.items():
            rows, texts = self.columns[name]
            rows.append(row)
            texts.add([value])

    def cells(self, name: str, size: int) -> Cells:
        """One column as it is written."""
        rows, texts = self.columns[name]
        given = Cells.column(
            pa.concat_arrays([texts.packed(), pack([self.defaults.get(name, "")])])
        )
        places = np.full(size, -1)  # the default, which stands last
        places[np.asarray(rows)] = np.arange(len(rows))
        return given[places]

    def arrays(self, size: int) -> dict[str, Array]:
        names = {**self.columns, **self.defaults}
        return {name: self._values(name, self.cells(name, size)) for name in names}

    def _values(self, name: str, cells: Cells) -> Array:
        """Floats if all are numbers, else text. A written NaN is text, as it must not be a gap."""
        kind, values = self.kinds.get(name), None
        if kind == "boolean":
            return np.where(cells.blank, np.nan, cells.among(["true", "1"]))
        numeric = kind != "string" or name.lower() == "weight"
        if numeric and (values := cells.floats()) is None:
            values = cells.floats(",")
        if values is not None and np.array_equal(np.isnan(values), cells.blank):
            return values
        texts, codes = cells.distinct()
        return np.array([*texts, None], object)[codes]


class Collector:
    """Takes nodes and edges in any order. `line_of` turns their places into lines."""

    def __init__(
        self,
        source: Source[GraphOptions],
        run: Run | None = None,
        line_of: Callable[[int], int] = int,
    ) -> None:
        self.source, self.run, self.line_of = source, run, line_of
        self.node_data, self.edge_data = Attributes(), Attributes()
        self.ids: dict[str, int] = {}
        self._starts, self._ends = Texts(), Texts()
        self._places, self._arcs = array("q"), array("b")
        self._run_rows = range(0)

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
        if self.run and start in self.run.columns and end in self.run.columns:
            self._unfold(self.run, start, end, values, arc, place)
            return
        self.edge_data.add(len(self._arcs), values)
        self._starts.add([start])
        self._ends.add([end])
        self._places.append(place)
        self._arcs.append(arc)

    def _unfold(
        self, run: Run, start: str, end: str, values: Mapping[str, str], arc: bool, place: int
    ) -> None:
        count = len(run.columns[start])
        self._run_rows = range(len(self._arcs), len(self._arcs) + count)
        self._starts.add_packed(run.columns[start])
        self._ends.add_packed(run.columns[end])
        for name, value in values.items():
            rows, texts = self.edge_data.columns[name]
            rows.extend(self._run_rows)
            texts.add_packed(run.columns[value] if value in run.columns else pack([value] * count))
        self._places += array("q", [place]) * count
        self._arcs += array("b", [arc]) * count

    def _edge_fault(self, message: str, row: int) -> InputError:
        line = self.line_of(self._places[row])
        if self.run and row in self._run_rows:
            line += (row - self._run_rows.start) * self.run.lines
        return self.source.fault(message if line else f"edge {row + 1}: {message}", line)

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
            raise self._edge_fault("this edge's weight is not a finite number.", int(bad[0]))
        arcs = np.asarray(self._arcs, bool) if m else directed
        return Records(names, edges, weights, arcs, self.node_data.arrays(n), edge_data)

    def label_for_serial_ids(self) -> str | None:
        """The attribute that holds the names, where the ids are only serial numbers."""
        if not all(map(_SERIAL_ID.fullmatch, self.ids)):
            return None
        by_igraph = all(identity.startswith("n") for identity in self.ids)
        by_cytoscape = any(map(self.attribute, ("SUID", "shared name", "shared_name")))
        own = ("name", "shared name", "shared_name") if by_igraph or by_cytoscape else ()
        return next(filter(None, map(self.attribute, ("label", *own))), None)

    def attribute(self, wanted: str) -> str | None:
        """The node attribute of this name, in any letter case."""
        return next((k for k in self.node_data.columns if k.lower() == wanted.lower()), None)

    def _edges(self) -> Array:
        texts = pa.concat_arrays([self._starts.packed(), self._ends.packed()])
        names, codes = Cells(texts, np.arange(len(texts)).reshape(2, -1)).distinct()
        edges = np.array([self.ids.get(name, -1) for name in names], np.int64)[codes]
        if len(lost := np.argwhere(edges.T < 0)):
            row, side = lost[0].tolist()
            name = names[codes[side, row]]
            raise self._edge_fault(f"this edge ends at {name!r}, but no node has that id.", row)
        return edges

    def _names(self, labels: str | None) -> list[str]:
        ids, wanted = list(self.ids), self.source.options.id
        key = self.attribute(wanted or labels or "")
        if wanted and key is None and wanted.lower() != "id":
            hint = suggestion(wanted, ["id", *self.node_data.columns])
            raise self.source.fault(f"`id`: no node attribute is called {wanted!r}. {hint}")
        if key is None:
            return ids
        texts = self.node_data.cells(key, len(ids)).tolist()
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
        if not wanted and key.lower() != "label" and not ids[0].startswith("n"):
            self.node_data.kinds[FILE_ID] = "string"
            for row, identity in enumerate(ids):
                self.node_data.add(row, {FILE_ID: identity})
        del self.node_data.columns[key]
        self.node_data.defaults.pop(key, None)
        return unique
