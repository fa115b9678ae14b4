"""`gradnet inspect`: how a file is read."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gradnet_platform._atomic import to_json

_NOT_READER_OPTIONS = ("file", "as_json", "kind", "lambda2")


def _flag(text: str, *names: str, panel: str = "Reading any file") -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)


def _graph_flag(text: str, *names: str) -> Any:
    return _flag(text, *names, panel="Reading a graph")


def _series_flag(text: str, *names: str) -> Any:
    return _flag(text, *names, panel="Reading a time series")


def inspect(
    file: Annotated[Path, typer.Argument(help="A graph, a node table or a time series.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON alone.")] = False,
    kind: Annotated[str | None, typer.Option("--as", help="graph, nodes or series.")] = None,
    lambda2: Annotated[bool, typer.Option(help="Compute λ₂, the slow part if large.")] = True,
    format: Annotated[str | None, _flag("table, xlsx, mtx, gml, graphml, pajek, …")] = None,
    encoding: Annotated[str | None, _flag("The code page, such as cp1250.")] = None,
    delimiter: Annotated[str | None, _flag("One character, or tab or space.")] = None,
    decimal: Annotated[str | None, _flag("The decimal mark: . or ,")] = None,
    header: Annotated[bool | None, _flag("Whether the first row is a header.")] = None,
    columns: Annotated[str | None, _flag("Names for the columns, with commas between.")] = None,
    sheet: Annotated[str | None, _flag("The worksheet of a workbook.")] = None,
    variable: Annotated[str | None, _flag("The array in a .mat or .npz file.")] = None,
    id: Annotated[str | None, _flag("The column or attribute that names the nodes.")] = None,
    where: Annotated[list[str] | None, _flag("Keep the rows with NAME=VALUE. May repeat.")] = None,
    coordinates: Annotated[str | None, _flag("What x and y are: degrees or plane.")] = None,
    layout: Annotated[str | None, _graph_flag("edges or matrix.")] = None,
    source: Annotated[str | None, _graph_flag("The sources' column: a name or position.")] = None,
    target: Annotated[str | None, _graph_flag("The targets' column.")] = None,
    weight: Annotated[str | None, _graph_flag("A column or attribute, or none.")] = None,
    directed: Annotated[bool | None, _graph_flag("Direction.", "--directed/--undirected")] = None,
    bipartite: Annotated[bool | None, _graph_flag("Whether each column has its own ids.")] = None,
    repeated: Annotated[str | None, _graph_flag("Merge repeats: sum, mean, max or min.")] = None,
    rows: Annotated[str | None, _graph_flag("A matrix's rows are targets or sources.")] = None,
    labels: Annotated[Path | None, _graph_flag("A file of names for a matrix's rows.")] = None,
    symmetrize: Annotated[str | None, _graph_flag("mean, max, min or sum.")] = None,
    largest_component: Annotated[
        bool | None, _graph_flag("Keep only the largest component.", "--largest-component")
    ] = None,
    time: Annotated[str | None, _series_flag("The times' column, or none.")] = None,
    time_format: Annotated[str | None, _series_flag("Such as %d/%m/%Y, %M:%S or number.")] = None,
    value: Annotated[str | None, _series_flag("The values' column in a long table.")] = None,
    time_step: Annotated[float | None, _series_flag("The time between rows.")] = None,
    transpose: Annotated[bool | None, _series_flag("Each row is a node.", "--transpose")] = None,
) -> None:
    """Show how a file is read, and what was decided on the way."""
    given = {k: v for k, v in locals().items() if v is not None and k not in _NOT_READER_OPTIONS}
    from gradnet_platform._files.summary import summarize

    if columns is not None:
        given["columns"] = [name.strip() for name in columns.split(",")]
    if where is not None:
        given["where"] = _conditions(where)
    if labels is not None:
        given["labels"] = labels.absolute()
    summary = summarize(file, given, kind, lambda2)
    typer.echo(to_json(summary) if as_json else _describe(summary))


def _conditions(stated: list[str]) -> dict[str, list[str]]:
    from gradnet_core import InputError

    found: dict[str, list[str]] = {}
    for condition in stated:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"needs NAME=VALUE, but got {condition!r}.", "--where")
        found.setdefault(name, []).append(value)
    return found


def _describe(summary: dict[str, Any]) -> str:
    facts = {key: value for key, value in summary.items() if value not in (None, [])}
    decisions = facts.pop("decisions", [])
    lines = [f"{key.replace('_', ' '):<17}{_shown(value)}" for key, value in facts.items()]
    return "\n".join([*lines, "", *(f"- {decision}" for decision in decisions)]).rstrip()


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value if value.isprintable() else repr(value)
    return f"{value:,.10g}"
