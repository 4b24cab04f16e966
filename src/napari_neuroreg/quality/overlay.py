"""Pictures in which a person can see whether two images agree."""

import numpy as np

from ..model import Array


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
