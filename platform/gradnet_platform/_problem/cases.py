"""A file of failure cases: a row for each edge or node that fails."""

from collections.abc import Hashable
from pathlib import Path

from gradnet_platform._files.options import TableOptions
from gradnet_platform._files.rows import read_rows
from gradnet_platform._files.text import fault

_ROLES = {
    **dict.fromkeys(("case", "scenario", "contingency"), "case"),
    **dict.fromkeys(("source", "from"), "source"),
    **dict.fromkeys(("target", "to"), "target"),
    "node": "node",
}


def read_cases(path: Path, options: TableOptions) -> tuple[dict[str, list[Hashable]], list[str]]:
    """What fails in each case. Rows of one `case` fail together, and others each alone."""
    header, rows = read_rows(path, list(_ROLES), options)
    roles = [_ROLES.get(name) for name in header]
    if "node" not in roles and not {"source", "target"} <= set(roles):
        raise fault(
            path, "no column says what fails. Name them `source` and `target`, or `node`, or both."
        )
    cases: dict[str, list[Hashable]] = {}
    for line, cells in rows.items():
        row = dict(zip(roles, cells, strict=True))
        ends, node = (row.get("source"), row.get("target")), row.get("node")
        if bool(ends[0]) != bool(ends[1]) or not (ends[0] or node):
            raise fault(path, "this row needs a source and a target, or a node. Fill it in.", line)
        if "case" in row and not row["case"]:
            raise fault(path, "this row has no case. Repeat the name in each of its rows.", line)
        name = row.get("case") or (f"{ends[0]} – {ends[1]}" if ends[0] else str(node))
        cases.setdefault(name, []).extend(item for item in (ends[0] and ends, node) if item)
    unused = [name for name, role in zip(header, roles, strict=True) if name and not role]
    return cases, [f"Column {name!r} is not used: every case counts alike." for name in unused]
