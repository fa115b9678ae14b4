"""Store what a release writes, and the list of its public names. README.md says how to run it."""

import json
import os
import shlex
import shutil
import signal
import sqlite3
import sys
import tarfile
from contextlib import closing
from pathlib import Path

from harness import gradnet, started, until
from release.surface import surface

HERE = Path(__file__).parent
WORK = Path("/tmp/example")  # results record the paths of their inputs
SLOW = {"LOSS_SECONDS": "0.15"}
SHARDED = ("--set", "resources.workers=2", "--set", "resources.shards=2")


def last_step(out, run):
    journal = WORK / out / "tracking/journal.jsonl"
    lines = journal.read_text().split("\n")[:-1] if journal.exists() else []
    curves = [r for r in map(json.loads, lines) if (r["kind"], r["run"]) == ("curve", run)]
    return curves[-1]["points"][-1]["step"] if curves else 0


def interrupt(*args, out, run, env):
    with started(*args, "--out", out, cwd=WORK, env={**env, **SLOW}) as process:
        until(lambda: last_step(out, run) >= 8, 900)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 1


def stopped_job(env):
    job = json.loads(gradnet("submit", "path.yaml", "--json", cwd=WORK, env=env).stdout)["job_id"]
    until(lambda: last_step(f"/tmp/gradnet-{job}/out", "restart 0") >= 8)
    gradnet("jobs", "stop", job, cwd=WORK, env=env)
    return job


def main(stored):
    shutil.copytree(HERE / "project", WORK)
    with started("cluster", "--folder", "cluster", "--cpus", 1, cwd=WORK, env=SLOW) as cluster:
        until((WORK / "cluster/env").exists)
        words = shlex.split((WORK / "cluster/env").read_text())
        env = dict(word.split("=", 1) for word in words if "=" in word)
        job = stopped_job(env)
        env = {"MLFLOW_TRACKING_URI": env["MLFLOW_TRACKING_URI"]}
        gradnet("tune", "search.yaml", "--out", "finished-campaign", cwd=WORK, env=env)
        interrupt("tune", "search.yaml", out="interrupted-campaign", run="trial 2", env=env)
        interrupt("run", "path.yaml", *SHARDED, out="sharded-run", run="restart 0", env=env)
        args = ("run", "path.yaml", "--out", "undelivered-run")
        with started(*args, cwd=WORK, env={**env, "LOSS_SECONDS": "0.4"}) as process:
            until(lambda: last_step("undelivered-run", "restart 0") >= 15)
            cluster.terminate()
            assert (cluster.wait(), process.wait()) == (0, 0)

    for out in (*WORK.glob("*-campaign"), *WORK.glob("*-run")):
        shutil.copytree(out, stored / out.name, ignore=shutil.ignore_patterns(".*"))
    with closing(sqlite3.connect(WORK / "cluster/mlflow.db")) as database:
        (WORK / "mlflow.sql").write_text("\n".join(database.iterdump()))
    with tarfile.open(stored / "mlflow.tar.xz", "w:xz") as archive:
        archive.add(WORK / "mlflow.sql", "mlflow.sql")
        archive.add(WORK / "cluster/artifacts", "artifacts")
    (stored / "job.txt").write_text(f"{job}\n")
    (stored / "surface.json").write_text(json.dumps(surface(), indent=1) + "\n")
    shutil.rmtree(WORK)


if __name__ == "__main__":
    os.environ.pop("MLFLOW_EXPERIMENT_NAME", None)
    main(Path(sys.argv[1]).resolve())
