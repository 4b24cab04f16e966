"""A registration for other programs and for a paper, and landmarks from BigWarp.

`warped` is the moving image on the fixed pixels, or on a volume's slab. In `bigwarp`, the matches
that are outside the fit are inactive. Of a series of sections, `warped` is always the sections on
the moving pixels.

As ITK expects, an `itk-field` lies on the pixels of the output and points into the input. It
resamples the moving image onto the fixed one, and with `--inverse` the reverse. For a plane in a
volume it always resamples the volume onto the plane, as a 3D field of one section. It may be
`.mha`, `.nrrd`, `.nii` or `.nii.gz`, and is in µm, or for brains in ITK's mm. To use it:

    import SimpleITK as sitk

    moving = sitk.ReadImage("two-photon.tif")
    moving.SetSpacing((0.91, 0.91))  # µm, as registered
    field = sitk.ReadImage("field.mha")
    warped = sitk.Resample(moving, field, sitk.DisplacementFieldTransform(sitk.Image(field)))
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy

from ...geometry.transforms import Resampler, Transform
from ...geometry.transforms.resampling import VOLUME_NODES
from ...inputs import landmarks
from ...io.exchange.itk_field import write_field
from ...io.protection.named import named_output
from ...model import Array, Grid, InputError, Matches, Progress, Recording
from ..core.kinds import PlaneInVolume, StackInVolume
from ..core.provenance import allow_writing
from ..core.result import Result

#: A field is computed on nodes this far apart, and by cubics between them; see `resample`.
_NODE_UM = 6.0
_MAX_NODES = 200


#: The formats of the one table, which a study has too.
TABLE_FORMATS = ("table", "anndata", "nwb")
FORMATS = (
    *TABLE_FORMATS,
    "bigwarp",
    "itk-field",
    "matches",
    "report",
    "warped",
    "cells",
    "cell-labels",
    "cell-brightness",
    "affine",
    "itk-affine",
    "figure",
)
#: The columns that an ROI table has no need of.
_OF_ROI = ("moving_id", "moving_z", "moving_y", "moving_x")
#: The formats that can be written for either direction.
TWO_WAY = ("itk-field", "warped", "affine", "itk-affine")
#: The formats that a series of sections cannot have, as it has no single image or pose.
NOT_OF_SERIES = ("bigwarp", "itk-field", "cell-labels", "affine", "itk-affine")


def export(
    registration: Result,
    kind: str,
    out: Path,
    progress: Progress | None = None,
    inverse: bool = False,
    fixed: Recording | None = None,
    width_mm: float | None = None,
    *,
    overwrite: bool = False,
    include_unsure: bool = False,
    write: Callable[[Path], object] | None = None,
) -> None:
    """Write one of `FORMATS`, atomically. `inverse` turns those of `TWO_WAY` the other way round.

    `fixed` is the ex-vivo image with all its channels, to measure brightness in; by default it is
    read from its file. `width_mm` is the printed width of a figure. `overwrite` replaces a file
    that has other content, but never an input. `include_unsure` gives a table the values of unsure
    partners too. `write` takes the place of the format's usual writer.

    Raises `InputError`, which is a `FitError` if a warp is needed and there is none.
    """
    if kind not in FORMATS:
        raise InputError(f"--format is {kind!r}; it must be one of {', '.join(FORMATS)}.")
    if inverse and kind not in TWO_WAY:
        raise InputError(f"--inverse applies to {', '.join(TWO_WAY)} only; leave it out.")
    if width_mm is not None and kind != "figure":
        raise InputError("--width-mm applies to --format figure only; leave it out.")
    if include_unsure and kind not in TABLE_FORMATS:
        raise InputError(f"--include-unsure applies to {', '.join(TABLE_FORMATS)} only.")
    # The dock imports this module when it opens, and should not wait for the writers.
    from ...io.images.ome_tiff import write_image
    from ..apply.sections import refuse_series
    from ..apply.warping import refuse_other_image, warped_image
    from .affine_export import write_itk_affine, write_matrix
    from .cell_exports import export_brightness, export_labels
    from .cells_csv import write_cells
    from .figure import write_figure
    from .matches_csv import write_matches
    from .report_html import write_report

    if kind in NOT_OF_SERIES:
        refuse_series(registration.fixed, f"--format {kind}", "Use map-points or warp instead.")
    run = progress or Progress()

    def write_warped(path: Path) -> None:
        image = warped_image(
            registration, inverse or registration.fixed.part_name == "section", run
        )
        if not overwrite:
            refuse_other_image(out, image.data)
        write_image(path, image, run)

    def write_cell_table(path: Path) -> None:
        from .cell_table import require_ending, result_table

        require_ending(kind, out)
        table = result_table(registration, include_unsure, run, fixed)
        table.allow(out)
        moving = table.parts[0]
        if kind == "nwb":
            table.write_nwb(path, moving, [name for name in table.columns if name in _OF_ROI])
        else:
            table.write(path, kind, lambda: moving.positions_um)

    writers: dict[str, Callable[[Path], object]] = {
        **dict.fromkeys(TABLE_FORMATS, write_cell_table),
        "bigwarp": lambda path: landmarks.write_matches(
            path,
            registration.matches,
            registration.moving,
            registration.fixed,
            registration.settings,
            run,
        ),
        "itk-field": lambda path: _write_field(registration, path, inverse, run),
        "matches": lambda path: write_matches(path, registration),
        "report": lambda path: write_report(path, registration, run),
        "warped": write_warped,
        "cells": lambda path: write_cells(path, registration),
        "cell-labels": lambda path: export_labels(registration, path, run),
        "cell-brightness": lambda path: export_brightness(registration, path, run, fixed),
        "affine": lambda path: write_matrix(path, registration, inverse, run),
        "itk-affine": lambda path: write_itk_affine(path, registration, inverse, run),
        "figure": lambda path: write_figure(path, registration, width_mm),
    }
    allow = partial(allow_writing, registration)
    with run.step("export"), named_output(out, overwrite, allow) as staged:
        (write or writers[kind])(staged)


def import_landmarks(registration: Result, path: Path, progress: Progress) -> Matches:
    """BigWarp's landmarks as matches for these inputs. Raises `InputError` if they cannot be."""
    warp = registration.transform if registration.fitted else None
    sides = registration.moving, registration.fixed
    return landmarks.read_matches(path, *sides, registration.settings, progress, warp)


