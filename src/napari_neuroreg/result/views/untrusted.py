"""The parts of the field in which a warp cannot be trusted, and where to add pairs."""

import numpy as np
import scipy

from ...geometry.transforms import sample
from ...model import Array, Grid
from ..core.result import Result
from .comparison import lattice

#: Samples along each side of a plane and of a stack.
_SAMPLES = {2: 44, 3: 14}
#: A smaller part than this share of the field is not worth a visit.
_LEAST_SHARE = 0.01


def hatching(registration: Result, field: Grid, depth_um: float | None) -> Array:
    """(n, 2, 2) strokes in the µm of the moving plane, or of a stack's section at `depth_um`."""
    grid = lattice(field, _SAMPLES[2])
    # Every other sample, so that the strokes join up into diagonals.
    points = grid.points()[np.indices(grid.shape).sum(axis=0) % 2 == 0]
    at = points if depth_um is None else np.insert(points, 0, depth_um, axis=1)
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
