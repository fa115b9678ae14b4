"""A journal's way to a real MLflow store."""

import time

from gradnet_platform._tracking.journal import Journal
from gradnet_platform._tracking.store import open_client


def test_interleaved_curves_arrive_whole_and_each_in_its_own_run(tmp_path, store):
    uri, notes = store["MLFLOW_TRACKING_URI"], []
    # Together the points are more than the 1,000 metrics that MLflow takes in one request.
    curves = {"up": list(range(1200)), "down": list(range(0, -1200, -1))}
    with Journal(notes.append, uri) as journal:
        journal.open(tmp_path)
        for run in curves:
            journal.start(run, run, {}, {})
        for step in range(1200):
            for run, losses in curves.items():
                journal.curve(run, [{"step": step, "time": time.time(), "loss": losses[step]}])
        journal.end_all("finished")

    assert not notes
    client = open_client(uri)
    for run, losses in curves.items():
        history = client.get_metric_history(journal.run_id(run), "loss")
        assert sorted((point.step, point.value) for point in history) == list(enumerate(losses))
        assert client.get_run(journal.run_id(run)).info.status == "FINISHED"
