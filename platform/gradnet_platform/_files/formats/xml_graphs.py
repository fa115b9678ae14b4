"""GraphML and GEXF, streamed through Expat in any version or namespace, without entities."""

import re
from typing import Any
from xml.parsers import expat

from gradnet_platform._files.edges.collector import LAYOUT_NOTE, Attributes, Collector
from gradnet_platform._files.edges.records import Records
from gradnet_platform._files.edges.runs import fold_run
from gradnet_platform._files.limits import MAX_NESTING
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.degrees import with_degrees
from gradnet_platform._files.writers import OWN_GRAPH_ID

_DEGREES = re.compile(r"(?i)epsg:4326|\+proj=longlat")
Tag = dict[str, str]
# An edge, what stands before a value in it, and a value. In old GEXF, an attvalue's id is a key.
_RUN = (
    r"(?s)(<edge\s[^<>]*?(?:/>|(?<!/)>.{0,2000}?</edge>)\s*)",
    r'(?<!<attvalue)\s(?:source|target|id|weight|label|value)="|<data\s+key="\w+">',
    r'[^"<>&\s][^"<>&\n\t]*',
)


def read_graphml(source: Source[GraphOptions]) -> Records:
    return _GraphML(source).read()


def read_gexf(source: Source[GraphOptions]) -> Records:
    return _Gexf(source).read()


class _Reader:
    """Calls `open_<tag>(tag)` and `close_<tag>(tag)`. What the two formats share is here."""

    def __init__(self, source: Source[GraphOptions]) -> None:
        source.text, run = fold_run(source.text, *_RUN)
        self.source, self.found = source, Collector(source, run)
        self.parser = expat.ParserCreate()
        self.stack: list[Tag] = []
        self.items: list[tuple[dict[str, str], int]] = []  # the open nodes and edges
        self.text: list[str] = []
        self.graphs: list[Tag] = []
        self.directed, self.crs = False, ""
        self._handlers: dict[str, tuple[Any, Any]] = {}

    def read(self) -> Records:
        parser, text = self.parser, self.source.text
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self.text.append
        parser.StartDoctypeDeclHandler = self._doctype
        start = len(text) - len(text.lstrip())  # nothing may stand before the declaration
        try:
            parser.Parse(text[start:], True)
        except expat.ExpatError as error:
            message = f"the XML is damaged ({expat.ErrorString(error.code)}). Export it again."
            raise self.source.fault(message, error.lineno + text.count("\n", 0, start)) from None
        if not self.graphs:
            raise self.source.fault("this XML has no <graph>. Export it as GraphML or GEXF.")
        own = self.graphs[0].get("id") == OWN_GRAPH_ID
        records = self.found.records(
            None if own else self.found.label_for_serial_ids(), self.directed
        )
        records.screen = not own
        if _DEGREES.search(self.crs):
            records.node_data = with_degrees(records.node_data)
            self.source.note("By the graph's `crs`, x and y are longitude and latitude.")
        return records

    def refuse(self, message: str) -> None:
        raise self.source.fault(message, self.parser.CurrentLineNumber)

    def put(self, name: str, text: str) -> None:
        """Give the open node or edge a value."""
        if self.items:
            self.items[-1][0][name] = text
        elif name == "crs" and not self.source.options.coordinates:
            self.crs = text

    def open_graph(self, tag: Tag) -> None:
        if self.items:
            self.source.note("Nested graphs were flattened; a group stays as a node.")
            return
        if self.graphs:
            self.refuse("a second graph starts here. Keep one graph in a file.")
        self.graphs.append(tag)
        self.directed = tag.get("edgedefault", tag.get("defaultedgetype")) == "directed"

    def open_node(self, tag: Tag) -> None:
        self.items.append(({}, self.parser.CurrentLineNumber))

    open_edge = open_node

    def close_node(self, tag: Tag) -> None:
        self.found.node(tag.get("id"), *self.items.pop())

    def add_edge(self, tag: Tag, arc: bool) -> None:
        values, line = self.items.pop()
        self.found.edge(tag.get("source"), tag.get("target"), values, arc, line)

    def _doctype(self, _name: str, _system: Any, _public: Any, has_definitions: bool) -> None:
        if has_definitions:
            self.refuse(
                "XML entities can expand without end, and are not read. Remove the DOCTYPE."
            )

    def _start(self, name: str, tag: Tag) -> None:
        if name not in self._handlers:
            local = name.rpartition(":")[2].lower()
            opener, closer = (getattr(self, f"{w}_{local}", None) for w in ("open", "close"))
            self._handlers[name] = opener, closer
        self.stack.append(tag)
        if len(self.stack) > MAX_NESTING:
            self.refuse(f"the XML is nested more than {MAX_NESTING} deep, which is the limit.")
        self.text.clear()
        if opener := self._handlers[name][0]:
            opener(tag)

    def _end(self, name: str) -> None:
        tag = self.stack.pop()
        if closer := self._handlers[name][1]:
            closer(tag)


