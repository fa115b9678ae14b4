"""Formats that are not read. Each is refused by name, so that none is taken for a table."""

import re

from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.numbers import is_number

_BINARY = {
    rb"\x80[\x02-\x05]": "a pickle, which could run code",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"%PDF-": "a PDF document",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"ARROW1\0": "a Feather file",
    rb"RD[XA]\d\n|X\n\0\0\0[\2\3]": "an R data file",
    rb"SQLite format 3\0": "an SQLite database",
}
_TEXT = {
    r"(<\?xml[^>]*>\s*)?<(!doctype html|html)": "a web page, perhaps from a failed download",
    r"(?=<)(?s:.*?)(<graph\s[^>]*xgmml|<att\s)": "an XGMML file",
    r"version https://git-lfs": "a Git LFS pointer, without the data",
    r"""(strict\s+)?(di)?graph(\s*"[^"]*"|\s+[\w.]+)?\s*\{(?!'|\}\s*\S)""": "a Graphviz file",
    r"(graph|flowchart) (TD|TB|BT|LR|RL);?\s*\n.*--": "a Mermaid diagram",
    r"(c\b.*\n|\n)*p (edges?|col|sp|max|min|asn|tw|cnf) +\d+ +\d+ *\n": "a DIMACS file",
    r"nodedef>": "a GDF file",
    r"dl[\s,]+(n[rcm]?\s*=|n\s+\d+\s+format|format\s*=)": "a UCINET DL file",
    r"\*(node|tie) (data|properties)": "a NetDraw VNA file",
    r"LEDA\.GRAPH": "a LEDA file",
    r"\(tlp\s": "a Tulip file",
    r">>(di)?(graph|sparse)6<<": "a graph6 file",
    r"33D32945 |SECTION (Graph|Comment)\s*\n": "a SteinLib file",
    r"@(prefix|base)\s+\S*\s*<": "an RDF file",
    r"(;.*\n|\s)*\[(TITLE|JUNCTIONS)\]": "an EPANET file",
    r"(VERTEX|EDGE)[23]? +\d+( +\S+){3}": "a TORO pose graph",
    r"(---\s*\n)?(\w+:.*\n)*(nodes|edges|links):\s*\n\s*- ": "YAML",
    r"\{\s*('[^'\n]*'|\d+)\s*:|\[\s*\(": "a Python literal",
    r"(\S+[ \t,;]0\n)*.+[ \t,;]\d+\n[^\s{]+[ \t,;]\{.*\}\n": "a multiline adjacency list",
}
_SUFFIXES = {
    ".tgf": "a Trivial Graph Format (TGF) file", ".lgl": "an LGL file", ".metis": "a METIS file",
    ".g6": "a graph6 file", ".s6": "a graph6 file", ".xgmml": "an XGMML file",
}  # fmt: skip
_COMMENTS = re.compile(r"(?:\s++|(?:#|%|//)[^\n]*+|/\*.*?\*/|<!--.*?-->)*+", re.DOTALL)
_METIS_COUNTS = re.compile(r"\d+[ \t]+(\d{1,12})(?:[ \t]+([01]{1,3})(?:[ \t]+(\d\d?))?)?[ \t]*\n")
_HEAD = 20_000
_NODE_LINES = 2**22  # how far the list of a TGF file's nodes is followed


def past_comments(text: str) -> str:
    """The text from the first thing that is no comment in any usual style."""
    comments = _COMMENTS.match(text)
    return text[comments.end() if comments else 0 :]


def refuse_binary(head: bytes, source: Source[FileOptions]) -> None:
    _refuse(next((what for magic, what in _BINARY.items() if re.match(magic, head)), None), source)


def refuse_text(source: Source[FileOptions]) -> None:
    text = past_comments(source.text[: 5 * _HEAD])[:_HEAD] + "\n"
    found = next((what for start, what in _TEXT.items() if re.match(start, text, re.I)), None)
    suffix = ".tgf" if _is_tgf(source.text) else ".lgl" if _is_lgl(source.text) else source.suffix
    _refuse(found or _SUFFIXES.get(".metis" if _is_metis(text) else suffix), source)


def _refuse(what: str | None, source: Source[FileOptions]) -> None:
    if what:
        raise source.fault(f"this is {what}. It is not read: give CSV, xlsx or GraphML.")


def _is_tgf(text: str) -> bool:
    """Whether a list of nodes stands above a lone #, and edges among them below."""
    if (at := text.find("\n#\n", 0, _NODE_LINES)) < 0:
        return False
    ids = [line.split()[0] for line in past_comments(text[:at]).split("\n") if line.strip()]
    edges = [
        line.split()[:2] for line in text[at + 3 : at + _HEAD].split("\n")[:50] if line.strip()
    ]
    known = set(ids)
    listed = len(known) == len(ids) > 1 and bool(edges)
    return listed and all(len(edge) == 2 and known.issuperset(edge) for edge in edges)


def _is_lgl(text: str) -> bool:
    """Whether each `# name` heads its neighbours, among which other such names turn up."""
    heads: list[str] = []
    neighbours = set()
    for first, *rest in filter(None, map(str.split, text[:_HEAD].split("\n")[:-1])):
        if first.startswith("#"):
            heads += rest if len(rest) == 1 else []
        elif not heads or len(rest) > 1 or first == heads[-1] or not all(map(is_number, rest)):
            return False
        else:
            neighbours.add(first)
    return len(heads) > 1 and not neighbours.isdisjoint(heads)


def _is_metis(head: str) -> bool:
    """Whether counts stand above each node's neighbours, and those name it in turn."""
    if not (counts := _METIS_COUNTS.match(head)):
        return False
    sized, weighted, edge_weights = map(int, (counts[2] or "").zfill(3))
    listed = slice(sized + weighted * int(counts[3] or 1), None, 1 + edge_weights)
    whole, lines = len(head) <= _HEAD, head[counts.end() :].split("\n")
    lines = lines if whole else lines[:-2]
    rows = {str(node): line.split()[listed] for node, line in enumerate(lines, 1)}
    mutual = [i != j and i in rows[j] for i, row in rows.items() for j in row if j in rows]
    return all(mutual) and (len(mutual) == 2 * int(counts[1]) > 2 if whole else len(mutual) > 9)
