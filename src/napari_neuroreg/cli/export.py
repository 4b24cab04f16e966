"""`neuroreg export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .console import command, option, say
from .options import OverwriteFile


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    kind: Annotated[
        str,
        typer.Option(
            "--format",
            help="bigwarp (landmarks, .csv), itk-field (.mha, .nrrd, .nii), report (.html), "
            "matches (.csv), warped (.ome.tif), cells (.csv), cell-labels (.ome.tif), "
            "cell-brightness (.csv), affine (a matrix, .txt), itk-affine (.tfm) or figure (.png, "
            ".tif, .pdf).",
        ),
    ],
    out: Annotated[Path, typer.Option(help="The file to write.")],
    inverse: Annotated[
        bool, typer.Option("--inverse", help="For a field, affine or image: fixed onto moving.")
    ] = False,
    width_mm: Annotated[
        float | None, option("MM", "The printed width of a figure. Default: 89, one column.")
    ] = None,
    overwrite: OverwriteFile = False,
) -> None:
    """Write a result for BigWarp, ITK or a methods section."""
    with command() as progress:
        from ..api import Registration
        from ..brains.result.warping import export_brains
        from ..result.files import exports

        result = Registration.load(folder)
        write: Any = export_brains if result.is_brain else exports.export
        write(result, kind, out, progress, inverse, width_mm=width_mm, overwrite=overwrite)
    say(f"Wrote {out}")
