"""A job on the head: `gradnet run` or `gradnet tune`, with its output folder saved to MLflow."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from gradnet_core import GradNetError, InputError
from gradnet_platform._jobs.api import JOB_KEY
from gradnet_platform._jobs.bundle import STATEMENT
from gradnet_platform._jobs.job_store import SUBMISSION_KEY, JobStore, own_store
from gradnet_platform._jobs.request import JobRequest, report
from gradnet_platform._jobs.results import read_summary
from gradnet_platform._problem.document import read_document
from gradnet_platform._runs.interrupts import Interrupts
from gradnet_platform._tracking import store as tracking
from gradnet_platform._tracking.delivery import JOURNAL, UPLOADER_LOCK, Delivery
from gradnet_platform._tracking.journal import PARENT
from gradnet_platform._tracking.uploader import Uploader
from gradnet_platform._tuning.campaign import is_campaign

_SAVE_SECONDS = 5.0
_SAVE_SHARE = 0.05  # of the time, at most, goes on saving a large folder
_LAST_SAVE_SECONDS = 600.0


class Superseded(GradNetError):
    """The job was taken for lost, and has been resumed elsewhere."""


def choose_store(request: JobRequest) -> tuple[JobStore, Any]:
    """The submitter's MLflow server and experiment, or else the cluster's own.

    The cluster's address is tried first: it may be the same server that the submitter reaches
    through a tunnel, and it may hold the credentials that no job is sent.
    """
    if request.uri is None:
        if (store := own_store()) is None:
            raise InputError(
                "results come back through an MLflow server, and neither this machine nor the "
                "cluster names one. Set MLFLOW_TRACKING_URI to a server that both can reach."
            )
        if request.resumes:
            return store, store.experiment_of(request.job)
        return store, store.experiment(request.experiment or tracking.experiment_name())
    reason = ""
    for uri in filter(None, (os.environ.get("MLFLOW_TRACKING_URI"), request.uri)):
        try:
            found = (store := JobStore(uri)).experiment(str(request.experiment), create=False)
            if found and found.creation_time == request.created:
                return store, found
            reason = f"There, {store.shown} is another server."
        except GradNetError as error:
            reason = f"There: {error}"
    raise GradNetError(
        f"the cluster cannot use the MLflow address {request.uri}. {reason} Give an address that "
        "the cluster reaches too, or start its head with its own MLFLOW_TRACKING_URI for that "
        "server. Credentials are never sent with a job: set them on the head."
    )


class StateSaver:
    """Saves one submission's output folder, from the moment that its parent run exists."""

    def __init__(
        self, request: JobRequest, store: JobStore, experiment_id: str, home: Path
    ) -> None:
        self._request, self._store, self._experiment_id = request, store, experiment_id
        self.inputs, self.out = home / "in", home / "out"
        self._run_id: str | None = None
        self._due, self._trouble = 0.0, ""
        self._restored = 0  # the journal's length before this submission

    def unpack(self) -> None:
        """Lay out the inputs, and the last saved state if there is one."""
        if not self._request.resumes:
            shutil.copytree(_shipped(), self.inputs)
            return
        self._run_id = run_id = self._store.run(self._request.job).info.run_id
        self._store.tag(run_id, SUBMISSION_KEY, self._request.submission)
        self._store.restore(run_id, self.inputs, self.out)
        self._restored = self._journalled()

    def save_if_due(self) -> bool:
        """Returns whether the folder has just been saved."""
        self._run_id = self._run_id or Delivery.read(self.out).run_ids.get(PARENT)
        began = time.monotonic()
        if not self._run_id or began < self._due or self._journalled() == self._restored:
            return False
        try:
            self._save(self._run_id)
            self._trouble = ""
        except Superseded:
            raise
        except (GradNetError, OSError) as error:
            if not self._trouble:
                print(f"The job could not be saved, and will try again. {error}")
            self._trouble = str(error)
        ended = time.monotonic()
        self._due = ended + (_SAVE_SECONDS if self._trouble else _pause(ended - began))
        return not self._trouble

    def save_last(self) -> None:
        """Deliver what MLflow could not take while the work ran, and save the folder."""
        if self._journalled() == self._restored:  # it was refused, or stopped before it began
            return
        deadline = time.monotonic() + _LAST_SAVE_SECONDS
        with FileLock(self.out / UPLOADER_LOCK):  # the uploader of work that was killed may go on
            uploader = Uploader(self.out, self._store.uri)
            while True:
                delivered, self._due = uploader.deliver(), 0.0
                if self.save_if_due():
                    break
                if time.monotonic() > deadline:
                    raise GradNetError(
                        f"the results could not be saved to MLflow. They are in {self.out} on the "
                        f"head: copy them from there. {self._trouble}"
                    )
                time.sleep(_SAVE_SECONDS)
        if not delivered:
            job = self._request.job
            print(
                "The records that MLflow has not received are saved with the job. To deliver "
                f"them: gradnet jobs fetch {job} --out DIR, then gradnet sync DIR"
            )
        elif self._request.resumes:
            with suppress(GradNetError):
                self._store.close_strays(self._experiment_id, str(self._run_id))

    def _save(self, run_id: str) -> None:
        request, store = self._request, self._store
        tags = store.tags(run_id)
        if tags.get(SUBMISSION_KEY, request.submission) != request.submission:
            raise Superseded(f"this job goes on as {tags[SUBMISSION_KEY]}, so it ends here.")
        store.save_state(run_id, self.out)
        if JOB_KEY not in tags:
            store.save_inputs(run_id, _shipped())
            store.tag(run_id, JOB_KEY, request.job)  # last, so that a job that is found is whole
        summary = read_summary(self.out) or {}
        report(
            {"uri": store.shown, "experiment_id": self._experiment_id, "run_id": run_id}
            | {"infeasible": summary.get("status") == "infeasible" and summary["message"]}
        )

    def _journalled(self) -> int:
        journal = self.out / JOURNAL
        return journal.stat().st_size if journal.exists() else 0


