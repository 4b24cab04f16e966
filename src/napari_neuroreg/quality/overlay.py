"""Pictures in which a person can see whether two images agree."""

import numpy as np

from ..matching.posed import pose_pair
from ..model import Array, Image
from ..transforms import Transform

_PICTURE_PX = (768, 2048)


def stretched(data: Array) -> Array:
    """The image scaled to 0..1 between robust limits, with 0 where there is no data."""
    finite = data[np.isfinite(data)]
    if not finite.size:
        return np.zeros(data.shape, np.float32)
    low, high = np.percentile(finite, [1, 99.7])
    return np.asarray(np.nan_to_num(np.clip((data - low) / (high - low or 1), 0, 1)), np.float32)


def magenta_green(moving: Array, fixed: Array) -> Array:
    """(y, x, 3) uint8: moving in green, fixed in magenta, and so white where they agree."""
    green, magenta = stretched(moving), stretched(fixed)
    return np.asarray(np.rint(255 * np.stack([magenta, green, magenta], axis=-1)), np.uint8)


def overlay_picture(moving: Image, fixed: Image, transform: Transform) -> Array:
    """The two planes in the moving one's frame, at a size that a person can look at."""
    width_px = np.clip(max(moving.grid.shape), *_PICTURE_PX)
    pair = pose_pair(moving, fixed, transform, float(moving.grid.size_um.max() / width_px))
    return magenta_green(pair.moving, pair.fixed)
