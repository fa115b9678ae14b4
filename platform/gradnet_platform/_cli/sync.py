"""`gradnet sync`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from gradnet_core import GradNetError, InputError


def sync(
    folder: Annotated[Path, typer.Argument(help="The output folder of a run or a campaign.")],
) -> None:
    """Deliver records that could not reach MLflow at the time."""
    from gradnet_platform._runs.folder import locked
    from gradnet_platform._tracking.delivery import JOURNAL, Delivery
    from gradnet_platform._tracking.journal import Journal
    from gradnet_platform._tracking.links import where_to_look

    if not (folder / JOURNAL).is_file():
        raise InputError(
            f"{folder} holds no {JOURNAL}. Name the --out folder of a run or a campaign."
        )
    uri = None if os.environ.get("MLFLOW_TRACKING_URI") else Delivery.read(folder).uri
    with locked(folder), Journal(lambda _: None, uri) as journal:
        journal.open(folder)
        journal.end_all("interrupted")  # nothing is running, since the folder was not locked
    if not (delivery := Delivery.read(folder)).complete(folder):
        raise GradNetError(
            f"{delivery.error}. Start the server, or set MLFLOW_TRACKING_URI to another, and "
            "try again."
        )
    print(f"Everything is delivered: {where_to_look(delivery)}")
