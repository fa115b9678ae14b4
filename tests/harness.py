"""The real command, and real servers, for tests."""

import io
import json
import os
import runpy
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

from gradnet_platform._processes import end

GRADNET = [sys.executable, "-P", "-m", "gradnet_platform"]


def gradnet(*args, cwd, env=None, code=0):
    """Run the command to its end, and check its exit code and that it shows no traceback."""
    done = subprocess.run(
        [*GRADNET, *map(str, args)],
        cwd=cwd,
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def gradnet_here(*args, cwd, env=None, code=0):
    """The same in this process, which has its imports done."""
    out, err, words = io.StringIO(), io.StringIO(), ["gradnet", *map(str, args)]
    with (
        pytest.MonkeyPatch.context() as patch,
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        patch.chdir(cwd)
        patch.setattr(sys, "argv", words)
        patch.setattr(warnings, "formatwarning", warnings.formatwarning)  # the command sets it
        for name, value in (env or {}).items():
            patch.setenv(name, value)
        runpy.run_module("gradnet_platform", run_name="__main__")
    done = subprocess.CompletedProcess(words, ended.value.code or 0, out.getvalue(), err.getvalue())
    assert done.returncode == code, done.stdout + done.stderr
    return done


@contextmanager
def started(*args, cwd, env=None):
    """The command, running in a process group of its own, with its output in `cwd`/output.txt."""
    with (Path(cwd) / "output.txt").open("ab") as output:
        process = subprocess.Popen(
            [*GRADNET, *map(str, args)],
            cwd=cwd,
            env={**os.environ, **(env or {})},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        end(process)


def until(condition, seconds=240):
    """Wait for a condition to give something true, and return that."""
    deadline = time.monotonic() + seconds
    while True:
        began = time.monotonic()
        if found := condition():
            return found
        assert began < deadline, "the condition never held"
        time.sleep(min(0.05 + 4 * (time.monotonic() - began), 0.5))  # asking takes a core too


def result_of(folder):
    return json.loads((Path(folder) / "result.json").read_text())
