"""Pictures of cell lists, so that the search and the viewer can treat them as images."""

from functools import partial

import numpy as np
import scipy

from ..geometry.outlines import CIRCLE
from ..geometry.slab import Slab
from ..io.arrays.lazy import Box, LazyArray
from ..model import Array, Grid, Image
from ..model.cells import CORNERS, USUAL_RADIUS_UM, Cells

#: The Gaussian that stands for a soma; along z it also covers the depth of a two-photon section.
_BLOB_UM = (4.5, 3.0, 3.0)
#: The search's own pixel in a plane, and its voxel in a volume.
_BLOB_PIXEL_UM = {2: 3.0, 3: 4.0}
_BLOB_MARGIN_UM = 12.0
#: A picture shows a soma some 12 pixels wide, unless that would take more than this many in all.
_PIXELS_PER_RADIUS = 6
_MAX_PICTURE_PIXELS = 2048**2
#: More cells than this are each only a few pixels wide in that picture, and are drawn as dots.
_MAX_OUTLINED = 20_000
#: Sections along z still look like the cell from a slab that is tilted by up to 35°.
_MIN_FACING = 0.82


def draw_blobs(centres: Array, name: str) -> Image:
    """Equal blobs at (n, d) µm points. A volume is lazy, and is drawn only where it is read."""
    ndim = centres.shape[1]
    low, high = centres.min(axis=0) - _BLOB_MARGIN_UM, centres.max(axis=0) + _BLOB_MARGIN_UM
    grid = Grid.spanning(low, high, _BLOB_PIXEL_UM[ndim])
    sigma_px = np.divide(_BLOB_UM[-ndim:], grid.spacing)
    data = LazyArray(partial(_blobs, grid.to_pixels(centres), sigma_px), grid.shape, np.float32)
    return Image(np.asarray(data) if ndim == 2 else data, grid.spacing, grid.origin, name)


def draw_outlines(cells: Cells, name: str, slab: Slab | None = None) -> Image:
    """The cells as filled shapes, with NaN around their field: the stand-in for an image."""
    if slab is None and len(cells) > _MAX_OUTLINED:
        return _draw_dots(cells.centres, name)
    outlines = shown_outlines(cells, slab)[1]
    if slab is None:
        radius = float(np.median(radii_or_usual(cells)))
        low, high = outlines.min(axis=(0, 1)) - radius, outlines.max(axis=(0, 1)) + radius
        pixel = max(radius / _PIXELS_PER_RADIUS, np.sqrt(np.prod(high - low) / _MAX_PICTURE_PIXELS))
        grid = Grid.spanning(low, high, pixel)
    else:
        grid = slab.grid
    filled = paint(grid.to_pixels(outlines), np.full(len(outlines), 255, np.uint8), grid.shape)
    data = scipy.ndimage.gaussian_filter(filled, 0.8, truncate=2.5).astype(np.float32)
    if slab is None:
        data[~_within_hull(grid.to_pixels(outlines.reshape(-1, 2)), grid.shape)] = np.nan
    return Image(data, grid.spacing, grid.origin, name)


def _draw_dots(centres: Array, name: str) -> Image:
    low, high = centres.min(axis=0) - USUAL_RADIUS_UM, centres.max(axis=0) + USUAL_RADIUS_UM
    grid = Grid.spanning(low, high, np.sqrt(np.prod(high - low) / _MAX_PICTURE_PIXELS))
    pixels, data = grid.to_pixels(centres), np.zeros(grid.shape, np.float32)
    data[*np.rint(pixels).astype(int).T] = 1
    data = scipy.ndimage.gaussian_filter(data, max(_BLOB_UM[-1] / grid.spacing[0], 0.5))
    data *= 255 / data.max()
    data[~_within_hull(pixels, grid.shape)] = np.nan
    return Image(data, grid.spacing, grid.origin, name)


def shown_outlines(cells: Cells, slab: Slab | None = None) -> tuple[Array, Array]:
    """The rows of the cells on show, and a (CORNERS, 2) outline of each in the plane's µm.

    Of a volume, those that reach into the `slab` show, each by its section nearest the surface.
    A cell without an outline shows as a disc.
    """
    radii = radii_or_usual(cells)
    rows, flat, off_surface = np.arange(len(cells)), cells.centres, np.zeros(len(cells.owners))
    facing = True
    if slab is not None:
        flat = slab.surface.flatten(cells.centres)
        rows = rows[slab.grid.contains(flat)]
        on_surface = cells.centres.copy()
        on_surface[rows] = slab.surface.lift(flat[rows])
        depths = np.linalg.norm(on_surface - cells.centres, axis=1)
        rows = rows[depths[rows] <= slab.thickness_um / 2 + radii[rows]]
        off_surface = np.abs(cells.depths - on_surface[cells.owners, 0])
        # A section through a turned volume also turns about its normal, and outlines would not.
        facing = bool((np.abs(np.diag(slab.surface.frame.linear)) > _MIN_FACING).all())
    offsets = radii[rows, None, None] * CIRCLE
    if facing and len(cells.owners):
        nearest = cells.nearest_outlines(off_surface)
        _, here, there = np.intersect1d(rows, cells.owners[nearest], return_indices=True)
        offsets[here] = cells.outlines[nearest[there]] - cells.centres[rows[here], None, -2:]
    return rows, (flat[rows, None] + offsets).reshape(-1, CORNERS, 2)


def paint(outlines: Array, values: Array, shape: tuple[int, ...]) -> Array:
    """A plane of zeros with each (corners, 2) outline, in pixels, filled with its value."""
    from skimage.draw import polygon

    plane = np.zeros(shape, values.dtype)
    for outline, value in zip(outlines, values, strict=True):
        plane[polygon(outline[:, 0], outline[:, 1], shape)] = value
    return plane


def radii_or_usual(cells: Cells) -> Array:
    return np.where(np.isfinite(cells.radii), cells.radii, USUAL_RADIUS_UM)


def _within_hull(pixels: Array, shape: tuple[int, ...]) -> Array:
    """Mask of the field that (n, 2) points span: no more is known of where the image ended."""
    reach = np.array([(pixels @ way).max() for way in CIRCLE]) + _PIXELS_PER_RADIUS
    # Along each row, every tangent but the two level ones bounds x from one side.
    sides = np.abs(CIRCLE[:, 1]) > 1e-6
    down, across = CIRCLE[sides].T
    bounds = (reach[sides] - np.arange(shape[0])[:, None] * down) / across
    left, right = bounds[:, across < 0].max(axis=1), bounds[:, across > 0].min(axis=1)
    return np.asarray(
        (np.arange(shape[1]) >= left[:, None]) & (np.arange(shape[1]) <= right[:, None])
    )


def _blobs(pixels: Array, sigma_px: Array, box: Box) -> Array:
    margin = int(np.ceil(3 * sigma_px.max())) + 2
    low = np.array([span.start for span in box]) - margin
    shape = np.array([span.stop for span in box]) + margin - low
    local = pixels - low
    local = local[((local >= 0) & (local < shape - 1)).all(axis=1)]
    corner = local.astype(int)
    data = np.zeros(shape, np.float32)
    for step in np.ndindex((2,) * len(box)):
        np.add.at(data, tuple((corner + step).T), (1 - np.abs(local - corner - step)).prod(axis=1))
    data = scipy.ndimage.gaussian_filter(data, sigma_px, truncate=3)
    return np.asarray(data[tuple(slice(margin, -margin, span.step) for span in box)])
