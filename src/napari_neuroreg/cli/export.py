"""`neuroreg export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .console import command, option, refuse_given, say
from .options import OverwriteFile


def export(
    folder: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="A folder written by `neuroreg register` or `link`."),
    ],
    kind: Annotated[
        str,
        typer.Option(
            "--format",
            help="table (.csv, .parquet), anndata (.h5ad), nwb (.nwb), "
            "bigwarp (landmarks, .csv), itk-field (.mha, .nrrd, .nii), report (.html), "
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
    include_unsure: Annotated[
        bool,
        typer.Option(
            "--include-unsure", help="Give unsure cells their likeliest partner's values."
        ),
    ] = False,
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="NAME", help="For a study's nwb: the dataset to copy."),
    ] = None,
    overwrite: OverwriteFile = False,
) -> None:
    """Write the table of activity and genes, or a result for BigWarp, ITK or a methods section.

    A linked study can be written as table, anndata, nwb or report.
    """
    with command() as progress:
        from ..workflows.study.saved import is_study

        options: dict[str, Any] = {"overwrite": overwrite, "include_unsure": include_unsure}
        if is_study(folder):
            from ..workflows.study.exports import export_study
            from ..workflows.study.folder import open_study

            refuse_given("a linked study", inverse=inverse or None, width_mm=width_mm)
            study = open_study(folder, progress)
            export_study(study, kind, out, progress, recording=source, **options)
        else:
            from ..api import Registration
            from ..brains.result.warping import export_brains
            from ..result.files import exports

            refuse_given(f"{folder}, which is no linked study", **{"from": source})
            result = Registration.load(folder)
            write: Any = export_brains if result.is_brain else exports.export
            write(result, kind, out, progress, inverse, width_mm=width_mm, **options)
    say(f"Wrote {out}")
