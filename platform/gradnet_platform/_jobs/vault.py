"""A job's inputs and output folder, kept with its MLflow run so that they outlive the cluster."""

import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from gradnet_core import GradNetError, InputError
from gradnet_platform._jobs.api import JOB_KEY
from gradnet_platform._tracking import store
from gradnet_platform._tracking.delivery import FOLDER, JOURNAL

ATTEMPT_KEY = f"{JOB_KEY}.attempt"
_STATE_KEY = f"{JOB_KEY}.state"
_ARTIFACTS = "job"
_INPUTS = "inputs.zip"
_SLOTS = ("state-a.zip", "state-b.zip")  # taken in turn, so that a broken upload costs nothing
# Each record is copied before the files that it speaks of, so that a copy made during a run is
# one that a resume can use: the delivery, the trials' records, checkpoints, results, the journal.
_COPY_ORDER = (f"{FOLDER}/*.json", "checkpoints/*.json", "checkpoints/*", "**/*")


class Vault:
    """An MLflow server, as the place where jobs keep what they have."""

    def __init__(self, uri: str) -> None:
        self.uri, self.shown = uri, store.without_secrets(uri)
        if urlsplit(uri).scheme not in ("http", "https"):
            raise InputError(
                f"the workers cannot use the MLflow store {self.shown}, since it is not a server. "
                "Set MLFLOW_TRACKING_URI to an MLflow server's http(s) address."
            )

    def experiment(self, name: str, create: bool = True) -> Any:
        """The experiment, if machines that share no disk can use it."""
        with self._talking():
            if create:
                store.open_experiment(self._client, self.uri, name)
            found = self._client.get_experiment_by_name(name)
        if create and urlsplit(found.artifact_location).scheme in ("", "file"):
            raise InputError(
                f"the workers cannot use the MLflow experiment {name!r} at {self.shown}: it keeps "
                f"artifacts in the local folder {found.artifact_location}. Name a new experiment "
                "in MLFLOW_EXPERIMENT_NAME, on a server that runs with --artifacts-destination."
            )
        return found

    def experiment_of(self, run: Any) -> Any:
        with self._talking():
            return self._client.get_experiment(run.info.experiment_id)

    def try_writing(self, experiment: Any) -> None:
        """Fail now, and not after the work, if this machine cannot store artifacts."""
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        with self._talking(), tempfile.NamedTemporaryFile(prefix="gradnet-probe-") as probe:
            artifacts = get_artifact_repository(experiment.artifact_location, self.uri)
            artifacts.log_artifact(probe.name)
            with suppress(Exception):  # a store may allow writing and not deleting
                artifacts.delete_artifacts(Path(probe.name).name)

    def runs(self, job: str | None = None) -> list[Any]:
        """The parent run of this job, or of every job. `job` has passed `job_id`."""
        wanted = f"tags.`{JOB_KEY}` " + (f"= '{job}'" if job else "LIKE '%'")
        with self._talking():
            found = self._client.search_experiments()
            experiments = [experiment.experiment_id for experiment in found]
            return list(self._client.search_runs(experiments, wanted)) if experiments else []

    def run(self, job: str) -> Any:
        """The parent run of this job."""
        if not (found := self.runs(job)):
            raise InputError(
                f"{self.shown} holds nothing of the job {job}. Check the id with `gradnet jobs "
                "list`, and MLFLOW_TRACKING_URI. If the job never got under way, submit it again."
            )
        return found[0]

    def tags(self, run_id: str) -> dict[str, str]:
        with self._talking():
            return dict(self._client.get_run(run_id).data.tags)

    def tag(self, run_id: str, key: str, text: str) -> None:
        with self._talking():
            self._client.set_tag(run_id, key, text)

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
            with self._talking(), tempfile.TemporaryDirectory() as scratch:
                file = self._client.download_artifacts(run_id, f"{_ARTIFACTS}/{name}", scratch)
                with zipfile.ZipFile(file) as archive:
                    archive.extractall(folder)

    def close_strays(self, experiment_id: str, run_id: str) -> None:
        """End the children that a lost attempt began after its last save, if none took them up."""
        wanted = f"tags.`mlflow.parentRunId` = '{run_id}' and status = 'RUNNING'"
        with self._talking():
            for run in self._client.search_runs([experiment_id], wanted):
                self._client.set_terminated(run.info.run_id, "KILLED")

    def _upload(self, run_id: str, name: str, folder: Path, files: Iterator[Path]) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, name)
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for file in files:
                    with suppress(FileNotFoundError):  # a checkpoint that is no longer needed
                        archive.writestr(file.relative_to(folder).as_posix(), file.read_bytes())
            with self._talking():
                self._client.log_artifact(run_id, str(path), _ARTIFACTS)

    @cached_property
    def _client(self) -> Any:
        os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
        return store.open_client(self.uri)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # each kind of artifact store has errors of its own
            reason = store.explain(error, self.uri).rstrip(".")
            if re.search(r"code 40[13]\b|40[13] Client|UNAUTHENTICATED|PERMISSION_DENIED", reason):
                fix = "Set MLFLOW_TRACKING_TOKEN, or MLFLOW_TRACKING_USERNAME and _PASSWORD"
            else:
                fix = "Check the server, and MLFLOW_TRACKING_URI"
            raise GradNetError(f"MLflow at {reason}. {fix}.") from None


def own_vault() -> Vault | None:
    """The server that this machine's environment names."""
    return Vault(uri) if (uri := os.environ.get("MLFLOW_TRACKING_URI")) else None


def state_files(out: Path) -> Iterator[Path]:
    """The files of an output folder that may be in use, without locks and half-written files."""
    seen = {out / JOURNAL}
    for pattern in _COPY_ORDER:
        for file in sorted(set(out.glob(pattern)) - seen):
            if file.is_file() and not file.name.startswith("."):
                seen.add(file)
                yield file
    yield out / JOURNAL
