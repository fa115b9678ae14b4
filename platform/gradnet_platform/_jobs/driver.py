"""A job's entry point on the head: it runs `gradnet run` or `gradnet tune`, and keeps saving the
output folder to MLflow."""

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
from gradnet_platform._cli import exit_on_error
from gradnet_platform._jobs.api import JOB_KEY
from gradnet_platform._jobs.bundle import STATEMENT
from gradnet_platform._jobs.order import Order, Whereabouts
from gradnet_platform._jobs.vault import ATTEMPT_KEY, Vault, own_vault
from gradnet_platform._problem.document import read_document
from gradnet_platform._runs.interrupts import Interrupts
from gradnet_platform._tracking import store
from gradnet_platform._tracking.delivery import JOURNAL, UPLOADER_LOCK, Delivery
from gradnet_platform._tracking.journal import PARENT
from gradnet_platform._tuning.campaign import is_campaign

_SAVE_SECONDS = 5.0
_SAVE_SHARE = 0.05  # of the time, at most, goes on saving a large folder
_LAST_SAVE_SECONDS = 600.0


class Superseded(GradNetError):
    """The job was taken for lost, and has been resumed elsewhere."""


def choose_vault(order: Order) -> tuple[Vault, Any]:
    """The submitter's MLflow server and experiment, or else the cluster's own.

    The cluster's address is tried first: it may be the same server that the submitter reaches
    through a tunnel, and it may hold the credentials that no job is sent.
    """
    if order.uri is None:
        if (vault := own_vault()) is None:
            raise InputError(
                "results come back through an MLflow server, and neither this machine nor the "
                "cluster names one. Set MLFLOW_TRACKING_URI to a server that both can reach."
            )
        if order.resumes:
            return vault, vault.experiment_of(vault.run(order.job))
        return vault, vault.experiment(order.experiment or store.experiment_name())
    reason = ""
    for uri in filter(None, (os.environ.get("MLFLOW_TRACKING_URI"), order.uri)):
        try:
            found = (vault := Vault(uri)).experiment(str(order.experiment), create=False)
            if found and found.creation_time == order.created:
                return vault, found
            reason = f"There, {vault.shown} is another server."
        except GradNetError as error:
            reason = f"There: {error}"
    raise GradNetError(
        f"the cluster cannot use the MLflow address {order.uri}. {reason} Give an address that the "
        "cluster reaches too, or start its head with its own MLFLOW_TRACKING_URI for that server. "
        "Credentials are never sent with a job: set them on the head."
    )


class Keeper:
    """Saves one attempt's output folder, from the moment that its parent run exists."""

    def __init__(self, order: Order, vault: Vault, experiment_id: str, home: Path) -> None:
        self._order, self._vault, self._experiment_id = order, vault, experiment_id
        self.inputs, self.out = home / "in", home / "out"
        self._run_id: str | None = None
        self._announced, self._due, self._trouble = False, 0.0, ""
        self._restored = 0  # the journal's length before this attempt

    def unpack(self) -> None:
        """Lay out the inputs, and the last saved state if there is one."""
        if not self._order.resumes:
            shutil.copytree(_shipped(), self.inputs)
            return
        self._run_id = run_id = self._vault.run(self._order.job).info.run_id
        self._vault.tag(run_id, ATTEMPT_KEY, self._order.attempt)
        self._vault.restore(run_id, self.inputs, self.out)
        self._restored = self._journalled()

    def tend(self) -> bool:
        """Save, if that is due. Returns whether it has just been done."""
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

    def conclude(self) -> None:
        """Save the folder as the work left it."""
        if self._journalled() == self._restored:  # it was refused, or stopped before it began
            return
        with FileLock(self.out / UPLOADER_LOCK):  # the uploader of work that was killed may go on
            pass
        self._due, deadline = 0.0, time.monotonic() + _LAST_SAVE_SECONDS
        while not self.tend():
            if not self._run_id or time.monotonic() > deadline:
                raise GradNetError(
                    f"the results could not be saved to MLflow. They are in {self.out} on the "
                    f"head: copy them from there. {self._trouble}"
                )
            time.sleep(1)
        if self._order.resumes and Delivery.read(self.out).complete(self.out):
            with suppress(GradNetError):
                self._vault.close_strays(self._experiment_id, str(self._run_id))

    def _save(self, run_id: str) -> None:
        order, vault = self._order, self._vault
        tags = vault.tags(run_id)
        if tags.get(ATTEMPT_KEY, order.attempt) != order.attempt:
            raise Superseded(f"this job has been resumed as {tags[ATTEMPT_KEY]}, so it ends here.")
        vault.save_state(run_id, self.out)
        if JOB_KEY not in tags:
            vault.save_inputs(run_id, _shipped())
            vault.tag(run_id, JOB_KEY, order.job)  # last, so that a job that is found is whole
        if not self._announced:
            print(Whereabouts(vault.shown, self._experiment_id, run_id))
            self._announced = True

    def _journalled(self) -> int:
        journal = self.out / JOURNAL
        return journal.stat().st_size if journal.exists() else 0


def _shipped() -> Path:
    """Where Ray has unpacked the inputs."""
    return next(folder for folder in map(Path, sys.path) if (folder / STATEMENT).is_file())


def _pause(seconds_to_save: float) -> float:
    return max(_SAVE_SECONDS, seconds_to_save / _SAVE_SHARE)


def _work(order: Order, keeper: Keeper, env: dict[str, str], stopping: Interrupts) -> int:
    statement = keeper.inputs / STATEMENT
    verb = "tune" if is_campaign(read_document(statement)) else "run"
    command = [sys.executable, "-P", "-m", "gradnet_platform", verb, str(statement)]
    command += ["--out", str(keeper.out), "--resume", "--json"]
    command += [f"--set={assignment}" for assignment in order.assignments]
    with subprocess.Popen(command, cwd=keeper.inputs, env=env, stdout=subprocess.DEVNULL) as work:
        try:
            told = False
            while work.poll() is None:
                if stopping() and not told:  # Ray signals the work too, if it had begun
                    work.terminate()
                    told = True
                keeper.tend()
                time.sleep(0.2)
        finally:
            work.kill()
    if work.returncode < 0 and not stopping():
        print(f"The job was killed by signal {-work.returncode}. Check the head's memory.")
    return work.returncode if work.returncode >= 0 else 1


def main() -> None:
    order = Order.received()
    # The same path for every attempt, since runs record the paths of their inputs.
    home = Path(tempfile.gettempdir(), f"gradnet-{order.job}")
    with exit_on_error(), Interrupts() as stopping:
        vault, experiment = choose_vault(order)
        vault.try_writing(experiment)
        env = {
            **os.environ,
            "MLFLOW_TRACKING_URI": vault.uri,
            "MLFLOW_EXPERIMENT_NAME": experiment.name,
        }
        os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"] = "120"  # it answers, and a folder may be large
        shutil.rmtree(home, ignore_errors=True)
        home.mkdir(mode=0o700)
        keeper = Keeper(order, vault, experiment.experiment_id, home)
        keeper.unpack()
        code = _work(order, keeper, env, stopping)
        keeper.conclude()
        shutil.rmtree(home, ignore_errors=True)
    sys.exit(code)


if __name__ == "__main__":
    main()