def _write_field(registration: Result, out: Path, inverse: bool, progress: Progress) -> None:
    """Write a displacement field that lies on the output's pixels and points into the input."""
    transform, grid, fixed = registration.transform, registration.moving.grid, registration.fixed
    match registration.kind:
        case StackInVolume():
            if not inverse:
                transform, grid = transform.inverse, fixed.grid
            write_field(out, _interpolated_in_volume(transform, grid), grid, progress)
        case PlaneInVolume():
            # Most of a volume has no counterpart in a plane, so only this direction has a field.
            into_volume = _interpolated(transform, grid)
            sheet = Grid((1, *grid.shape), (1.0, *grid.spacing), (0.0, *grid.origin))
            write_field(out, lambda points: into_volume(points[:, 1:]), sheet, progress)
        case _:
            if not inverse:
                transform, grid = transform.inverse, (fixed.image or fixed).grid
            write_field(out, _interpolated(transform, grid), grid, progress)


def _interpolated(transform: Transform, grid: Grid) -> Callable[[Array], Array]:
    """A spline through `transform` over a plane, whose cost does not grow with the matches."""
    counts = np.clip(grid.size_um // _NODE_UM, 4, _MAX_NODES).astype(int)
    axes = [np.linspace(a, b, count) for a, b, count in zip(*grid.bounds, counts, strict=True)]
    nodes = transform(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    splines = [
        scipy.interpolate.RectBivariateSpline(*axes, values) for values in np.moveaxis(nodes, -1, 0)
    ]
    return lambda points: np.column_stack([spline.ev(*points.T) for spline in splines])


def _interpolated_in_volume(transform: Transform, grid: Grid) -> Callable[[Array], Array]:
    """An interpolation of `transform` for (n, 3) positions in µm of consecutive voxels."""
    nodes = Resampler(grid, transform, grid, VOLUME_NODES)

    def mapping(points: Array) -> Array:
        voxels = np.rint(grid.to_pixels(points)).astype(int)
        low = voxels.min(axis=0)
        pixels = nodes.pixels(tuple(map(slice, low, voxels.max(axis=0) + 1)))
        return grid.to_um(pixels[:, *(voxels - low).T].T)

    return mapping