def _shipped() -> Path:
    """Where Ray has unpacked the inputs."""
    return next(folder for folder in map(Path, sys.path) if (folder / STATEMENT).is_file())


def _pause(seconds_to_save: float) -> float:
    return max(_SAVE_SECONDS, seconds_to_save / _SAVE_SHARE)


def _work(request: JobRequest, saver: StateSaver, env: dict[str, str], stopping: Interrupts) -> int:
    statement = saver.inputs / STATEMENT
    verb = "tune" if is_campaign(read_document(statement)) else "run"
    command = [sys.executable, "-P", "-m", "gradnet_platform", verb, str(statement)]
    command += ["--out", str(saver.out), "--resume", "--json"]
    command += [f"--set={assignment}" for assignment in request.assignments]
    with subprocess.Popen(command, cwd=saver.inputs, env=env, stdout=subprocess.DEVNULL) as work:
        try:
            told = False
            while work.poll() is None:
                if stopping() and not told:  # Ray signals the work too, if it had begun
                    work.terminate()
                    told = True
                saver.save_if_due()
                time.sleep(0.2)
        finally:
            work.kill()
    if work.returncode < 0 and not stopping():
        print(f"The job was killed by signal {-work.returncode}. Check the head's memory.")
    return work.returncode if work.returncode >= 0 else 1


def run_job(request: JobRequest) -> int:
    """Do what was asked, and return the exit code."""
    # The same path for every submission, since runs record the paths of their inputs.
    home = Path(tempfile.gettempdir(), f"gradnet-{request.job}")
    with Interrupts() as stopping:
        store, experiment = choose_store(request)
        store.try_writing(experiment)
        env = {
            **os.environ,
            "MLFLOW_TRACKING_URI": store.uri,
            "MLFLOW_EXPERIMENT_NAME": experiment.name,
        }
        os.environ[tracking.TIMEOUT] = "120"  # it answers, and a folder may be large
        shutil.rmtree(home, ignore_errors=True)
        home.mkdir(mode=0o700)
        saver = StateSaver(request, store, experiment.experiment_id, home)
        saver.unpack()
        code = _work(request, saver, env, stopping)
        saver.save_last()
        shutil.rmtree(home, ignore_errors=True)
    return code
