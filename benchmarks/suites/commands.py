"""What a user waits for around a small problem: the command's start, and many restarts."""

import re
import subprocess
import sys
import time
from collections.abc import Iterator
from statistics import median
from typing import Any

from benchmarks.measure import ROOT, Row, measure, scratch_store, speedup

_REPEATS, _RESTARTS = 5, 64
_LOSS = """\
def loss(network):
    return network.strength().var() + network.dense().matrix_power(3).trace()
"""


def start_to_prompt() -> dict[str, Any]:
    """The README's problem, taken in turn with a bare import. The first run creates the store."""
    readme = (ROOT / "README.md").read_text("utf-8")
    commands = {
        "torch": ["-c", "import torch"],
        "ours": ["-m", "gradnet_platform", "run", "backbone.yaml", "--overwrite"],
    }
    times: dict[str, list[float]] = {who: [] for who in commands}
    with scratch_store() as folder:
        for name, text in re.findall(r'title="(.+?)"\n(.*?)```', readme, re.DOTALL):
            (folder / name).write_text(text, "utf-8")
        for _ in range(1 + _REPEATS):
            for who, command in commands.items():
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, *command], cwd=folder, check=True, capture_output=True
                )
                times[who].append(time.perf_counter() - began)
    return times


def restarts(example: str | None, batched: bool) -> dict[str, Any]:
    """A whole run on one worker, of a bundled example or of a user's loss."""
    import gradnet_platform
    from gradnet_platform._runs import run

    if not batched:
        run._FEWEST_AT_ONCE = _RESTARTS + 1
    with scratch_store() as folder:
        (folder / "loss.py").write_text(_LOSS)
        own = {
            "network": {"nodes": 12},
            "budget": {"per_node": 1},
            "objective": {"python": f"{folder}/loss.py:loss"},
        }
        keys = {"restarts": _RESTARTS, "resources.workers": 1}
        began = time.perf_counter()
        result = gradnet_platform.run(example or own, folder / "out", keys)
    values = [restart["value"] for restart in result["restarts"]]
    whole = time.perf_counter() - began
    return {"seconds": result["solve_seconds"], "whole": whole, "values": values}


def rows(quick: bool) -> Iterator[Row]:
    if measured := measure(start_to_prompt):
        work = "the README's problem, start to prompt"
        (first, *ours), bare = measured.found["ours"], median(measured.found["torch"][1:])
        yield Row(work, "`import torch`", "", bare)
        for who, seconds in {"ours": median(ours), "ours, creating the store": first}.items():
            yield Row(work, who, "", seconds, versus=f"{seconds / bare:.1f} times that")
    for name, example in {"a user's loss on 12 nodes": None, "the XOR gate": "xor-gate"}.items():
        work = f"{_RESTARTS} restarts of {name}"
        apart, batch = measure(restarts, example, False), measure(restarts, example, True)
        assert apart and batch
        pairs = zip(apart.found["values"], batch.found["values"], strict=True)
        same = f"values within {max(abs(a - b) for a, b in pairs):.0e}; "
        whole = [f"{run.found['whole']:.0f} s with pictures and MLflow" for run in (apart, batch)]
        yield apart.row(work, "one after another", whole[0])
        yield batch.row(
            work, "one batch", same + whole[1], speedup(batch.seconds, apart.seconds, "that")
        )
