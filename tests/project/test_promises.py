"""What was released keeps working, and what it stored keeps opening. Only add to these."""

import inspect
import shutil
from pathlib import Path

import pytest

import gradnet_core
import gradnet_platform
from gradnet_platform._tracking.store import open_client
from harness import result_of

STORED = Path(__file__).parent / "stored"
RELEASED = {
    gradnet_core: "Budget DesignSpace DivergenceError Evaluation GradNetError Graph InputError "
    "Network Objective Progress Result TimeSeries integrate iterate objective optimize",
    gradnet_platform: "load_network read_graph read_nodes read_series run trainable tune",
}


@pytest.mark.parametrize("package", RELEASED, ids=lambda package: package.__name__)
def test_the_public_names_are_the_released_ones_and_are_documented(package):
    assert sorted(package.__all__) == sorted(RELEASED[package].split())
    assert all(inspect.getdoc(getattr(package, name)) for name in package.__all__)


@pytest.mark.parametrize("folder", sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def test_a_stored_run_resumes_and_its_records_reach_a_new_store(folder, tmp_path, monkeypatch):
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    out = shutil.copytree(folder / "run", tmp_path / "run")
    first, second = result_of(out)["restarts"]
    assert (first["status"], second["status"]) == ("finished", "interrupted")

    result = gradnet_platform.run(folder / "problem.yaml", out, resume=True)
    assert result["restarts"][0] == first
    assert result["restarts"][1]["value"] == pytest.approx((2 * 4**0.5 + 2 * 6**0.5) ** 2)
    client = open_client(uri)
    runs = client.search_runs([client.get_run(result["mlflow_run_id"]).info.experiment_id])
    assert [run.info.status for run in runs] == ["FINISHED"] * 3
