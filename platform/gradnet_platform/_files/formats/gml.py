"""GML, parsed here because NetworkX refuses repeated edges, missing labels and accents."""

import html
import re
from collections.abc import Iterator

from gradnet_platform._files.edges.collector import LAYOUT_NOTE, Collector
from gradnet_platform._files.edges.records import Records
from gradnet_platform._files.edges.runs import fold_run
from gradnet_platform._files.limits import MAX_NESTING
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source

_TOKEN = re.compile(
    r"""(?:\s++|\#[^\n]*+)*+(?:
        edge\s*+\[(?P<edge>[^\[\]"\#]*+)\]      # a whole edge without text: most of a large file
      | (?P<key>[^\s\[\]"]++)\s*+(?:(?P<open>\[)|"(?P<text>[^"]*+)"|(?P<word>[^\s\[\]"]++))
      | (?P<close>\])
      | (?P<end>\Z)
      | (?P<stray>.)
    )""",
    re.VERBOSE,
)
# An edge, what stands before a value in it, and a value.
_RUN = (r'(?m)^[ \t]*(edge\s*\[[^\[\]"#]*\]\s*)', r"[A-Za-z_]\w*[ \t]+", r"[-+.\d][-+.\w]*")
_ENTITY = re.compile(r"&#?\w{1,10};")


def read_gml(source: Source[GraphOptions]) -> Records:
    source.text, run = fold_run(source.text, *_RUN)
    found = Collector(source, run, source.line_at)
    graphs = []
    for kind, values, place in _blocks(source):
        if kind == "edge":
            found.edge(values.pop("source", None), values.pop("target", None), values, False, place)
        elif kind == "node":
            found.node(values.pop("id", values.get("label")), values, place)
        else:
            graphs.append(values)
    if len(graphs) != 1:
        raise source.fault(f"needs one `graph [ … ]`, but has {len(graphs)}.")
    directed = graphs[0].get("directed", "0").lower() in ("1", "true")
    records = found.records(found.attribute("label") or "name", directed)  # igraph writes `name`
    records.arcs = directed
    return records


def _blocks(source: Source[GraphOptions]) -> Iterator[tuple[str, dict[str, str], int]]:
    """Each node, edge and graph, with its plain values and its place in the text."""
    stack: list[tuple[str, dict[str, str], int]] = [("", {}, 0)]
    for token in _TOKEN.finditer(source.text):
        kind = token.lastgroup
        if kind == "edge":
            words = token[kind].split()
            if len(words) % 2:
                line = source.line_at(token.start(kind))
                raise source.fault("a key of this edge has no value. Add it.", line)
            values = dict(zip(words[::2], words[1::2], strict=True))
            yield kind, values if "source" in values else _folded(values), token.start(kind)
        elif kind in ("text", "word"):
            stack[-1][1].setdefault(token["key"], _unescape(token[kind]))
        elif kind == "open":
            stack.append((token["key"].lower(), {}, token.start(kind)))
            if len(stack) > MAX_NESTING:
                line = source.line_at(token.start(kind))
                source.check_size(len(stack), MAX_NESTING, "levels of nesting or more", line)
        elif kind == "close" and len(stack) > 1:
            name, values, place = stack.pop()
            if (name, len(stack)) in (("graph", 1), ("node", 2), ("edge", 2)):
                yield name, _folded(values), place
            elif name == "graphics" and "x" in values:
                source.note(LAYOUT_NOTE)
        elif kind != "end":
            line = source.line_at(token.end())
            raise source.fault("GML needs a key and a value here. Check quotes and brackets.", line)
    if len(stack) > 1:
        line = source.line_at(stack[-1][2])
        raise source.fault("this [ is never closed. Check that the file is whole.", line)


def _folded(values: dict[str, str]) -> dict[str, str]:
    """With the keys that GML itself defines in lower case."""
    own = ("id", "label", "source", "target", "directed")
    return {
        (k.lower() if k.lower() in own and k.lower() not in values else k): v
        for k, v in values.items()
    }


def _unescape(text: str) -> str:
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text) if "&" in text else text
