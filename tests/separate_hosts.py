"""Jobs between hosts that share neither a network stack nor a disk. Run it as root on Linux:

    python tests/separate_hosts.py

It needs iproute2, util-linux, PostgreSQL and psycopg2. Each host is a network namespace on a
private bridge with no route out. What runs there has a /tmp of its own, and the cluster's hosts
cannot see this package's source. The head is lost once, with its disk. Last, the Slurm script runs
real Ray on the same hosts, with a stand-in for srun.
"""

import json
import os
import secrets
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil

from gradnet_platform._cluster.connection import private_environment
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._processes import end, service
from gradnet_platform._tracking.store import PRIVATE_ENVIRONMENT
from harness import GRADNET, result_of, until
from job_project import assert_same_network, rows, run_here, write_project

ROOT = Path(__file__).resolve().parents[1]
NAMES = ("laptop", "head", "worker", "mlflow", "database")
IP = {name: f"10.213.0.{number}" for number, name in enumerate(NAMES, 1)}
DASHBOARD, TRACKING = f"http://{IP['head']}:8265", f"http://{IP['mlflow']}:5000"
RAY = [sys.executable, "-P", "-m", "ray.scripts.scripts", "start", "--block"]
SMALL = "--object-store-memory=200000000"
TOKEN, PASSWORD = secrets.token_hex(32), secrets.token_hex(16)
HOLD = Path("/tmp/hold")  # on the hosts where it exists, the loss is slow
BEGAN = time.monotonic()


def passed(what):
    print(f"ok  {time.monotonic() - BEGAN:4.0f} s  {what}", flush=True)


def ip(*words):
    subprocess.run(["ip", *words], check=True)


def namespace(name):
    return f"gradnet-{os.getpid()}-{name}"


@contextmanager
def network():
    with ExitStack() as stack:
        for name in ("switch", *NAMES):
            ip("netns", "add", namespace(name))
            stack.callback(ip, "netns", "delete", namespace(name))
        switch = ("-n", namespace("switch"), "link")
        ip(*switch, "add", "bridge0", "up", "type", "bridge")
        for name in NAMES:
            host = namespace(name)
            ip(*switch, "add", name, "type", "veth", "peer", "name", "eth0", "netns", host)
            ip(*switch, "set", name, "master", "bridge0", "up")
            ip("-n", host, "address", "add", f"{IP[name]}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", host, "link", "set", device, "up")
        yield


def on(name, disk, source=False):
    """The start of a command that runs on this host, with the folder `disk` as its /tmp."""
    (disk / "home").mkdir(parents=True, exist_ok=True)
    disk.chmod(0o1777)
    variables = {
        **private_environment(disk / "home"),
        **PRIVATE_ENVIRONMENT,
        "HOME": "/tmp/home",
        "TMPDIR": "/tmp",
        "MPLCONFIGDIR": "/tmp/home",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",  # these hosts do have to reach each other
        "GLOO_SOCKET_IFNAME": "eth0",
    }
    hidden = [] if source else [ROOT / "gradnet_core", ROOT / "platform"]
    mounts = [["mount", "--bind", str(disk), "/tmp"]]
    mounts += [["mount", "-t", "tmpfs", "none", str(folder)] for folder in hidden]
    script = " && ".join([*map(shlex.join, mounts), "cd /tmp", 'exec "$@"'])
    command = ["ip", "netns", "exec", namespace(name), "unshare", "--pid", "--kill-child"]
    command += ["--mount-proc", "sh", "-c", script, "sh", "env"]
    return [*command, *(f"{name}={value}" for name, value in variables.items())]


def server(name, disk, command, env, ready):
    log = disk.with_suffix(".log")
    return service(name, [*on(name, disk), *command], env, log, lambda: ready in log.read_text())


