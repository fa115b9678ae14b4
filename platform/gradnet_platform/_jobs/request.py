"""What a submitter and its job tell each other. Others can read both, so neither holds a secret."""

import json
import os
import re
import secrets
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import psutil

from gradnet_core import InputError
from gradnet_platform._atomic import write_json

_VARIABLE = "GRADNET_JOB"
_RESUMED = "--"  # between a job's id and that of a later submission


@dataclass(frozen=True)
class JobRequest:
    """`uri` is the submitter's MLflow server, known by when its experiment was `created`."""

    job: str
    submission: str
    uri: str | None = None
    experiment: str | None = None
    created: int | None = None
    assignments: list[str] = field(default_factory=list)

    @property
    def resumes(self) -> bool:
        return self.submission != self.job

    def environment(self) -> dict[str, Any]:
        # Ray expands ${...} in a variable's value, so the sign is written as JSON's escape.
        return {_VARIABLE: json.dumps(asdict(self)).replace("$", "\\u0024")}

    @classmethod
    def received(cls) -> "JobRequest":
        return cls(**json.loads(os.environ[_VARIABLE]))


def report(contents: Any) -> None:
    """In a job: leave this for `Cluster.report`, as a JSON file beside the job's log.

    Ray gives a job its log as standard output, and the dashboard serves that folder.
    """
    log = next(file.path for file in psutil.Process().open_files() if file.fd == 1)
    write_json(Path(log).with_suffix(".json"), contents)


def new_job_id(name: str) -> str:
    """The name, as far as it is safe in an address, a path and a shell, and a random ending."""
    words = re.findall(r"[a-z0-9]+", name.lower()[:40]) or ["job"]
    return "-".join([*words, secrets.token_hex(4)])


def new_submission_id(job: str) -> str:
    """Ray never runs an id twice."""
    return f"{job}{_RESUMED}{secrets.token_hex(3)}"


def job_id(text: str) -> str:
    """The job that a user means by its id, or by that of one of its submissions."""
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]*", text):
        raise InputError(f"{text!r} is not a job's id. See `gradnet jobs list`.")
    return text.partition(_RESUMED)[0]
