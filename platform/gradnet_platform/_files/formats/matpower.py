"""MATPOWER cases. Their tables are parsed as text; no MATLAB code is run."""

import re
from collections.abc import Iterator

import numpy as np

from gradnet_core._internal import Array
from gradnet_platform._files.edges.records import Records, take_weights
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.numbers import parse
from gradnet_platform._files.tables.table import Table

_BUS = ("type", "Pd", "Qd", "Gs", "Bs", "area", "Vm", "Va", "baseKV", "zone", "Vmax", "Vmin")
_BRANCH = ("r", "x", "b", "rateA", "rateB", "rateC", "ratio", "angle")
_BRANCH_STATUS, _GENERATOR_STATUS = 10, 7
_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z)")


def read_matpower(source: Source[GraphOptions]) -> Records:
    code = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), source.text)
    code = re.sub(r"[%#].*", "", code)
    tables = {name: _table(source, code, name) for name in ("bus", "branch", "gen")}
    if change := re.search(r"(?m)^[ \t]*(?:\w+\.)?(?:bus|branch|gen)\(.*=", code):
        line = code.count("\n", 0, change.start()) + 1
        source.note(f"The code from line {line} changes the tables. It was not run.")
    base = re.search(r"baseMVA\s*=\s*([^;\s]+)", code)
    return case_records(source, tables, parse(base[1], ".") if base else None)


def case_records(
    source: Source[GraphOptions], tables: dict[str, Table | None], base_power: float | None
) -> Records:
    """The buses, and the branches that are in service."""
    bus, branch, generators = tables["bus"], tables["branch"], tables["gen"]
    if bus is None or branch is None or branch.width < 2:
        raise source.fault(
            "a MATPOWER case needs the tables `mpc.bus = [ … ];` and `mpc.branch = [ … ];`. "
            "MATLAB code is never run: save other data as .mat or CSV."
        )
    names = bus.names(0)
    position = {name: i for i, name in enumerate(names)}
    node_data = _columns(bus, _BUS, 1)
    if generators is not None and generators.width > 1:
        output = generators.numbers([1])[:, 0] * _in_service(generators, _GENERATOR_STATUS)
        node_data["Pg"] = np.bincount(_buses(generators, 0, position), output, len(names))
        if base_power and "Pd" in node_data:
            node_data["power"] = (node_data["Pg"] - bus.numbers([2])[:, 0]) / base_power
    live = _in_service(branch, _BRANCH_STATUS)
    if not live.all():
        source.note(f"{(~live).sum():,} branch(es) out of service were left out.")
    edges = np.stack([_buses(branch, column, position)[live] for column in (0, 1)])
    edge_data = {name: column[live] for name, column in _columns(branch, _BRANCH, 2).items()}
    if "x" in edge_data and edge_data["x"].dtype != object:
        with np.errstate(divide="ignore", over="ignore"):
            edge_data = {"1/x": 1 / edge_data["x"], **edge_data}
    weights = take_weights(edge_data, edges.shape[1], source)
    return Records(names, edges, weights, False, node_data, edge_data)


def _table(source: Source[GraphOptions], code: str, name: str) -> Table | None:
    if not (start := re.search(rf"(?m)(?:^|;)[ \t]*(?:\w+\.)?{name}\s*=\s*\[", code)):
        return None
    line, end = code.count("\n", 0, start.end()) + 1, code.find("]", start.end())
    if end < 0 or "[" in (body := code[start.end() : end]):
        raise source.fault(f"the table {name} is never closed. Check that the file is whole.", line)
    if not (rows := list(_rows(body, line))):
        return None
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            sizes = f"{len(cells)} entries, but the first has {len(rows[0][1])}"
            raise source.fault(f"this row of {name} has {sizes}. Correct it.", number)
    return Table.of(source, rows)


def _rows(body: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    begun = ""
    for number, line in enumerate(body.split("\n"), first_line):
        line, continues, _ = line.partition("...")
        begun += " " + line
        if not continues:
            rows = (row.replace(",", " ").split() for row in begun.split(";"))
            yield from ((number, row) for row in rows if row)
            begun = ""


def _columns(table: Table, names: tuple[str, ...], start: int) -> dict[str, Array]:
    return {name: table.attribute(i) for i, name in enumerate(names, start) if i < table.width}


def _in_service(table: Table, column: int) -> Array:
    if column >= table.width:
        return np.ones(len(table.cells), bool)
    return np.asarray(table.numbers([column])[:, 0] > 0)


def _buses(table: Table, column: int, position: dict[str, int]) -> Array:
    found = np.array([position.get(name, -1) for name in table.cells[:, column].tolist()])
    if (found < 0).any():
        row = int(found.argmin())
        raise table.fault(
            f"bus {table.cells.text(row, column)} is not in the bus table. Add it.", row
        )
    return found
