"""Opening copies of what release 0.1.0 stored."""

import json
import shutil
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

PROJECT, STORED = Path(__file__).parent / "project", Path(__file__).parent / "format-1"
JOB = (STORED / "job.txt").read_text().strip()
OPTIMUM = (2 * 4**0.5 + 2 * 6**0.5) ** 2  # of a path: (Σ √(pairs that the edge separates))²


def unpack_store(folder, served=True):
    """Make mlflow.db and artifacts/. Without a server, artifacts are reached by their path."""
    with tarfile.open(STORED / "mlflow.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    script = (folder / "mlflow.sql").read_text()
    if not served:
        script = script.replace("mlflow-artifacts:", (folder / "artifacts").as_uri())
    with closing(sqlite3.connect(folder / "mlflow.db", isolation_level=None)) as database:
        database.executescript(script)
    return f"sqlite:///{folder}/mlflow.db"


def copy_output(name, folder, uri):
    """An output folder, as if its store had always been at this address."""
    out = shutil.copytree(STORED / name, folder / name)
    receipt = out / "tracking/receipt.json"
    receipt.write_text(json.dumps({**json.loads(receipt.read_text()), "uri": uri}))
    return out


def family(client, parent):
    """The parent run with this id, then its children by name."""
    run = client.get_run(parent)
    children = client.search_runs([run.info.experiment_id], f"tags.mlflow.parentRunId = '{parent}'")
    return [run, *sorted(children, key=lambda child: child.info.run_name)]


def curve(client, run, metric="loss"):
    return sorted((p.step, p.value) for p in client.get_metric_history(run.info.run_id, metric))
