"""Where a warp bends, errs and folds, as things to draw over a `Comparison`."""

from dataclasses import dataclass

import numpy as np

from ...geometry.transforms import Affine
from ...model import Array, Image
from ..core.assessment import Quality
from .comparison import Comparison, lattice

#: Lines of the deformation grid along each side, and straight pieces in each line.
_GRID_LINES = 13
_GRID_PIECES = 36
#: Samples of the error and of folds along each side: under 10 µm apart in a usual field.
_MAP_SAMPLES = 56
_HISTOGRAM_BINS = 24


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts of the matches' residuals. The last bin also holds all beyond it."""

    counts: Array
    edges_um: Array
    median_um: float


def deformation_grid(quality: Quality, comparison: Comparison) -> Array:
    """(lines, points, 2) in the comparison's µm: a square grid on the warped image, as it lands."""
    (top, left), (bottom, right) = comparison.field.bounds
    across, along = np.meshgrid(
        np.linspace(0, 1, _GRID_LINES), np.linspace(0, 1, _GRID_PIECES + 1), indexing="ij"
    )
    unit = np.concatenate([np.stack([across, along], -1), np.stack([along, across], -1)])
    lines = unit * (bottom - top, right - left) + (top, left)
    if comparison.frame == "fixed":
        return comparison.warp(lines)
    if comparison.depth_um is None:
        straight = Affine.fit(quality.smoother.source, quality.smoother.target)
    else:
        straight = Affine.fit(lines.reshape(-1, 2), comparison.warp(lines).reshape(-1, 2))
    return comparison.warp.inverse(straight(lines))


def error_map(quality: Quality, comparison: Comparison) -> Image:
    """The expected error in µm over the comparison, coarsely; NaN outside the moving field."""
    grid = lattice(comparison.grid, _MAP_SAMPLES)
    points = comparison.in_moving(comparison.to_plane("moving")(grid.points()))
    error_um = np.where(
        quality.moving.grid.contains(points), quality.expected_error_um(points), np.nan
    )
    return Image(error_um.astype(np.float32), grid.spacing, grid.origin, "expected error")


def fold_points(quality: Quality, comparison: Comparison) -> Array:
    """(n, 2) in the comparison's µm: places where the warp turns the tissue over."""
    points = lattice(comparison.field, _MAP_SAMPLES).points().reshape(-1, 2)
    folded = points[quality.folded(comparison.in_moving(points))]
    return comparison.warp(folded) if comparison.frame == "fixed" else folded


def residual_histogram(quality: Quality) -> Histogram:
    residuals = quality.residuals_um
    # A whole number of µm that holds nearly all, so that one wild match does not squash the rest.
    limit_um = max(1.0, float(np.ceil(1.25 * np.percentile(residuals, 97))))
    counts, edges = np.histogram(np.minimum(residuals, limit_um), _HISTOGRAM_BINS, (0, limit_um))
    return Histogram(counts, edges, float(np.median(residuals)))


def error_limit_um(errors: Image) -> float:
    """The top of an error map's colour scale: a whole number of µm."""
    return float(np.ceil(np.nanmax(errors.data, initial=1.0)))
