"""`gradnet tune`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gradnet_platform._cli.options import Address, Json, Overwrite, Resume, Set


def tune(
    campaign: Annotated[Path, typer.Argument(help="A campaign file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The output folder.  [default: results/NAME]")
    ] = None,
    assignments: Set = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Search or sweep a problem's keys with Ray Tune."""
    from gradnet_platform._atomic import to_json
    from gradnet_platform._cli.terminal import Terminal, default_folder
    from gradnet_platform._problem.document import parse_assignments
    from gradnet_platform._tuning.campaign import load_campaign
    from gradnet_platform._tuning.tune import run_campaign

    loaded = load_campaign(campaign, parse_assignments(assignments or []))
    out = out or default_folder(loaded.keys.name)
    with Terminal() as terminal:
        result = run_campaign(
            loaded, out, terminal, resume=resume, overwrite=overwrite, address=address
        )
    print(to_json(result) if as_json else describe(result, out))
    if result["status"] != "finished":
        raise typer.Exit(1)


def describe(result: dict[str, Any], out: Path) -> str:
    """A campaign's summary for a person to read."""
    from gradnet_platform._cli.terminal import detail_rows, table, value_of
    from gradnet_platform._tuning.trials import brief

    statuses = {
        "finished": "finished",
        "interrupted": "interrupted. Go on with --resume.",
        "infeasible": f"infeasible: no trial meets its limits. {result.get('message')}",
        "failed": f"failed: no trial finished. {result['reason']}",
    }
    counts = [f"{count} {status}" for status, count in result["trials"].items() if count]
    rows = {
        "status": statuses[result["status"]],
        "trials": f"{', '.join(counts) or 'none'}, in {result['seconds']:.0f} s",
    }
    if result["value"] is not None:
        mean = f", the mean of {result['seeds']} seeds" if result["seeds"] > 1 else ""
        front = (out / "front.csv").exists()  # whose first point stands in place of the defaults
        default = None if front else result["default_value"]
        before = "" if default is None else f"; the defaults give {default:.8g}"
        chosen = [f"{k}={brief(v)}" for k, v in result["best_params"].items() if v is not None]
        which = f"trial {result['best_trial']}" if result["best_trial"] or front else "the defaults"
        rows["value"] = f"{value_of(result)} ({result['objective']}{mean}{before})"
        rows["best"] = ", ".join([which, *chosen])
    rows.update(detail_rows(result))
    files = ("front.csv", "front.png", "best.yaml", "trials.csv", "search.png")
    return table(result, rows, out, files)
