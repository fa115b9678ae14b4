"""`gradnet cluster`."""

import shlex
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from gradnet_core import GradNetError
from gradnet_platform._cli.ui import choose_port
from gradnet_platform._tracking.links import DEFAULT_PORT

_DASHBOARD_PORT = 8265


def cluster(
    folder: Annotated[
        Path, typer.Option(metavar="DIR", help="For the token, the logs and MLflow's store.")
    ] = Path(".gradnet/cluster"),
    cpus: Annotated[int | None, typer.Option(min=1, help="The worker's.  [default: all]")] = None,
    port: Annotated[int | None, typer.Option(min=1, help="Ray's.  [default: 8265, or any]")] = None,
    mlflow_port: Annotated[int | None, typer.Option(min=1, help="[default: 5000, or any]")] = None,
) -> None:
    """Rehearse on this machine: a Ray head, a worker and an MLflow server, until Ctrl-C."""
    from gradnet_platform._jobs.local import local_cluster
    from gradnet_platform._processes import port_is_free
    from gradnet_platform._runs.interrupts import Interrupts

    ports = [
        choose_port(port, _DASHBOARD_PORT, "--port"),
        choose_port(mlflow_port, DEFAULT_PORT, "--mlflow-port"),
    ]
    print("Starting Ray and MLflow on loopback. Ctrl-C ends them.", file=sys.stderr)
    with Interrupts() as stopping, local_cluster(folder, ports[0], ports[1], cpus) as variables:
        print(
            f"Ray     {variables['RAY_API_SERVER_ADDRESS']}\n"
            f"MLflow  {variables['MLFLOW_TRACKING_URI']}\n"
            f"In another terminal:\n  source {shlex.quote(str(folder.resolve() / 'env'))}\n"
            "  gradnet submit les-miserables --out results/rehearsal",
            flush=True,
        )
        while not stopping():
            if any(map(port_is_free, ports)):
                raise GradNetError(f"a server has ended. See the logs in {folder}.")
            time.sleep(0.5)