class _GraphML(_Reader):
    def __init__(self, source: Source[GraphOptions]) -> None:
        super().__init__(source)
        self.keys: dict[str | None, str | None] = {}  # None for yEd's drawing instructions

    def _owners(self, key: Tag) -> list[Attributes]:
        owners = {"node": self.found.node_data, "edge": self.found.edge_data}
        return [owners[kind] for kind in owners if key.get("for", "all") in (kind, "all")]

    def open_key(self, tag: Tag) -> None:
        name = None if "yfiles.type" in tag else tag.get("attr.name", tag.get("id"))
        self.keys[tag.get("id")] = name
        for columns in self._owners(tag):
            columns.kinds[name or ""] = tag.get("attr.type")

    def close_default(self, _: Tag) -> None:
        key, text = self.stack[-1] if self.stack else {}, "".join(self.text).strip()
        if text and (name := self.keys.get(key.get("id"))):
            for columns in self._owners(key):
                columns.defaults[name] = text

    def close_data(self, tag: Tag) -> None:
        if name := self.keys.get(key := tag.get("key"), key):
            self.put(name, "".join(self.text))

    def close_edge(self, tag: Tag) -> None:
        stated = tag.get("directed")
        self.add_edge(tag, self.directed if stated is None else stated in ("true", "1"))

    def open_hyperedge(self, _: Tag) -> None:
        self.refuse("a hyperedge has no place in a graph of pairs. Replace it with edges.")

    # yEd keeps names and arrowheads among its drawing instructions.

    def open_nodelabel(self, _: Tag) -> None:
        self.parser.CharacterDataHandler = self._label

    def close_nodelabel(self, _: Tag) -> None:
        self.parser.CharacterDataHandler = self.text.append

    open_edgelabel, close_edgelabel = open_nodelabel, close_nodelabel

    def _label(self, text: str) -> None:
        if self.items and text.strip():
            self.items[-1][0].setdefault("label", text)

    def open_geometry(self, _: Tag) -> None:
        self.source.note(LAYOUT_NOTE)

    def open_arrows(self, tag: Tag) -> None:
        if (tag.get("source", "none") == "none") == (tag.get("target", "none") == "none"):
            for outer in self.stack[:-1]:
                if "source" in outer:
                    outer["directed"] = "false"


class _Gexf(_Reader):
    def __init__(self, source: Source[GraphOptions]) -> None:
        super().__init__(source)
        self.titles: dict[tuple[str, str | None], str] = {}
        self.owner, self.title = "node", ""

    def _columns(self) -> Attributes:
        return self.found.edge_data if self.owner == "edge" else self.found.node_data

    def open_attributes(self, tag: Tag) -> None:
        self.owner = tag.get("class", "node")

    def open_attribute(self, tag: Tag) -> None:
        self.title = self.titles[self.owner, tag.get("id")] = tag.get("title", tag.get("id", ""))
        self._columns().kinds[self.title] = tag.get("type")

    def close_default(self, _: Tag) -> None:
        self._columns().defaults[self.title] = "".join(self.text)

    def open_node(self, tag: Tag) -> None:
        super().open_node(tag)
        self.owner = "edge" if "source" in tag else "node"
        for name in ("label", "weight"):
            if name in tag:
                self.put(name, tag[name])

    open_edge = open_node

    def open_attvalue(self, tag: Tag) -> None:
        key = tag.get("for", tag.get("id", ""))
        if tag.keys() & {"start", "end", "timestamp"}:
            self.source.note("The graph changes over time: each attribute has its last value.")
        self.put(self.titles.get((self.owner, key), key), tag.get("value", ""))

    def close_edge(self, tag: Tag) -> None:
        self.add_edge(tag, tag["type"] == "directed" if "type" in tag else self.directed)

    def open_position(self, _: Tag) -> None:
        self.source.note(LAYOUT_NOTE)
