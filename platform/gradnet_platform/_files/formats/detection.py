"""Telling a file's format: by its contents first, since names are often wrong or missing."""

import re

from gradnet_platform._files.formats.unread import past_comments, refuse_binary, refuse_text
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.archives import open_archive
from gradnet_platform._files.tables.arrays import ARRAY_FORMATS, as_table, choose_array, read_arrays
from gradnet_platform._files.tables.delimited import split_text
from gradnet_platform._files.tables.excel import read_sheet
from gradnet_platform._files.tables.parquet import read_parquet
from gradnet_platform._files.tables.table import Table

TABLE_FORMATS = ("table", "xlsx", "parquet", *ARRAY_FORMATS)

_BINARY = {
    rb"\x93NUMPY": "npy",
    rb"MATLAB \d\.\d MAT|\x89HDF": "mat",
    rb"PAR1[\0-\x08\x15]": "parquet",
}
_TEXT = {
    r'\A"?\w+"?,': "table",  # first, as a name in a table may look like any of the marks below
    r"\A\s*%+\s*MatrixMarket": "mtx",
    r"\A\s*<(?s:.*)<(\w+:)?gexf\b|\A\s*<(\w+:)?gexf\b": "gexf",
    r"\A\s*<(\?xml|!--|!DOCTYPE|(\w+:)?graphml\b)": "graphml",
    r"\A\s*<[\w:]+(\s+[\w:]+\s*=|>(?s:.*)</\w)": "graphml",  # which refuses other XML
    r"^[ \t]*<(NUMBER OF (ZONES|NODES|LINKS)|END OF METADATA)>": "tntp",
    r"^[ \t]*(VERTEX|EDGE)_(SE[23]|XY|TRACKXYZ)[\w:]*[ \t]+\d": "g2o",
    r"^[ \t]*\*vertices\b": "pajek",
    r"^[ \t]*(NODE_COORD_SECTION|EDGE_WEIGHT_TYPE[ \t]*:)": "tsplib",
    r"^[ \t]*(function\s+mpc\b|mpc\.\w+\s*=)": "matpower",
    r"""^([ \t]*Creator[ \t]+"[^"]*")?[ \t]*graph\s*\[""": "gml",
}
_SUFFIXES = {
    ".gml": "gml", ".graphml": "graphml", ".gexf": "gexf", ".m": "matpower", ".tsp": "tsplib",
    ".adjlist": "adjlist", ".mtx": "mtx", ".paj": "pajek", ".sif": "sif",
}  # fmt: skip
# With a header or a weight, a file called .sif is a table.
_NOT_SIF = re.compile(r"(?i)\s*\S+\s+((interaction|relation|target|to\b)\S*\s|\S+\s+\d*\.\d+\s*\n)")
_JSON = re.compile(r"""\{\s*("[^"\n]*"\s*:|\}\s*$)|\[\s*[\[{]""")
_HEAD = 20_000


def detect_format(source: Source[FileOptions]) -> str:
    if source.options.format:
        return source.options.format
    head = source.data[:_HEAD]
    if head.startswith(b"PK\x03\x04"):
        return _zipped(source)
    if form := next((form for magic, form in _BINARY.items() if re.match(magic, head)), None):
        return form
    refuse_binary(head, source)
    if source.suffix in (".mat", ".npy", ".npz", ".xlsx", ".parquet") and b"\0" in head:
        return source.suffix[1:]
    refuse_text(source)
    text = source.text[:_HEAD]
    if _JSON.match(past_comments(text)):
        return "json"
    found = (form for mark, form in _TEXT.items() if re.search(mark, text, re.I | re.M))
    form = next(found, _SUFFIXES.get(source.suffix, "table"))
    return "table" if form == "sif" and _NOT_SIF.match(past_comments(text)) else form


def read_table(
    source: Source[FileOptions], form: str, sheets: tuple[str, ...], names_alone: bool = False
) -> Table:
    """The table in a file of one of `TABLE_FORMATS`. `sheets` are the likely worksheets' names."""
    if form in ARRAY_FORMATS:
        return as_table(source, choose_array(source, read_arrays(source, form)))
    if form == "parquet":
        return read_parquet(source)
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
