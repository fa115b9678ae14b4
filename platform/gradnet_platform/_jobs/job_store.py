"""A job's inputs and output folder, kept with its MLflow run so that they outlive the cluster."""

import os
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from gradnet_core import InputError
from gradnet_platform._jobs.api import JOB_KEY
from gradnet_platform._tracking import store as tracking
from gradnet_platform._tracking.delivery import FOLDER, JOURNAL

SUBMISSION_KEY = f"{JOB_KEY}.attempt"
_STATE_KEY = f"{JOB_KEY}.state"
_ARTIFACTS = "job"
_EXPERIMENTS = 100  # in one search for runs
_INPUTS = "inputs.zip"
_SLOTS = ("state-a.zip", "state-b.zip")  # taken in turn, so that a broken upload costs nothing
# Each record is copied before the files that it speaks of, so that a copy made during a run is
# one that a resume can use: the delivery, the trials' records, checkpoints, results, the journal.
_COPY_ORDER = (f"{FOLDER}/*.json", "checkpoints/*.json", "checkpoints/*", "**/*")


class JobStore:
    """An MLflow server, as the place where jobs keep what they have."""

    def __init__(self, uri: str) -> None:
        self.uri, self.shown = uri, tracking.without_secrets(uri)
        if urlsplit(uri).scheme not in ("http", "https"):
            raise InputError(
                f"the workers cannot use the MLflow store {self.shown}, since it is not a server. "
                "Set MLFLOW_TRACKING_URI to an MLflow server's http(s) address."
            )

    def experiment(self, name: str, create: bool = True) -> Any:
        """The experiment, if machines that share no disk can use it."""
        with self._client() as client:
            if create:
                tracking.open_experiment(client, self.uri, name)
            found = client.get_experiment_by_name(name)
        if create and urlsplit(found.artifact_location).scheme in ("", "file"):
            raise InputError(
                f"the workers cannot use the MLflow experiment {name!r} at {self.shown}: it keeps "
                f"artifacts in the local folder {found.artifact_location}. Name a new experiment "
                "in MLFLOW_EXPERIMENT_NAME, on a server that runs with --artifacts-destination."
            )
        return found

    def experiment_of(self, job: str) -> Any:
        """The experiment in which this job can go on."""
        run = self.run(job, active=True)
        with self._client() as client:
            return client.get_experiment(run.info.experiment_id)

    def try_writing(self, experiment: Any) -> None:
        """Fail now, and not after the work, if this machine cannot store artifacts."""
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        with self._client(), tempfile.NamedTemporaryFile(prefix="gradnet-probe-") as probe:
            artifacts = get_artifact_repository(experiment.artifact_location, self.uri)
            artifacts.log_artifact(probe.name)
            with suppress(Exception):  # a store may allow writing and not deleting
                artifacts.delete_artifacts(Path(probe.name).name)

    def runs(self, job: str | None = None) -> Iterator[Any]:
        """The parent run of every job, or of this one even if deleted. `job` passed `job_id`."""
        wanted = f"tags.`{JOB_KEY}` " + (f"= '{job}'" if job else "LIKE '%'")
        with self._client() as client:
            from mlflow.entities import ViewType

            view = ViewType.ALL if job else ViewType.ACTIVE_ONLY
            ids = [e.experiment_id for e in tracking.every_page(client.search_experiments, view)]
            for i in range(0, len(ids), _EXPERIMENTS):
                some = ids[i : i + _EXPERIMENTS]
                yield from tracking.every_page(client.search_runs, some, wanted, view)

    def run(self, job: str, active: bool = False) -> Any:
        """The parent run of this job. Only an `active` one can be written to."""
        if (found := next(self.runs(job), None)) is None:
            raise InputError(
                f"{self.shown} holds nothing of the job {job}. Check the id with `gradnet jobs "
                "list`, and MLFLOW_TRACKING_URI. If the job never got under way, submit it again."
            )
        if active and found.info.lifecycle_stage != "active":
            raise InputError(
                f"the run {found.info.run_id} of the job {job}, or its experiment, has been "
                f"deleted at {self.shown}. Restore it there, or use `gradnet jobs fetch`."
            )
        return found

    def tags(self, run_id: str) -> dict[str, str]:
        with self._client() as client:
            return dict(client.get_run(run_id).data.tags)

    def tag(self, run_id: str, key: str, text: str) -> None:
        with self._client() as client:
            client.set_tag(run_id, key, text)

    def save_inputs(self, run_id: str, folder: Path) -> None:
        self._upload(run_id, _INPUTS, folder, filter(Path.is_file, folder.rglob("*")))

    def save_state(self, run_id: str, out: Path) -> None:
        """Replace the saved copy of an output folder, in one step."""
        slot = _SLOTS[self.tags(run_id).get(_STATE_KEY) == _SLOTS[0]]
        self._upload(run_id, slot, out, state_files(out))
        self.tag(run_id, _STATE_KEY, slot)

    def restore(self, run_id: str, inputs: Path, out: Path) -> None:
        """Unpack the job's inputs and its last saved output folder."""
        for name, folder in ((_INPUTS, inputs), (self.tags(run_id)[_STATE_KEY], out)):
            with self._client() as client, tempfile.TemporaryDirectory() as scratch:
                file = client.download_artifacts(run_id, f"{_ARTIFACTS}/{name}", scratch)
                with zipfile.ZipFile(file) as archive:
                    archive.extractall(folder)

    def close_strays(self, experiment_id: str, run_id: str) -> None:
        """End the children that were begun after a lost job's last save, and not taken up."""
        wanted = f"tags.`mlflow.parentRunId` = '{run_id}' and status = 'RUNNING'"
        with self._client() as client:
            for run in list(tracking.every_page(client.search_runs, [experiment_id], wanted)):
                client.set_terminated(run.info.run_id, "KILLED")

    def _upload(self, run_id: str, name: str, folder: Path, files: Iterator[Path]) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, name)
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for file in files:
                    with suppress(FileNotFoundError):  # a checkpoint that is no longer needed
                        archive.writestr(file.relative_to(folder).as_posix(), file.read_bytes())
            with self._client() as client:
                tracking.upload(client, run_id, path, _ARTIFACTS)

    @contextmanager
    def _client(self) -> Iterator[Any]:
        with tracking.explained(self.uri):
            yield tracking.open_client(self.uri)


def own_store() -> JobStore | None:
    """The server that this machine's environment names."""
    return JobStore(uri) if (uri := os.environ.get("MLFLOW_TRACKING_URI")) else None


def state_files(out: Path) -> Iterator[Path]:
    """The files of an output folder that may be in use, without locks and half-written files."""
    seen = {out / JOURNAL}
    for pattern in _COPY_ORDER:
        for file in sorted(set(out.glob(pattern)) - seen):
            if file.is_file() and not file.name.startswith("."):
                seen.add(file)
                yield file
    yield out / JOURNAL
