import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from gradnet_core import InputError
from gradnet_platform._jobs import bundle
from gradnet_platform._jobs.bundle import STATEMENT, code_archive, load_bundle
from gradnet_platform._jobs.request import JobRequest, job_id, new_job_id, new_submission_id
from gradnet_platform._problem.examples import examples
from gradnet_platform._problem.task import file_hash
from job_project import LIMITED, SECRET, run_here, write_limited_project, write_project


def unpacked(archive, folder):
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return {file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()}


def test_the_named_files_are_shipped_and_nothing_else(tmp_path):
    work = write_project(tmp_path / "mine", tmp_path / "hold")
    mine = load_bundle(str(work / "ring.yaml"), {"train.steps": 5})
    names = unpacked(mine.archive(), there := tmp_path / "there")
    assert {name.removeprefix("job-inputs/") for name in names} == {
        STATEMENT,
        "today/links.csv",
        "new links/links.csv",
        "work/loss.py",
        "work/maths/__init__.py",
        "work/maths/resistance.py",
        "work/tables/scale.txt",
    }
    assert not any(SECRET in (there / name).read_text() for name in names)
    expected = run_here(mine.source)
    (tmp_path / "mine").rename(tmp_path / "gone")
    assert run_here(load_bundle(str(there / STATEMENT), {}).source) == expected


def test_every_key_that_holds_a_file_is_shipped(tmp_path):
    work = write_limited_project(tmp_path / "mine")
    mine = load_bundle(str(work / "limited.yaml"), {"train.steps": 5, "train.finish": False})
    names = unpacked(mine.archive(), there := tmp_path / "there")
    assert {name.removeprefix("job-inputs/") for name in names} == {
        STATEMENT,
        *(name for name in LIMITED if not name.endswith(".yaml")),
    }
    expected = run_here(mine.source)
    (tmp_path / "mine").rename(tmp_path / "gone")
    assert run_here(load_bundle(str(there / STATEMENT), {}).source) == expected


@pytest.mark.parametrize("name", examples())
def test_an_example_arrives_with_its_data(name, tmp_path):
    mine = load_bundle(name, {})
    unpacked(mine.archive(), tmp_path)
    theirs = load_bundle(str(tmp_path / STATEMENT), {})
    assert theirs.name == mine.name
    assert all(file.is_relative_to(tmp_path) for file in theirs.files())
    assert list(map(file_hash, theirs.files())) == list(map(file_hash, mine.files()))


def test_the_shipped_code_is_whole_and_is_what_a_job_imports(tmp_path):
    names = unpacked(code_archive(), tmp_path)
    assert not [name for name in names if "__pycache__" in name]
    code = (
        "import os, gradnet_core as c, gradnet_platform as p;"
        "import gradnet_platform._tracking.uploader as t;"
        "from gradnet_platform._problem.examples import examples; p.read_graph, c.Graph;"
        "print(os.environ['GRADNET_PYTHON'], len(examples()), c.__file__, t.__file__, sep='\\n')"
    )
    env = {**os.environ, "PYTHONPATH": str(tmp_path)}
    said = subprocess.check_output([sys.executable, "-P", "-c", code], env=env, text=True)
    python, count, *files = said.splitlines()
    assert (python, int(count)) == (sys.executable, len(examples()))
    assert all(Path(file).is_relative_to(tmp_path) for file in files)


def test_an_upload_too_large_names_the_largest_file(tmp_path, monkeypatch):
    work = write_project(tmp_path, tmp_path / "hold")
    monkeypatch.setattr(bundle, "MAX_BYTES", 1 << 20)
    (work / "tables/scale.txt").write_bytes(b"0" * (3 << 20))
    assert load_bundle(str(work / "ring.yaml"), {}).archive()  # what counts is the compressed size
    (work / "tables/scale.txt").write_bytes(np.random.default_rng(0).bytes(3 << 20))
    with pytest.raises(InputError, match=r"too large.* are \S+scale.txt \(3.0 MiB\)"):
        load_bundle(str(work / "ring.yaml"), {}).archive()


@pytest.mark.parametrize("name", ["$(a); 'b'", "../..", "网络", "a--b", "x" * 500])
def test_any_name_gives_an_id_that_finds_its_job(name):
    job = new_job_id(name)
    assert job_id(job) == job_id(new_submission_id(job)) == job
    assert len(job) < 60


def test_a_request_survives_rays_expansion_of_variables(monkeypatch):
    request = JobRequest("a-1", "a-1--2", experiment="${HOME} $PATH", assignments=["name='\"'"])
    for name, value in request.environment().items():
        monkeypatch.setenv(name, os.path.expandvars(value))
    assert JobRequest.received() == request
