"""`neuroreg info`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from .console import command, option, say, warn


def info(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="An image, a folder or a cell file.")
    ],
    scene: Annotated[
        int | None, option("N", "Which image of a file that holds several, from 0.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show how a file is understood: its axes, pixel size, channels, scenes and cells."""
    with command():
        from ..inputs.description import describe_file

        description = describe_file(path, scene)
    if as_json:
        typer.echo(json.dumps(description.as_json(), indent=2))
    else:
        say(description.text)
        warn(description.warnings)
