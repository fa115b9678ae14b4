"""`gradnet sync`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from gradnet_core import GradNetError, InputError


def sync(
    folder: Annotated[Path, typer.Argument(help="The output folder of a run or a campaign.")],
) -> None:
    """Deliver records that MLflow could not take at the time."""
    from gradnet_platform._runs.folder import locked
    from gradnet_platform._tracking.delivery import JOURNAL, Delivery
    from gradnet_platform._tracking.journal import Journal
    from gradnet_platform._tracking.links import where_to_look

    if not (folder / JOURNAL).is_file():
        raise InputError(
            f"{folder} holds no {JOURNAL}. Name the --out folder of a run or a campaign."
        )
    before = Delivery.read(folder)
    uri = None if os.environ.get("MLFLOW_TRACKING_URI") else before.uri
    with locked(folder), Journal(lambda _: None, uri) as journal:
        if before.format == 1:  # it may have passed over refused records, so all are sent again
            Delivery(before.uri, before.experiment, run_ids=before.run_ids).write(folder)
        journal.open(folder)
        journal.end_all("interrupted")  # nothing is running, since the folder was not locked
    if not (delivery := Delivery.read(folder)).complete(folder):
        raise GradNetError(
            f"MLflow has not received everything ({delivery.error or 'the uploader ended'}). The "
            "records are kept: mend that, or set MLFLOW_TRACKING_URI to another store, and try "
            "again."
        )
    print(f"Everything is delivered: {where_to_look(delivery)}")
