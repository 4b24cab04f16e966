"""`neuroreg export`."""

from pathlib import Path
from typing import Annotated

import typer

from .console import command, say


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    kind: Annotated[
        str,
        typer.Option(
            "--format",
            help="bigwarp (landmarks, .csv), itk-field (.mha, .nrrd, .nii), report (.html), "
            "matches (.csv), warped (.ome.tif), cells (.csv), cell-labels (.ome.tif) or "
            "cell-brightness (.csv).",
        ),
    ],
    out: Annotated[Path, typer.Option(help="The file to write.")],
    inverse: Annotated[
        bool, typer.Option("--inverse", help="For a field or an image: fixed onto moving.")
    ] = False,
) -> None:
    """Write a result for BigWarp, ITK or a methods section."""
    with command() as progress:
        from ..result.files import exports
        from ..result.registration import Registration

        exports.export(Registration.load(folder), kind, out, progress, inverse)
    say(f"Wrote {out}")
