"""Where a warp bends, errs, folds and cannot be trusted, as marks to draw over the images."""

from dataclasses import dataclass

import numpy as np
import scipy

from ...geometry.transforms import Affine, sample
from ...model import Array, Image
from ..core.assessment import Quality
from ..core.result import Result
from .comparison import Comparison, lattice
from .planes import Planes

#: Lines of the deformation grid along each side, and straight pieces in each line.
_GRID_LINES = 13
_GRID_PIECES = 36
#: Samples of the error and of folds along each side: under 10 µm apart in a usual field.
_MAP_SAMPLES = 56
_HISTOGRAM_BINS = 24
#: Samples along each side of a plane and of a stack.
_SAMPLES = {2: 44, 3: 14}
#: A smaller part than this share of the field is not worth a visit.
_LEAST_SHARE = 0.01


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


def hatching(registration: Result, planes: Planes) -> Array:
    """(n, 2, 2) strokes over the untrusted parts of the moving one of `planes`, in its µm."""
    grid = lattice(planes.grids["moving"], _SAMPLES[2])
    # Every other sample, so that the strokes join up into diagonals.
    points = grid.points()[np.indices(grid.shape).sum(axis=0) % 2 == 0]
    at = planes.lift("moving", points)
    stroke = np.multiply([(-0.5, 0.5), (0.5, -0.5)], grid.spacing)
    return np.asarray(points[_untrusted(registration, at), None] + stroke)


def gaps(registration: Result) -> Array:
    """(k, d) moving µm: the middle of each untrusted part that both sides show, largest first."""
    field, fixed = registration.moving.matched.grid, registration.fixed.matched
    grid = lattice(field, _SAMPLES[field.ndim])
    points = grid.points()
    wanting = _untrusted(registration, points)
    wanting &= np.isfinite(sample(fixed, registration.planar(points)))
    parts, count = scipy.ndimage.label(wanting)
    sizes = np.bincount(parts.ravel(), minlength=count + 1)[1:]
    large = [1 + part for part in np.argsort(-sizes) if sizes[part] >= _LEAST_SHARE * parts.size]
    inwards = scipy.ndimage.distance_transform_edt(np.pad(wanting, 1), grid.spacing)
    inwards = inwards[(slice(1, -1),) * field.ndim]
    middles = [np.where(parts == part, inwards, 0).argmax() for part in large]
    return np.asarray(points.reshape(-1, field.ndim)[middles])


def _untrusted(registration: Result, points: Array) -> Array:
    imaged = np.isfinite(sample(registration.moving.matched, points))
    return np.asarray(imaged & ~registration.quality.trusted(points))
