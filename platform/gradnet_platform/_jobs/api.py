"""Ray's Jobs API over HTTP.

Ray's own client has no time limits, and lets RAY_ADDRESS overrule the address that it is given.
"""

import hashlib
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import requests

from gradnet_core import GradNetError, InputError

JOB_KEY = "gradnet.job"
_SECONDS = (5, 120)  # to connect, and for an answer
_STATUS = {"SUCCEEDED": "finished"}
_TOKEN_FIX = "Put the cluster's token in RAY_AUTH_TOKEN, or its file's path in RAY_AUTH_TOKEN_PATH."


class Unreachable(GradNetError):
    """The cluster did not answer, which may pass."""


@dataclass(frozen=True)
class Submission:
    """One Ray job. A job of ours has one for its start, and one for each resume."""

    id: str
    job: str
    status: str
    started: float
    exit_code: int | None
    message: str
    node: str | None

    @property
    def ended(self) -> bool:
        return self.status not in ("pending", "running")


def dashboard_address(address: str | None) -> str | None:
    """The URL of the Jobs API: the one named, or one in Ray's own variables."""
    usual = os.environ.get("RAY_ADDRESS", "")
    address = address or os.environ.get("RAY_API_SERVER_ADDRESS")
    if not (address := address or (usual if usual.startswith("http") else None)):
        return None
    if "@" in address:
        raise InputError(f"--address must not hold a user or a password. {_TOKEN_FIX}")
    url = (address if "://" in address else f"http://{address}").rstrip("/")
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or address == "auto":
        raise InputError(f"--address {address}: needs Ray's dashboard, as in http://HEAD:8265.")
    return url


