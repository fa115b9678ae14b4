import pytest

from harness import gradnet_here
from release.stored import unpack_store


@pytest.fixture
def uri(tmp_path, monkeypatch):
    """A copy of the released MLflow store, in use."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := unpack_store(tmp_path / "store", served=False))
    return uri


@pytest.fixture
def command(tmp_path, monkeypatch):
    """The command in this process, run in the test's folder."""
    monkeypatch.chdir(tmp_path)
    return lambda words, code=0: gradnet_here(*words.split(), cwd=tmp_path, code=code)
