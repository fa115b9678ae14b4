"""What a submitter and its job tell each other. Others can read both, so neither holds a secret."""

import json
import os
import re
import secrets
from dataclasses import asdict, dataclass, field
from typing import Any

from gradnet_core import InputError
from gradnet_platform._tracking.links import runs_link

_VARIABLE = "GRADNET_JOB"
_RESUMED = "--"  # between a job's id and that of a later attempt
_UNDER_WAY = "Under way, and saved with its MLflow run:"


@dataclass(frozen=True)
class Order:
    """`uri` is the submitter's MLflow server, known by when its experiment was `created`."""

    job: str
    attempt: str
    uri: str | None = None
    experiment: str | None = None
    created: int | None = None
    assignments: list[str] = field(default_factory=list)

    @property
    def resumes(self) -> bool:
        return self.attempt != self.job

    def environment(self) -> dict[str, Any]:
        # Ray expands ${...} in a variable's value, so the sign is written as JSON's escape.
        return {_VARIABLE: json.dumps(asdict(self)).replace("$", "\\u0024")}

    @classmethod
    def received(cls) -> "Order":
        return cls(**json.loads(os.environ[_VARIABLE]))


@dataclass(frozen=True)
class Whereabouts:
    """A job's parent run, and its server as the cluster knows it. It travels in the log."""

    uri: str
    experiment_id: str
    run_id: str

    def __str__(self) -> str:
        return f"{_UNDER_WAY} {runs_link(self.uri, self.experiment_id, self.run_id)}"

    @classmethod
    def from_log(cls, log: str) -> "Whereabouts | None":
        found = re.search(rf"{_UNDER_WAY} (\S+)/#/experiments/(\w+)/runs/(\w+)\?", log)
        return cls(*found.groups()) if found else None


def new_job_id(name: str) -> str:
    """The name, as far as it is safe in an address, a path and a shell, and a random ending."""
    words = re.findall(r"[a-z0-9]+", name.lower()[:40]) or ["job"]
    return "-".join([*words, secrets.token_hex(4)])


def new_attempt_id(job: str) -> str:
    """Ray never runs an id twice."""
    return f"{job}{_RESUMED}{secrets.token_hex(3)}"


def job_id(text: str) -> str:
    """The job that a user means by its id, or by that of one of its attempts."""
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]*", text):
        raise InputError(f"{text!r} is not a job's id. See `gradnet jobs list`.")
    return text.partition(_RESUMED)[0]
