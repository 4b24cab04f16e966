"""Pictures in which a person can see whether two images agree."""

import numpy as np

from ...geometry.filters import blur, compress
from ...geometry.posed import pose_pair
from ...geometry.transforms import Affine, Resampler, Transform
from ...geometry.transforms.resampling import VOLUME_NODES, regridded
from ...model import Array, Grid, Image
from ...model.cores import spread

_PICTURE_PX = (768, 2048)
#: Each view of two volumes shows the brightest within this far of the middle, in so many layers.
_SLAB_REACH_UM, _SLAB_LAYERS = 9.0, 7
_GAP_PX = 6
#: Shot noise is finer than the first of these, and haze and shading are wider than the second.
_GRAIN_UM, _HAZE_UM = 0.6, 14.0


def stretched(data: Array) -> Array:
    """The image scaled to 0..1 between robust limits, with 0 where there is no data."""
    finite = data[np.isfinite(data)]
    if not finite.size:
        return np.zeros(data.shape, np.float32)
    low, high = np.percentile(finite, [1, 99.7])
    return np.asarray(np.nan_to_num(np.clip((data - low) / (high - low or 1), 0, 1)), np.float32)


def evened(data: Array, pixel_um: float) -> Array:
    """The plane from 0 to 1, with its haze removed and dim cells about as bright as bright ones.

    A cell's brightness differs between two microscopes, so a plain overlay is seldom white even
    where it is exact. Where there is no data the result is 0.
    """
    light = compress(blur(data, _GRAIN_UM / pixel_um))
    detail = light - blur(light, _HAZE_UM / pixel_um)
    strength = blur(np.abs(detail), 2 * _HAZE_UM / pixel_um)
    if not (strength > 0).any():
        return np.zeros(data.shape, np.float32)
    relative = detail / (strength + np.nanmean(strength))
    return np.asarray(np.nan_to_num(np.tanh(0.6 * relative + 0.15).clip(0, 1)), np.float32)


def magenta_green(moving: Array, fixed: Array, pixel_um: float) -> Array:
    """(y, x, 3) uint8: moving in green, fixed in magenta, and so white where they agree."""
    green, magenta = evened(moving, pixel_um), evened(fixed, pixel_um)
    return np.asarray(np.rint(255 * np.stack([magenta, green, magenta], axis=-1)), np.uint8)


def overlay_picture(moving: Image, fixed: Image, transform: Transform) -> Array:
    """The two planes in the moving one's frame, at a size that a person can look at."""
    if moving.ndim == 3:
        return _orthogonal_overlay(moving, fixed, transform)
    width_px = np.clip(max(moving.grid.shape), *_PICTURE_PX)
    pair = pose_pair(moving, fixed, transform, float(moving.grid.size_um.max() / width_px))
    return magenta_green(pair.moving, pair.fixed, pair.grid.spacing[0])


def _orthogonal_overlay(moving: Image, fixed: Image, transform: Transform) -> Array:
    """Three slabs through the middle of two volumes: from above, with the sides right and below."""
    low, high = moving.grid.bounds
    whole = Grid.spanning(low, high, float((high - low).max() / _PICTURE_PX[0]))
    # The slabs are sampled about as finely as the voxels, and only their projections are enlarged.
    voxel_um = min(*moving.spacing, *fixed.spacing)
    counts = np.minimum(np.ceil(whole.size_um / voxel_um) + 1, whole.shape).clip(2).astype(int)
    steps = np.maximum(np.ptp(whole.bounds, axis=0) / (counts - 1), whole.spacing)

    def view(axis: int) -> Array:
        shape, spacing, origin = counts.tolist(), steps.tolist(), list(whole.origin)
        shape[axis], spacing[axis] = _SLAB_LAYERS, 2 * _SLAB_REACH_UM / (_SLAB_LAYERS - 1)
        origin[axis] = (low[axis] + high[axis]) / 2 - _SLAB_REACH_UM
        grid = Grid(tuple(shape), tuple(spacing), tuple(origin))
        slabs = (
            Resampler(image.grid, warp, grid, VOLUME_NODES)(image.data)
            for image, warp in ((moving, Affine.identity(3)), (fixed, transform))
        )
        picture = Grid(tuple(np.delete(whole.shape, axis).tolist()), whole.spacing[1:], (0.0, 0.0))
        green, magenta = (
            regridded(Image(np.fmax.reduce(slab, axis), tuple(np.delete(steps, axis))), picture)
            for slab in slabs
        )
        return magenta_green(green, magenta, whole.spacing[0])

    views = spread(view, range(3))
    depth, height, width = whole.shape
    picture = np.full((height + _GAP_PX + depth, width + _GAP_PX + depth, 3), 64, np.uint8)
    picture[:height, :width], picture[-depth:, :width] = views[:2]
    picture[:height, -depth:] = views[2].swapaxes(0, 1)
    return picture
