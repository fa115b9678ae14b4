"""The `gradnet` command. Each command's module imports what is heavy only when it runs."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from gradnet_core import GradNetError, InputError
from gradnet_platform._cli.cluster import cluster
from gradnet_platform._cli.doctor import doctor
from gradnet_platform._cli.examples import examples
from gradnet_platform._cli.inspect import inspect
from gradnet_platform._cli.jobs import jobs
from gradnet_platform._cli.run import run
from gradnet_platform._cli.submit import submit
from gradnet_platform._cli.sync import sync
from gradnet_platform._cli.tune import tune
from gradnet_platform._cli.ui import ui

app = typer.Typer(
    help="Design networks by optimisation. Start with: gradnet run les-miserables",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command()(run)
app.command()(tune)
app.command()(submit)
app.add_typer(jobs, name="jobs")
app.command()(cluster)
app.command()(ui)
app.command()(examples)
app.command()(inspect)
app.command()(sync)
app.command()(doctor)


def main() -> None:
    atexit.register(gc.freeze)  # Python would search torch's many objects for garbage as it exits
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    with exit_on_error():
        app(prog_name="gradnet")


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Exit with 2 for bad input, and 1 for any other failure, saying why in a line."""
    try:
        yield
    except (GradNetError, OSError, MemoryError) as error:
        if os.environ.get("GRADNET_DEBUG"):
            raise
        print(f"Error: {str(error) or 'out of memory.'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
