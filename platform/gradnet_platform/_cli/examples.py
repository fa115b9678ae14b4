"""`gradnet examples`."""

from pathlib import Path
from typing import Annotated

import typer

from gradnet_platform._problem import examples as bundled


def examples(
    name: Annotated[
        str | None, typer.Argument(help="The example to copy out, with its data.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to copy it.  [default: NAME]")
    ] = None,
) -> None:
    """List the bundled problems, or copy one out to edit."""
    if name:
        file = bundled.copy_example(name, out or Path(name))
        print(f"Edit {file}, then: gradnet run {file}")
        return
    described = bundled.examples()
    for example, description in described.items():
        print(f"{example:{max(map(len, described))}}  {description}")
    print("\nRun one with `gradnet run NAME`, or copy it out with `gradnet examples NAME`.")
