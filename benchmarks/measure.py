"""Running one contestant in a process of its own, on one thread, for its time and peak memory."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("GRADNET_BENCHMARK_DATA", ROOT.parent / "shared" / "data"))
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


@dataclass
class Row:
    """One contestant on one piece of work. `versus` gives its ratio to another row of the run."""

    work: str
    who: str
    quality: str
    seconds: float | None = None
    steps: int | None = None
    megabytes: float | None = None
    versus: str = ""


@dataclass
class Measured:
    """What a contestant returned, with the peak memory of its process."""

    seconds: float
    megabytes: float
    found: dict[str, Any] = field(default_factory=dict)

    def row(self, work: str, who: str, quality: str, versus: str = "") -> Row:
        return Row(
            work, who, quality, self.seconds, self.found.get("steps"), self.megabytes, versus
        )


def measure(
    function: Callable[..., dict[str, Any]], *args: Any, limit: float = 1800
) -> Measured | None:
    """Call a module-level function in a new process. None if it takes more than `limit` seconds.

    Arguments and the returned dict are JSON. The dict's "seconds" is the time of the work alone,
    without imports; without one, the whole call is timed.
    """
    command = [
        sys.executable,
        "-m",
        "benchmarks.measure",
        function.__module__,
        function.__name__,
        json.dumps(args),
    ]
    env = {**os.environ, **dict.fromkeys(_THREADS, "1")}
    try:
        done = subprocess.run(
            command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return None
    if done.returncode:
        raise RuntimeError(f"{function.__name__}{args} failed:\n{done.stderr[-3000:]}")
    found = json.loads(done.stdout.splitlines()[-1])
    return Measured(found.pop("seconds"), found.pop("megabytes"), found)


def speedup(ours: float, theirs: float, whom: str) -> str:
    """A ratio of times in words, whichever way it goes."""
    ratio = max(theirs / ours, ours / theirs)
    size = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}"
    return f"{size}× {'faster' if ours <= theirs else 'slower'} than {whom}"


@contextmanager
def scratch_store() -> Iterator[Path]:
    """A folder whose MLflow store this process then uses, with no cluster but its own."""
    with tempfile.TemporaryDirectory() as name:
        os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{name}/mlflow.db"
        os.environ.pop("RAY_ADDRESS", None)
        yield Path(name)


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")  # on Linux, ru_maxrss would include the parent's memory
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    contestant = getattr(import_module(sys.argv[1]), sys.argv[2])
    began = time.perf_counter()
    returned = contestant(*json.loads(sys.argv[3]))
    print(
        "\n"
        + json.dumps(
            {"seconds": time.perf_counter() - began, **returned, "megabytes": _peak_megabytes()}
        )
    )
