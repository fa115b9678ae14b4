import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from harness import result_of

ROOT = Path(__file__).parents[2]


def python(*args, **options):
    done = subprocess.run(
        [sys.executable, *map(str, args)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_platform_folder_does_not_shadow_the_standard_library():
    assert not (ROOT / "platform/__init__.py").exists()


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "from gradnet_core import *; objective('algebraic_connectivity')",
            {"ray", "mlflow", "gradnet_platform"},
        ),
        (
            "from gradnet_core import *; "
            "optimize(DesignSpace(nodes=3), lambda net: net.weights.sum(), {'steps': 2})",
            {"torch._dynamo", "sympy"},
        ),
        ("import gradnet_platform._cli", {"numpy", "torch", "ray", "mlflow", "pydantic"}),
        ("import gradnet_platform._runs.run", {"torch", "ray", "mlflow"}),
    ],
    ids=["core", "own loss", "help", "refusals"],
)
def test_what_is_not_needed_is_not_imported(code, absent):
    assert not absent & set(python("-c", f"{code}; import sys; print(*sys.modules)").split())


def test_a_wheel_holds_every_file_and_runs_an_example_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    source, ignore = tmp_path / "source", shutil.ignore_patterns("__pycache__", "*.egg-info")
    for folder in ("gradnet_core", "platform"):
        shutil.copytree(ROOT / folder, source / folder, ignore=ignore)
    files = {
        path.relative_to(source).as_posix().removeprefix("platform/")
        for path in source.rglob("*")
        if path.is_file()
    }
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, source)
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    assert files <= set(zipfile.ZipFile(wheel).namelist())

    # A new environment that borrows the dependencies, but not the editable install.
    python("-m", "venv", "--without-pip", tmp_path / "env")
    inside = tmp_path / "env/bin/python"
    python("-m", "pip", "--python", inside, "install", "--no-deps", "--no-index", wheel)
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    command = [tmp_path / "env/bin/gradnet", "run", "xor-gate", "--out", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert result_of(tmp_path / "out")["metrics"]["rows_right"] == 4
    assert result_of(tmp_path / "out")["mlflow_run_id"]
