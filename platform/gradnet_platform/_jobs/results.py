"""Bringing a job's output folder home."""

import json
import re
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gradnet_core import InputError
from gradnet_platform._atomic import write_json, write_text
from gradnet_platform._jobs.api import dashboard_address
from gradnet_platform._jobs.bundle import INPUTS
from gradnet_platform._jobs.client import find_job
from gradnet_platform._jobs.job_store import JobStore, own_store
from gradnet_platform._runs import folder
from gradnet_platform._runs.results import NODES
from gradnet_platform._tracking.delivery import Delivery

_WITH_PATHS = ("problem.yaml", "best.yaml", "trials.csv", "campaign.json", "result.json")


def check_out(out: Path, overwrite: bool, inputs: Sequence[Path] = ()) -> list[str]:
    """The names that a job's results may take here. Refuses to replace anything unasked."""
    usable = folder.Folder(out, "run", (), resume=False, overwrite=True).names
    names = [name for name in (*folder.WRITTEN, INPUTS) if name != NODES or name in usable]
    folder.check_folder(out, "", names, inputs, resume=False, overwrite=overwrite)
    return names


def find_store(job: str, address: str | None) -> JobStore:
    """This machine's MLflow server, or else the one that the job has reported."""
    if store := own_store():
        return store
    if dashboard_address(address):
        cluster, submission = find_job(job, address)
        if location := cluster.report(submission):
            return JobStore(location["uri"])
        # A job of release 0.1.0 wrote no report, and named its server only in its log.
        if link := re.search(r"its MLflow run: (\S+)/#/experiments/", cluster.log(submission.id)):
            return JobStore(link[1])
    raise InputError(f"set MLFLOW_TRACKING_URI to the server that holds the results of {job}.")


def fetch(store: JobStore, job: str, out: Path, overwrite: bool) -> None:
    """Make `out` the job's output folder as last saved, with its inputs, to run anywhere."""
    check_out(out, overwrite)
    run_id = store.run(job).info.run_id
    with folder.locked(out), tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as scratch:
        inputs, state = Path(scratch, "in"), Path(scratch, "out")
        store.restore(run_id, inputs, state)
        if (inputs / INPUTS).exists():
            (inputs / INPUTS).rename(state / INPUTS)
        _localise(state, job)
        replace(Delivery.read(state), uri=store.shown).write(state)
        names = check_out(out, overwrite)
        if NODES not in names:
            _leave_nodes_alone(state, out)
        folder.clear(out, names)
        for name in names:
            if (state / name).exists():
                (state / name).rename(out / name)


def read_summary(out: Path) -> dict[str, Any] | None:
    """A folder's campaign.json or result.json, if it has one yet."""
    files = filter(Path.is_file, (out / "campaign.json", out / "result.json"))
    return next((json.loads(file.read_text("utf-8")) for file in files), None)


def _leave_nodes_alone(state: Path, out: Path) -> None:
    """The folder's nodes.csv is the user's, so no later --overwrite may take it for a result."""
    for file in filter(
        Path.is_file, (state / f"checkpoints/{k}.json" for k in ("run", "campaign"))
    ):
        manifest = json.loads(file.read_text("utf-8"))
        written = [name for name in manifest.get("written", ()) if name != NODES]
        write_json(file, {**manifest, "written": written})
    if (state / NODES).exists():
        warnings.warn(
            f"{out / NODES} is yours: see network.graphml for the variables.", stacklevel=1
        )


def _localise(state: Path, job: str) -> None:
    """Turn the head's paths of the inputs into paths relative to the folder."""
    on_the_head = re.compile(rf"""/[^\s,'"]*?gradnet-{job}/in/""")
    for file in (state / name for name in _WITH_PATHS):
        if file.is_file():
            write_text(file, on_the_head.sub("", file.read_bytes().decode()))