class Cluster:
    """A cluster that answers, and takes our token."""

    def __init__(self, address: str | None) -> None:
        if (url := dashboard_address(address)) is None:
            raise InputError(
                "name the cluster with --address http://HEAD:8265, or in RAY_API_SERVER_ADDRESS. "
                "`gradnet cluster` starts one on this machine."
            )
        self.url, self._session, self._token_source = url, requests.Session(), ""
        mode = self._send("GET", "/api/authentication_mode", timeout=_SECONDS[0])
        # A cluster without authentication refuses a request that carries a token.
        self.guarded = mode.status_code != 404 and "disabled" not in mode.text
        if self.guarded:
            self._authenticate()
        self._json("GET", "/api/version")

    def versions(self) -> dict[str, str]:
        """The head's versions of Python and Ray."""
        found = self._json("GET", "/api/v0/cluster_metadata")["data"]
        return {"python": found["pythonVersion"], "ray": found["rayVersion"]}

    def upload(self, archive: bytes) -> str:
        """Store a zip archive under its hash, unless it is there, and return its address."""
        name = f"_ray_pkg_{hashlib.sha256(archive).hexdigest()[:40]}.zip"
        if not self._send("GET", f"/api/packages/gcs/{name}").ok:
            self._checked(self._send("PUT", f"/api/packages/gcs/{name}", data=archive))
        return f"gcs://{name}"

    def start(self, submission: str, job: str, command: str, environment: dict[str, Any]) -> None:
        """Submit a Ray job. Whoever has the token can read all of these."""
        request = {"submission_id": submission, "entrypoint": command, "runtime_env": environment}
        self._json("POST", "/api/jobs/", json={**request, "metadata": {JOB_KEY: job}})

    def submissions(self) -> list[Submission]:
        """Our Ray jobs, oldest first."""
        ours = [
            _submission(found)
            for found in self._json("GET", "/api/jobs/")
            if found.get("submission_id") and JOB_KEY in (found.get("metadata") or {})
        ]
        return sorted(ours, key=lambda submission: submission.started)

    def latest(self, job: str) -> Submission | None:
        """The job's last submission on this cluster."""
        return next((found for found in reversed(self.submissions()) if found.job == job), None)

    def look(self, submission: str) -> Submission:
        """The submission as it is now."""
        return _submission(self._json("GET", f"/api/jobs/{quote(submission)}"))

    def log(self, submission: str) -> str:
        return str(self._json("GET", f"/api/jobs/{quote(submission)}/logs")["logs"])

    def report(self, submission: Submission) -> Any:
        """What the job has reported, or None."""
        file = {"node_id": submission.node, "filename": f"job-driver-{submission.id}.json"}
        if submission.node:
            with suppress(requests.JSONDecodeError):  # the answer is empty until the file is there
                found = self._send("GET", "/api/v0/logs/file", params={**file, "lines": -1})
                return found.json() if found.ok else None
        return None

    def stop(self, submission: str) -> None:
        self._json("POST", f"/api/jobs/{quote(submission)}/stop")

    def link(self, submission: str) -> str:
        """The submission's page in Ray's dashboard."""
        return f"{self.url}/#/jobs/{submission}"

    def _authenticate(self) -> None:
        token, self._token_source = _token()

        def sign(request: requests.PreparedRequest) -> requests.PreparedRequest:
            request.headers["Authorization"] = f"Bearer {token}"
            return request

        if token:
            self._session.auth = sign

    def _send(
        self, method: str, path: str, timeout: Any = _SECONDS, **body: Any
    ) -> requests.Response:
        try:
            return self._session.request(method, self.url + path, timeout=timeout, **body)
        except requests.exceptions.SSLError:
            raise GradNetError(
                f"no trusted TLS connection to {self.url} could be made. Use http:// if it has no "
                "certificate, or name its authority's file in REQUESTS_CA_BUNDLE."
            ) from None
        except requests.RequestException:
            raise Unreachable(
                f"no Ray cluster answers at {self.url}. Check that it is up, that this is its "
                "dashboard's port (usually 8265, not 6379), and any tunnel or port-forward."
            ) from None

    def _checked(self, response: requests.Response) -> requests.Response:
        if response.status_code in (401, 403):
            fault = f"refuses the token in {self._token_source}"
            raise GradNetError(
                f"{self.url} {fault if self._token_source else 'needs a token'}. {_TOKEN_FIX}"
            )
        if response.status_code == 413:
            raise InputError(
                f"the upload is too large for {self.url}. Raise the limit of the proxy in front of "
                "it, or use smaller files."
            )
        if not response.ok:
            said = response.text.strip().rpartition("\n")[2][:300]
            raise (Unreachable if response.status_code >= 500 else GradNetError)(
                f"{self.url} answered {response.status_code} ({said}). Check that this is Ray's "
                "dashboard, usually on port 8265, and that the cluster has not been restarted."
            )
        return response

    def _json(self, method: str, path: str, **body: Any) -> Any:
        try:
            return self._checked(self._send(method, path, **body)).json()
        except requests.JSONDecodeError:
            raise GradNetError(
                f"{self.url} is not Ray's dashboard. Give its address, usually with port 8265."
            ) from None


def _submission(found: dict[str, Any]) -> Submission:
    return Submission(
        found["submission_id"],
        found["metadata"][JOB_KEY],
        _STATUS.get(found["status"], found["status"].lower()),
        (found.get("start_time") or 0) / 1000,
        found.get("driver_exit_code"),
        found.get("message") or "",
        found.get("driver_node_id"),
    )


def _token() -> tuple[str, str]:
    """The token and where it was found, in Ray's own order. Both are empty if there is none."""
    token, source = os.environ.get("RAY_AUTH_TOKEN", "").strip(), "RAY_AUTH_TOKEN"
    if not token:
        named = os.environ.get("RAY_AUTH_TOKEN_PATH")
        file = Path(named or "~/.ray/auth_token").expanduser()
        if named and not file.is_file():
            raise InputError(f"RAY_AUTH_TOKEN_PATH: there is no file {file}. {_TOKEN_FIX}")
        token = file.read_text("utf-8", "replace").strip() if file.is_file() else ""
        source = str(file)
    if not re.fullmatch(r"[ -~]*", token):  # the HTTP library's own complaint would quote it
        raise InputError(f"{source} holds more than one line of plain text. {_TOKEN_FIX}")
    return token, source if token else ""
