"""`gradnet ui`."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from gradnet_core import GradNetError, InputError
from gradnet_platform._tracking.links import DEFAULT_PORT, runs_link


def ui(
    port: Annotated[
        int | None,
        typer.Option(
            min=1, max=65535, help=f"[default: {DEFAULT_PORT}, or a free one if that is taken]"
        ),
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open a browser, if this is a desktop.")] = True,
) -> None:
    """Open the MLflow UI on the store in use, at the table of runs."""
    from gradnet_platform._runs.interrupts import Interrupts
    from gradnet_platform._tracking import store
    from gradnet_platform._tracking.server import mlflow_server

    uri = store.tracking_uri()
    if uri.startswith(("http://", "https://")):
        _show(runs_link(store.without_secrets(uri), _experiment(uri)), browser)
        return
    database, port = store.sqlite_file(uri), choose_port(port, DEFAULT_PORT, "--port")
    if database and not database.exists():
        raise InputError(
            f"there is no MLflow store at {database}. Go to the folder where you ran "
            "`gradnet run`, or set MLFLOW_TRACKING_URI."
        )
    print(f"Starting MLflow on {store.without_secrets(uri)}. Ctrl-C ends it.", file=sys.stderr)
    experiment, folder = _experiment(uri), database.parent if database else Path(".gradnet")
    with Interrupts() as stopping, mlflow_server(uri, port, folder) as url:
        _show(runs_link(url, experiment), browser and not stopping())
        _wait(port, folder, stopping)


def choose_port(asked: int | None, usual: int, option: str) -> int:
    """The port asked for, or else the usual one, or else any."""
    from gradnet_platform._processes import free_port, port_is_free

    if port_is_free(asked or usual):
        return asked or usual
    if asked:
        raise InputError(
            f"{option} {asked} is taken or not allowed. Give another, or leave it out."
        )
    return free_port()


def _experiment(uri: str) -> str:
    from gradnet_platform._tracking import store

    with store.explained(uri):
        return store.open_experiment(store.open_client(uri), uri, store.experiment_name())


def _show(link: str, browser: bool) -> None:
    import webbrowser

    print(link, flush=True)
    # Without a desktop, Python would start a text browser in this terminal.
    desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    if browser and desktop and sys.stdout.isatty():
        webbrowser.open(link)


def _wait(port: int, folder: Path, stopping: Callable[[], bool]) -> None:
    from gradnet_platform._processes import port_is_free

    while not stopping():
        time.sleep(0.2)
        if port_is_free(port):
            raise GradNetError(f"the MLflow server has ended. See {folder / 'server.log'}.")