@contextmanager
def tracking(disks):
    """PostgreSQL, and MLflow on it, configured as in deploy/."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    user = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]
    start = (
        f'echo "$PGPASSWORD" >password && {programs}/initdb -D data -U mlflow --pwfile=password '
        "-A scram-sha-256 && echo 'host all all samenet scram-sha-256' >>data/pg_hba.conf && "
        f"exec {programs}/postgres -D data -h {IP['database']} -k /tmp"
    )
    env = {
        "PGPASSWORD": PASSWORD,
        "LC_ALL": "C.UTF-8",
        "MLFLOW_BACKEND_STORE_URI": f"postgresql+psycopg2://mlflow@{IP['database']}/postgres",
        "MLFLOW_SERVER_ALLOWED_HOSTS": TRACKING.removeprefix("http://"),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    mlflow = [sys.executable, "-m", "mlflow", "server", "--host", IP["mlflow"], "--workers", "1"]
    mlflow += ["--artifacts-destination", "/tmp/artifacts"]
    with (
        server("database", disks / "database", [*user, "sh", "-c", start], env, "ready to accept"),
        server("mlflow", disks / "mlflow", mlflow, env, "Uvicorn running"),
    ):
        yield


@contextmanager
def cluster(disks, slow=False):
    """A head and a worker, each with a CPU, so that two shards must talk across the bridge."""
    options = {
        "head": ["--head", "--port=6379", f"--dashboard-host={IP['head']}"],
        "worker": [f"--address={IP['head']}:6379"],
    }
    env = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": TOKEN, "PYTHONUNBUFFERED": "1"}
    with ExitStack() as stack:
        for name, own in options.items():
            command = [*RAY, *own, f"--node-ip-address={IP[name]}", "--num-cpus=1", SMALL]
            stack.callback((disks / f"{name}.log").unlink)
            stack.callback(shutil.rmtree, disks / name)
            node = stack.enter_context(server(name, disks / name, command, env, "runtime started"))
            stack.callback(power_off, node)
            if slow:
                (disks / name / HOLD.name).touch()
        yield


def power_off(node):
    processes = psutil.Process(node.pid).children(recursive=True)
    end(node, grace=0)
    psutil.wait_procs(processes, timeout=30)


class Laptop:
    def __init__(self, disk):
        self.disk = disk
        self.problem = write_project(disk, HOLD) / "ring.yaml"

    def run(self, command, code=0, **env):
        usual = {"RAY_AUTH_TOKEN": TOKEN, "MLFLOW_TRACKING_URI": TRACKING}
        env = {**os.environ, **usual, "RAY_API_SERVER_ADDRESS": DASHBOARD, **env}
        command = [*on("laptop", self.disk, source=True), *command]
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=900)
        said = done.stdout + done.stderr
        assert done.returncode == code and TOKEN not in said and PASSWORD not in said, said
        return done

    def gradnet(self, words, code=0, **env):
        return self.run([*GRADNET, *words.split()], code, **env)

    def runs(self):
        """The id and status of every run in MLflow."""
        code = (
            "import json, mlflow; runs = mlflow.MlflowClient().search_runs(['1']);"
            "print(json.dumps({run.info.run_id: run.info.status for run in runs}))"
        )
        return json.loads(self.run([sys.executable, "-c", code]).stdout)


def lose_a_job(laptop, disks):
    with cluster(disks, slow=True):
        said = laptop.gradnet("jobs list", 1, RAY_AUTH_TOKEN="wrong").stderr
        assert "refuses the token" in said, said
        said = laptop.gradnet("submit xor-gate", 2, MLFLOW_TRACKING_URI="").stderr
        assert "neither this machine nor the cluster" in said, said
        passed("a wrong token, and a job with no MLflow server, are refused")
        job = json.loads(laptop.gradnet("submit work/ring.yaml --json").stdout)["job_id"]

        def saved():
            laptop.gradnet(f"jobs fetch {job} --out early --overwrite")
            return (laptop.disk / "early/checkpoints/restart-0.pt").exists()

        until(saved, 600)
    passed("a sharded job is under way, and its head and worker are gone with their disks")
    return job


def resume_it(laptop, job):
    before = laptop.runs()
    assert "lost or elsewhere" in laptop.gradnet("jobs list").stdout
    assert "step 0," not in laptop.gradnet(f"jobs resume {job} --out resumed").stderr
    assert laptop.runs() == dict.fromkeys(before, "FINISHED")
    value, weights = run_here(load_problem(laptop.problem))
    assert_same_network(laptop.disk / "resumed", weights)
    devices = result_of(laptop.disk / "resumed")["restarts"][0]["devices"]
    found = result_of(laptop.disk / "resumed")["value"]
    np.testing.assert_allclose(found, value, rtol=1e-9)
    assert run_here(load_problem(laptop.disk / "resumed/problem.yaml"))[0] == value
    passed(f"resumed in the same runs, on {devices}: {found!r}, and {value!r} locally")


def tune(laptop):
    laptop.gradnet("submit work/search.yaml --out there --set resources.workers=2")
    local = {"MLFLOW_TRACKING_URI": "", "RAY_API_SERVER_ADDRESS": ""}
    loopback = ["env", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0"]
    laptop.run([*loopback, *GRADNET, "tune", "work/search.yaml", "--out", "here"], **local)
    there, here = (
        [float(row["value"]) for row in rows(laptop.disk / folder / "trials.csv")]
        for folder in ("there", "here")
    )
    np.testing.assert_allclose(there, here, rtol=1e-9)
    assert run_here(load_problem(laptop.disk / "there/best.yaml"))[0] == min(here)
    passed(f"a campaign's {len(there)} trials equal those of `gradnet tune` on the laptop")


def slurm(disks):
    head, worker = disks / "slurm-head", disks / "slurm-worker"
    problem = write_project(head, HOLD) / "ring.yaml"
    problem.write_text(problem.read_text().replace(str(head), ".."))
    (head / "bin").mkdir()
    (head / "elsewhere").mkdir()
    elsewhere = shlex.join(on("worker", worker, source=True)).replace(str(worker), "/tmp/elsewhere")
    shutil.copytree(worker / "home", head / "elsewhere/home")
    programs = {
        "scontrol": f"echo {IP['head']}; echo {IP['worker']}",
        "srun": f'node=${{3#*=}}; shift 5; set -- "$@" --node-ip-address=$node {SMALL}\n'
        f'[ $node = {IP["head"]} ] && exec "$@"\n{elsewhere} "$@" &\n'
        "trap 'kill -KILL $!' TERM; wait",
    }
    for name, body in programs.items():
        (head / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (head / "bin" / name).chmod(0o755)
    env = {"SLURM_JOB_NODELIST": "two", "SLURM_CPUS_PER_TASK": "1", "SLURM_JOB_ID": "1"}
    env["PATH"] = f"/tmp/bin:{Path(sys.executable).parent}:{os.environ['PATH']}"
    script = [str(ROOT / "deploy/slurm/gradnet.sbatch"), "run", "work/ring.yaml", "--out", "out"]
    command = [*on("head", head, source=True), "bash", *script]
    env = {**os.environ, **env, "MLFLOW_TRACKING_URI": TRACKING}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert_same_network(head / "out", run_here(load_problem(problem))[1])
    passed("the Slurm script runs a sharded problem on two hosts")


def main():
    for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, network():
        disks = Path(folder)
        laptop = Laptop(disks / "laptop")
        laptop.problem.write_text(laptop.problem.read_text().replace(str(laptop.disk), ".."))
        with tracking(disks):
            passed("MLflow runs on PostgreSQL")
            job = lose_a_job(laptop, disks)
            with cluster(disks):
                resume_it(laptop, job)
                tune(laptop)
            slurm(disks)


if __name__ == "__main__":
    main()
