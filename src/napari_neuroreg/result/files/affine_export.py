"""The affine part of a warp alone: as a plain matrix, and as an ITK transform.

Both hold the affine map that is closest to the warp at its matches, in µm. `--inverse` turns either
round. A warning says where it misses the warp by more than a soma's radius.

`affine` leads from moving to fixed. It is a homogeneous matrix over (z,) y, x, 1 that
`numpy.loadtxt` reads; a `.csv` has commas. For a plane in a volume it has four rows and three
columns.

`itk-affine` leads from fixed to moving, as ITK needs it to resample the moving image. Its axes are
x, y (, z), and a plane in a volume is the section z = 0 of a volume of its own.
"""

from pathlib import Path

import numpy as np

from ...geometry.transforms import Affine
from ...io.writing.atomic import atomic_write
from ...methods.evidence.trust import SOMA_RADIUS_UM
from ...model import Array, InputError, Progress
from ..core.result import Result


def affine_part(registration: Result, progress: Progress) -> Affine:
    """The affine map from moving to fixed µm that is closest to the warp where it has matches."""
    matches = registration.matches
    points = matches.moving[matches.kept]
    placed = registration.transform(points)
    affine = Affine.fit(points, placed)
    miss_um = np.linalg.norm(affine(points) - placed, axis=1)
    if (off := np.mean(miss_um > SOMA_RADIUS_UM)) > 0.05:
        progress.warn(
            f"The affine part misses the warp by over {SOMA_RADIUS_UM:.0f} µm at {off:.0%} of the "
            f"matches, and by up to {miss_um.max():.0f} µm, as the tissue is bent or torn. To tell "
            "cells apart, use map-points or --format itk-field."
        )
    return affine


def write_matrix(path: Path, registration: Result, inverse: bool, progress: Progress) -> None:
    """A homogeneous matrix in µm and (z,) y, x, from moving to fixed or with `inverse` back."""
    affine = affine_part(registration, progress)
    affine = affine.inverse if inverse else affine
    source, target = ("fixed", "moving") if inverse else ("moving", "fixed")
    before, after = (", ".join("zyx"[-ndim:]) for ndim in affine.dims)
    matrix = np.vstack(
        [np.column_stack([affine.linear, affine.shift]), np.eye(affine.dims[0] + 1)[-1]]
    )
    header = f"{target} ({after}, 1) = matrix @ {source} ({before}, 1), in micrometres"
    with atomic_write(path) as temporary:
        np.savetxt(temporary, matrix, "%.12g", "," if path.suffix == ".csv" else " ", header=header)


def write_itk_affine(path: Path, registration: Result, inverse: bool, progress: Progress) -> None:
    """As ITK resamples, it leads from fixed to moving µm; with `inverse`, the other way.

    A plane in a volume is the section z = 0 of a volume of its own.
    """
    if path.suffix not in (".tfm", ".txt"):
        raise InputError(f"Cannot write {path}: ITK reads such a transform from .tfm or .txt.")
    affine = affine_part(registration, progress)
    if affine.dims == (2, 3):
        normal = np.cross(*affine.linear.T)
        depth = normal / np.sqrt(np.linalg.norm(normal))
        affine = Affine(np.column_stack([depth, affine.linear]), affine.shift)
    affine, ndim = affine if inverse else affine.inverse, affine.dims[0]
    # ITK orders its axes x, y, z.
    parameters = np.concatenate([affine.linear[::-1, ::-1].ravel(), affine.shift[::-1]])
    lines = [
        "#Insight Transform File V1.0",
        "#Transform 0",
        f"Transform: AffineTransform_double_{ndim}_{ndim}",
        f"Parameters: {_words(parameters)}",
        f"FixedParameters: {_words(np.zeros(ndim))}",
    ]
    with atomic_write(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", "ascii")


def _words(numbers: Array) -> str:
    return " ".join(f"{number:.17g}" for number in numbers)
