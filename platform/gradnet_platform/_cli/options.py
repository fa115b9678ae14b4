"""The options that several commands share."""

from typing import Annotated

import typer

Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, as in --set train.steps=200. Repeatable."
    ),
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the work in the output folder.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the result in the output folder.")
]
Address = Annotated[
    str | None, typer.Option(metavar="RAY", help="A Ray cluster: its head's HOST:PORT, or auto.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
