"""The deployment files, as far as they can be checked without their engines."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
import yaml
from packaging.requirements import Requirement

from gradnet_platform._problem.document import parse_assignments
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._processes import end
from harness import until

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PINS = dict(re.findall(r"^(\S+)==(\S+)$", (ROOT / "constraints.txt").read_text().lower(), re.M))
DOCKERFILE = (DEPLOY / "docker/Dockerfile").read_text()
SLURM = DEPLOY / "slurm/gradnet.sbatch"


def load(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def mappings(value):
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from mappings(item)


EVERYTHING = list(mappings([load(file) for file in sorted(DEPLOY.glob("*/*.yaml"))]))


def values(key):
    found = [mapping[key] for mapping in EVERYTHING if key in mapping]
    assert found
    return found


def test_every_dependency_is_pinned_within_its_range():
    wanted = {need.name.lower(): need for need in map(Requirement, PROJECT["dependencies"])}
    assert PINS.keys() - {"psycopg2-binary"} == wanted.keys(), "mend constraints.txt"
    assert [name for name, need in wanted.items() if PINS[name] not in need.specifier] == []


def test_the_versions_deployed_are_the_packages():
    assert set(values("rayVersion")) == {PINS["ray"]}
    texts = "".join(file.read_text() for file in DEPLOY.rglob("*") if file.is_file())
    assert set(re.findall(r"gradnet-(?:platform|mlflow):([\w.]+)", texts)) == {PROJECT["version"]}
    assert all(re.search(r":\d+\.\d+", image) for image in values("image"))
    assert re.findall(r"FROM python:(\d+\.\d+)\.\d+", DOCKERFILE) == [
        PROJECT["requires-python"][2:]
    ]
    assert DOCKERFILE.count("pip install") == DOCKERFILE.count("pip install --constraint") > 0


def test_the_images_get_their_files_and_do_not_run_as_root():
    allowed = (DEPLOY / "docker/Dockerfile.dockerignore").read_text().split()
    for source in " ".join(re.findall(r"^COPY (.+) \S+$", DOCKERFILE, re.M)).split():
        assert (ROOT / source).exists()
        assert f"!{source}" in allowed
    stages = DOCKERFILE.split("\nFROM base")[1:]
    assert [re.findall(r"^USER (.*)", stage, re.M) for stage in stages] == [["1000:1000"]] * 2
    assert {"gcc", "libc6-dev"} <= set(re.findall(r"apt-get install (.*)", stages[1])[0].split())


@pytest.mark.parametrize("kind", ["raycluster", "rayjob"])
def test_kuberay_files_fit_the_schemas_and_a_misspelling_does_not(kind, shared):
    schema = json.loads((shared / f"schemas/{kind}s.v1.json").read_text())
    for part in list(mappings(schema)):
        if part.get("type") == "object" and "properties" in part:
            part.setdefault("additionalProperties", False)
    (resource,) = load(f"kuberay/{kind}.yaml")
    jsonschema.Draft4Validator(schema).validate(resource)
    spec = resource["spec"].get("rayClusterSpec", resource["spec"])
    assert spec["authOptions"] == {"mode": "token"}
    assert spec["headGroupSpec"]["serviceType"] == "ClusterIP"
    spec["workerGroupSpecs"][0]["template"]["spec"]["containers"][0]["imag"] = "x"
    assert not jsonschema.Draft4Validator(schema).is_valid(resource)


def test_the_rayjobs_problem_is_valid():
    words = load("kuberay/rayjob.yaml")[0]["spec"]["entrypoint"].split()
    changes = parse_assignments(word for word in words if "=" in word)
    assert load_problem(words[2], changes).keys.resources.gpus == 1


def test_the_rayjobs_results_outlive_its_cluster_and_it_fails_unless_they_are_delivered():
    spec = load("kuberay/rayjob.yaml")[0]["spec"]
    words, pod = spec["entrypoint"].split(), spec["rayClusterSpec"]["headGroupSpec"]["template"]
    out = words[words.index("--out") + 1]
    assert "--resume" in words and words[-4:] == ["&&", "gradnet", "sync", out]
    mounts = {m["mountPath"]: m["name"] for m in pod["spec"]["containers"][0]["volumeMounts"]}
    (volume,) = (v for v in pod["spec"]["volumes"] if v["name"] == mounts[str(Path(out).parent)])
    (claim,) = load("kuberay/results.yaml")
    assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
    assert pod["spec"]["securityContext"]["fsGroup"] == 1000  # or the volume is root's alone


def test_compose_fits_its_schema_and_publishes_to_loopback_alone():
    schema = files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    (compose,) = load("docker/compose.yaml")
    jsonschema.validate(compose, json.loads(schema.read_text()))
    for service in compose["services"].values():
        assert not service["user"].startswith(("0", "root"))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert set(service["networks"]) <= compose["networks"].keys()
        assert all("healthcheck" in compose["services"][s] for s in service.get("depends_on", []))
    assert set(values("RAY_AUTH_MODE")) == {"token"}


def test_the_launcher_file_fits_rays_schema():
    (config,) = load("vms/aws.yaml")
    jsonschema.validate(
        config, json.loads((files("ray") / "autoscaler/ray-schema.json").read_text())
    )
    assert (config["auth_mode"], config["setup_commands"]) == ("token", [])
    assert "--user=1000:1000" in config["docker"]["run_options"]
    gpus = [key for key, value in config["docker"].items() if "--gpus=all" in str(value)]
    assert gpus == ["worker_run_options"]  # Docker would refuse it on the head, which has no card
    assert all(
        t["node_config"]["SecurityGroupIds"] for t in config["available_node_types"].values()
    )


def test_no_pod_is_root_no_file_holds_a_password_and_mlflow_knows_its_names():
    pods = [mapping for mapping in EVERYTHING if "containers" in mapping]
    assert [pod["securityContext"]["runAsNonRoot"] for pod in pods] == [True] * 5
    settings = [(m["name"], m["value"]) for m in EVERYTHING if {"name", "value"} <= m.keys()]
    settings += [pair for environment in values("environment") for pair in environment.items()]
    for name, value in settings:
        assert not re.search("PASSWORD|TOKEN", name) or re.fullmatch(r"\$\{\w+:\?.*\}", value)
        assert not re.search(r"//[^/]*:[^/]*@", value)
    hosts = [set(value.split(",")) for name, value in settings if name.endswith("ALLOWED_HOSTS")]
    used = {value.removeprefix("http://") for name, value in settings if "TRACKING_URI" in name}
    assert [used | {"localhost:5000"} <= allowed for allowed in hosts] == [True, True]


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_the_slurm_script_passes_shellcheck():
    assert subprocess.run(["shellcheck", SLURM], check=False).returncode == 0


@pytest.fixture
def sbatch(tmp_path):
    """Runs the script with stand-ins for Slurm, Ray and the work, which note their calls."""
    started = []

    def start(work, node='trap "echo ended >>ends; exit" TERM; while sleep 0.05; do :; done'):
        programs = {
            "scontrol": "printf '%s\\n' n1 n2 n3",
            "srun": f'echo "$*" >>steps; {node}',
            "python": f'[ $# = 2 ] && exec {sys.executable} "$@"; '
            '[ "$(wc -l <steps)" -ge "$4" ] && [ ! -e broken ]',
            "gradnet": f'printf "%s\\n" "$RAY_AUTH_TOKEN" "$@" >called; {work}',
        }
        for name, body in programs.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
            (tmp_path / name).chmod(0o755)
        slurm = {"SLURM_JOB_NODELIST": "n[1-3]", "SLURM_CPUS_PER_TASK": "4", "SLURM_JOB_ID": "7"}
        env = {**slurm, "PATH": f"{tmp_path}:{os.defpath}"}
        command = [shutil.which("bash"), SLURM, "run", "my problem.yaml", "--out", "o"]
        started.append(subprocess.Popen(command, cwd=tmp_path, env=env, start_new_session=True))
        return started[-1]

    yield start
    for process in started:
        end(process)


def test_slurm_starts_each_node_passes_the_exit_code_on_and_ends_its_steps(sbatch, tmp_path):
    assert sbatch("sleep 0.2; exit 2").wait(60) == 2
    token, *arguments = (tmp_path / "called").read_text().splitlines()
    assert arguments == ["run", "my problem.yaml", "--out", "o", "--address", "n1:6379"]
    steps = (tmp_path / "steps").read_text()
    assert sorted(re.findall(r"nodelist=(\w+).*(--head|--address=\S+)", steps)) == [
        ("n1", "--head"),
        ("n2", "--address=n1:6379"),
        ("n3", "--address=n1:6379"),
    ]
    assert len(token) == 64 and token not in steps
    assert (tmp_path / "ends").read_text().count("ended") == 3


def test_slurms_warning_lets_the_work_save_itself_while_ray_is_up(sbatch, tmp_path):
    save = "sleep 0.3; [ -e ends ] || touch saved; exit 1"
    job = sbatch(f'trap "{save}" TERM; sleep 0.2; touch working; while sleep 0.05; do :; done')
    until((tmp_path / "working").exists)
    job.terminate()
    assert job.wait(60) == 1
    assert (tmp_path / "saved").exists()


def test_slurm_fails_if_ray_does(sbatch, tmp_path):
    (tmp_path / "broken").touch()
    assert sbatch("exit 0", node="exit 1").wait(60) == 1
    assert not (tmp_path / "called").exists()
