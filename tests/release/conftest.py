import runpy
import sys
import warnings

import pytest

from release.stored import unpack_store


@pytest.fixture
def uri(tmp_path, monkeypatch):
    """A copy of the released MLflow store, in use."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := unpack_store(tmp_path / "store", served=False))
    return uri


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """`python -m gradnet_platform` in this process, which has its imports done."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)  # the command sets it

    def run(words, code=0):
        monkeypatch.setattr(sys, "argv", ["gradnet", *words.split()])
        with pytest.raises(SystemExit) as ended:
            runpy.run_module("gradnet_platform", run_name="__main__")
        said = capsys.readouterr()
        assert (ended.value.code or 0) == code, said.out + said.err
        return said

    return run
