"""`gradnet run`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gradnet_platform._cli.options import Address, Json, Overwrite, Resume, Set


def run(
    problem: Annotated[
        str, typer.Argument(help="A problem file, or the name of a bundled example.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The result folder.  [default: results/NAME]")
    ] = None,
    assignments: Set = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Optimise a network, and record the run in MLflow."""
    from gradnet_platform._atomic import to_json
    from gradnet_platform._cli.terminal import Terminal, default_folder
    from gradnet_platform._tracking.journal import Journal

    # The uploader imports MLflow on another core while this process imports torch.
    with Terminal() as terminal, Journal(terminal.note) as journal:
        from gradnet_platform._problem.document import parse_assignments
        from gradnet_platform._problem.problem import load_problem
        from gradnet_platform._runs.run import run_problem

        loaded = load_problem(problem, parse_assignments(assignments or []))
        out = out or default_folder(loaded.keys.name)
        options: dict[str, Any] = {"resume": resume, "overwrite": overwrite, "address": address}
        result = run_problem(loaded, out, terminal, journal=journal, **options)
    print(to_json(result) if as_json else describe(result, out))
    if result["status"] != "finished":
        raise typer.Exit(1)


def describe(result: dict[str, Any], out: Path) -> str:
    """A result for a person to read."""
    from gradnet_platform._cli.terminal import detail_rows, table, value_of

    rows = {"status": _status(result)}
    if result["value"] is not None:
        before = "the base has" if result["base_value"] is not None else "it started at"
        reference = (
            result["initial_value"] if result["base_value"] is None else result["base_value"]
        )
        estimate = ", an estimate" if result["metrics"].get("estimate") else ""
        rows["value"] = (
            f"{value_of(result)} ({result['objective']}{estimate}; {before} {reference or 0:.8g})"
        )
    if result["gap"] is not None:
        side = "above" if result["maximize"] else "below"
        rows["optimum"] = (
            f"within {100 * result['gap']:.2g}%: no admissible network is {side} "
            f"{result['bound']:.8g}"
        )
    rows.update(detail_rows(result))
    if (budget := result["budget"]) and budget["unspent"]:
        left = (
            f"{budget['unspent']:.6g} is unspent"
            if budget["unspent"] > 0
            else f"overspent by {-budget['unspent']:.6g}"
        )
        rows["budget"] = f"{left}, of {budget['total']:.6g}"
    if result["metrics"]:
        rows["metrics"] = ", ".join(
            f"{name} {value:.4g}" for name, value in result["metrics"].items() if value is not None
        )
    rows["time"] = f"{result['solve_seconds']:.3g} s of optimisation"
    files = ("changes.csv", "edges.csv", "nodes.csv", "network.png", "result.json")
    return table(result, rows, out, files)


def _status(result: dict[str, Any]) -> str:
    restarts = result["restarts"]
    failed = [restart for restart in restarts if restart["status"] == "failed"]
    if result["status"] == "interrupted":
        return "interrupted. The best network so far is saved; go on with --resume."
    if result["status"] == "infeasible":
        return f"infeasible. {result['message']}"
    if result["status"] == "failed":
        return f"failed. {failed[0]['reason']}"
    return (
        f"finished, but {len(failed)} of {len(restarts)} restarts failed" if failed else "finished"
    )
