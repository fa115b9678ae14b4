"""Telling a file's format: by its contents first, since names are often wrong or missing."""

import re

from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.archives import open_archive
from gradnet_platform._files.tables.arrays import ARRAY_FORMATS, as_table, choose_array, read_arrays
from gradnet_platform._files.tables.delimited import split_text
from gradnet_platform._files.tables.excel import read_sheet
from gradnet_platform._files.tables.table import Table

TABLE_FORMATS = ("table", "xlsx", *ARRAY_FORMATS)

_BINARY = {rb"\x93NUMPY": "npy", rb"MATLAB \d\.\d MAT|\x89HDF": "mat"}
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, which could run code",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"PAR1.{0,200}\0": "a Parquet file",
    rb"%PDF-": "a PDF document",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
}
_REFUSED_TEXT = {
    r"\s*(<\?xml[^>]*>\s*)?<(!doctype html|html)": "a web page, perhaps from a failed download",
    r"version https://git-lfs": "a Git LFS pointer, without the data",
    r"""\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])""": "JSON",
    r"\s*(strict\s+)?(di)?graph\b[^\n\[,;]*\s\{": "a Graphviz file",
    r"(c\b.*\n|\n)*p (edge|col|sp|max|min) \d+ \d+ *\n": "a DIMACS file",
    r"(nodedef>|dl\s+n\s*=)": "a GDF or UCINET file",
}
_TEXT = {
    r'\A"?\w+"?,': "table",  # first, as a name in a table may look like any of the marks below
    r"\A\s*%+\s*MatrixMarket": "mtx",
    r"\A\s*<(?s:.*)<(\w+:)?gexf\b|\A\s*<(\w+:)?gexf\b": "gexf",
    r"\A\s*<(\?xml|!--|!DOCTYPE|(\w+:)?graphml\b)": "graphml",
    r"^[ \t]*\*vertices\b": "pajek",
    r"^[ \t]*(NODE_COORD_SECTION|EDGE_WEIGHT_TYPE[ \t]*:)": "tsplib",
    r"^[ \t]*(function\s+mpc\b|mpc\.\w+\s*=)": "matpower",
    r"""^([ \t]*Creator[ \t]+"[^"]*")?[ \t]*graph\s*\[""": "gml",
}
_SUFFIXES = {
    ".gml": "gml", ".graphml": "graphml", ".gexf": "gexf", ".m": "matpower", ".tsp": "tsplib",
    ".adjlist": "adjlist", ".mtx": "mtx", ".paj": "pajek",
}  # fmt: skip
_HEAD = 20_000


def detect_format(source: Source[FileOptions]) -> str:
    if source.options.format:
        return source.options.format
    head = source.data[:_HEAD]
    if head.startswith(b"PK\x03\x04"):
        return _zipped(source)
    if form := next((form for magic, form in _BINARY.items() if re.match(magic, head)), None):
        return form
    refused = [what for magic, what in _REFUSED.items() if re.match(magic, head)]
    if not refused and source.suffix in (".mat", ".npy", ".npz", ".xlsx") and b"\0" in head:
        return source.suffix[1:]
    if not refused:
        text = source.text[:_HEAD]
        refused = [what for start, what in _REFUSED_TEXT.items() if re.match(start, text, re.I)]
    if refused:
        raise source.fault(f"this is {refused[0]}. It is not read: give CSV, xlsx or GraphML.")
    found = (form for mark, form in _TEXT.items() if re.search(mark, text, re.I | re.M))
    return next(found, _SUFFIXES.get(source.suffix, "table"))


def read_table(
    source: Source[FileOptions], form: str, sheets: tuple[str, ...], names_alone: bool = False
) -> Table:
    """The table in a file of one of `TABLE_FORMATS`. `sheets` are the likely worksheets' names."""
    if form in ARRAY_FORMATS:
        return as_table(source, choose_array(source, read_arrays(source, form)))
    return read_sheet(source, sheets) if form == "xlsx" else split_text(source, None, names_alone)


def _zipped(source: Source[FileOptions]) -> str:
    names = open_archive(source).namelist()
    if any(name.startswith("xl/") for name in names):
        return "xlsx"
    if any(name.endswith(".npy") for name in names):
        return "npz"
    raise source.fault(
        "this zip archive is neither .xlsx nor .npz. Unpack it and name one file, or save a "
        "spreadsheet as xlsx or CSV."
    )
