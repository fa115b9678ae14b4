"""One campaign from the command line: killed, resumed, rerun, loaded, and seen in a browser."""

import json
import os
import re
import shutil
import signal
from pathlib import Path

import psutil
import pytest

from campaigns import rows_of, runs_of, summary_of, values_of
from gradnet_platform import load_network
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task
from gradnet_platform._processes import free_port, port_is_free
from gradnet_platform._tracking.delivery import Delivery
from gradnet_platform._tracking.links import where_to_look
from harness import gradnet, started, until

KEYS = ["train.lr", "smoothing.radius", "smoothing.batch_size"]
TRIALS = 10
CAMPAIGN = f"""
name: quantum
problem: quantum-internet
set:
  train: {{lr: 0.05, steps: 60, finish: false}}
  output.checkpoint_seconds: 0.05
  resources.workers: 2
search:
  train.lr: {{loguniform: [0.4, 2]}}
  smoothing.radius: {{uniform: [1, 8]}}
  smoothing.batch_size: {{choice: [8, 16]}}
trials: {TRIALS}
"""
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET_BROWSER = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


def living(processes):
    def lives(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if lives(process)]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The working folder of a campaign that was killed part of the way, and then resumed."""
    home = tmp_path_factory.mktemp("campaign")
    (home / "c.yaml").write_text(CAMPAIGN)
    with started("tune", "c.yaml", "--out", "out", cwd=home) as process:
        until(lambda: process.poll() is not None or len(rows_of(home / "out")) >= 4)
        family = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    shutil.copytree(home / "out", home / "killed")
    until(lambda: not living(family))
    done = gradnet("tune", "c.yaml", "--out", "out", "--resume", "--json", cwd=home)
    (home / "stdout.json").write_text(done.stdout)
    (home / "stderr.txt").write_text(done.stderr)
    return home


@pytest.fixture(scope="module")
def uri(home):
    return f"sqlite:///{home}/.gradnet/mlflow.db"


def test_no_trial_is_lost_or_repeated(home):
    rows, before = rows_of(home / "out"), rows_of(home / "killed")
    assert [int(row["trial"]) for row in rows] == list(range(TRIALS))
    assert {row["status"] for row in rows} <= {"finished", "stopped"}
    assert len({row["train.lr"] for row in rows}) == TRIALS
    assert len(before) < TRIALS
    for old in before:
        kept = KEYS if old["status"] == "running" else old.keys()
        assert all(rows[int(old["trial"])][key] == old[key] for key in kept)


def test_the_defaults_come_first_though_they_lie_outside_the_ranges(home):
    first, result = rows_of(home / "out")[0], summary_of(home / "out")
    task = build_task(load_problem("quantum-internet"))
    defaults = [0.05, task.smoothing.radius, task.smoothing.batch_size]
    assert [float(first[key]) for key in KEYS] == defaults
    assert result["value"] > result["default_value"] == float(first["value"])


def test_best_yaml_gives_the_best_value_from_another_folder(home):
    best = max(float(row["value"]) for row in rows_of(home / "out"))
    assert values_of(home / "out" / "best.yaml") == [best] == [summary_of(home / "out")["value"]]


def test_the_output_is_json_and_progress_alone(home):
    assert json.loads((home / "stdout.json").read_text()) == summary_of(home / "out")
    for line in (home / "stderr.txt").read_text().splitlines():
        assert line.startswith(("trial ", "Optuna's search with ASHA", "sites.csv")), line
    assert not list((home / "out").rglob("*.pkl"))


def test_mlflow_has_one_complete_child_for_each_trial(home, uri):
    client, parent, children = runs_of(home / "out", uri)
    assert len(client.search_runs([parent.info.experiment_id])) == TRIALS + 1
    assert len({run.info.run_name for run in children}) == TRIALS
    for row, run in zip(rows_of(home / "out"), children, strict=True):
        assert (run.info.status, run.data.tags["status"]) == ("FINISHED", row["status"])
        assert [run.data.params[key] for key in KEYS] == [row[key] for key in KEYS]
        assert run.data.metrics["value"] == float(row["value"])
        assert {"version.torch", "data_sha256", "devices"} <= run.data.tags.keys()
        curve = client.get_metric_history(run.info.run_id, "loss")
        assert sorted(point.step for point in curve) == list(range(int(row["steps"]) + 1))
        assert "adjacency.npz" in [file.path for file in client.list_artifacts(run.info.run_id)]
    files = {file.path for file in client.list_artifacts(parent.info.run_id)}
    assert {"best.yaml", "trials.csv", "search.png", "network.png", "edges.csv"} <= files
    assert parent.info.status == "FINISHED"
    assert len({run.data.tags["devices"] for run in children}) <= 4  # two actors, before and after


def test_a_new_problem_starts_from_the_campaigns_network(home, uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    result = summary_of(home / "out")
    assert load_network(result["mlflow_run_id"]).number_of_nodes() == 50
    start = {"train.start": f"runs:/{result['mlflow_run_id']}", "train.steps": 0}
    assert values_of(home / "out" / "best.yaml", start) == pytest.approx([result["value"]])


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on the PATH")
def test_trials_are_compared_and_the_best_is_opened_in_a_browser(home):
    playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright")
    port, output = free_port(), home / "output.txt"
    with started("ui", "--port", port, cwd=home) as server:
        link = until(lambda: re.search(r"http://\S+", output.read_text()))[0]
        with playwright.sync_playwright() as driver:
            browser = driver.chromium.launch(executable_path=CHROMIUM, args=QUIET_BROWSER)
            page = browser.new_page(viewport={"width": 1360, "height": 760})
            page.set_default_timeout(120_000)
            page.route(lambda url: f"//127.0.0.1:{port}/" not in url, lambda route: route.abort())
            browse(page, link, home / "out", Path(os.environ.get("GRADNET_SCREENSHOTS", home)))
        family = psutil.Process(server.pid).children(recursive=True)
        server.send_signal(signal.SIGINT)
        assert server.wait(60) == 0
    until(lambda: not living(family))
    assert port_is_free(port)


def browse(page, link, out, screenshots):
    rows = sorted(rows_of(out), key=lambda row: -float(row["value"]))
    # MLflow opens its assistant on a first visit, over a third of the table.
    page.add_init_script(
        "localStorage.setItem('mlflow.assistant.fab.autoOpenedOnFirstLoad_v1', 'true')"
    )
    page.goto(link)
    page.get_by_role("link", name="quantum", exact=True).wait_for()
    printed = where_to_look(Delivery.read(out))
    page.goto(link.partition("#")[0] + printed[printed.index("#") :])

    def cell(row, column):
        return page.locator(f'[row-index="{row}"] [col-id="{column}"]').inner_text().strip()

    page.locator(f'[row-index="{TRIALS - 1}"] [col-id="params.`train.lr`"]').wait_for()
    for index, row in enumerate(rows):
        assert [cell(index, f"params.`{key}`") for key in KEYS] == [row[key] for key in KEYS]
    page.screenshot(path=screenshots / "trials.png")

    page.get_by_role("link", name=f"trial {int(rows[0]['trial']):02}:").click()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("network.png").first.click()
    page.wait_for_function("document.querySelector('img[alt=\"network.png\"]')?.naturalWidth > 0")
    page.screenshot(path=screenshots / "network.png")
    page.get_by_text("edges.csv").first.click()
    page.get_by_role("columnheader", name="weight").wait_for()
    source, target, weight = (out / "edges.csv").read_text().splitlines()[1].split(",")
    shown = page.get_by_role("row").nth(1).get_by_role("cell").all_inner_texts()
    assert (*shown[:2], float(shown[2])) == (source, target, float(weight))
    page.screenshot(path=screenshots / "edges.png")
