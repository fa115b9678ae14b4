"""A file of failure cases: a row for each edge or node that fails."""

from collections.abc import Hashable
from pathlib import Path

from gradnet_platform._files.formats.detection import TABLE_FORMATS, detect_format, read_table
from gradnet_platform._files.options import TableOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.table import plain

_COLUMNS = {
    "case": ("case", "scenario", "contingency"),
    "source": ("source", "from"),
    "target": ("target", "to"),
    "node": ("node",),
}
_FORM = "Give a header with `source` and `target`, or `node`, or all three, and optionally `case`."


def read_cases(path: Path, options: TableOptions) -> tuple[dict[str, list[Hashable]], list[str]]:
    """What fails in each case. Rows of one `case` fail together, and others each alone."""
    source = Source(path, options)
    if (form := detect_format(source)) not in TABLE_FORMATS:
        raise source.fault(f"this is not a table. {_FORM}")
    table = read_table(source, form, ("cases", "scenarios"), names_alone=True)
    header = table.header or table.row(0)
    roles = [next((k for k, v in _COLUMNS.items() if plain(name) in v), None) for name in header]
    if "node" not in roles and not {"source", "target"} <= set(roles):
        raise table.fault(f"no column says what fails. {_FORM}", 0)
    cases: dict[str, list[Hashable]] = {}
    for index in range(table.header is None, len(table.lines)):
        row = dict(zip(roles, table.row(index), strict=True))
        ends, node = (row.get("source"), row.get("target")), row.get("node")
        if bool(ends[0]) != bool(ends[1]) or not (ends[0] or node):
            raise table.fault("this row needs a source and a target, or a node. Fill it in.", index)
        if "case" in row and not row["case"]:
            raise table.fault("this row has no case. Repeat the name in each of its rows.", index)
        lost = [item for item in (ends if ends[0] else None, node) if item]
        name = row.get("case") or (f"{ends[0]} – {ends[1]}" if ends[0] else str(node))
        cases.setdefault(name, []).extend(lost)
    if not cases:
        raise source.fault("there are no cases below the header. Add a row for each failure.")
    unused = [name for name, role in zip(header, roles, strict=True) if name and not role]
    notes = [f"Column {name!r} is not used: every case counts alike." for name in unused]
    return cases, [*source.notes, *notes]
