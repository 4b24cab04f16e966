"""The form in which the networks see an image."""

import numpy as np

from ...geometry.filters import arcsinh, highest_around, local_contrast
from ...model import Array

#: The networks work at this pixel size, at which a soma is 8 pixels wide and a dendrite 1 or 2.
SPACING_UM = 1.5
#: Shading is whatever varies more slowly than this, in pixels.
_BACKGROUND_PX = 10.0
_WINDOW_PX = 24.0
#: Keeps the noise of empty areas well below the signal elsewhere.
_FLOOR = 0.5
#: The lowest value is no signal if it lies this many times the range of the others below them.
_DEAD_RANGES = 3.0


def contrast(plane: Array) -> Array:
    """A plane's local contrast, from -1 to 1 whatever its gain, offset and shading. NaN stays."""
    plane = _without_dead_areas(plane)
    values = plane[np.isfinite(plane)]
    if not len(values) or values.min() == values.max():
        return np.full(plane.shape, np.nan, np.float32)
    dark = np.percentile(values, 5)
    # Compressing the range first stops a glaring soma from blanking the dendrites around it.
    compressed = arcsinh((plane - dark) / (2 * np.abs(values - dark).mean()))
    return local_contrast(compressed, 0, _BACKGROUND_PX, _WINDOW_PX, _FLOOR)


def _without_dead_areas(plane: Array) -> Array:
    """NaN for a masked or missing tile, whose edge would drown a signal that sits on an offset."""
    lowest = np.min(plane, initial=np.inf, where=np.isfinite(plane))
    others = plane[plane > lowest]
    if not len(others):
        return plane
    dark, bright = np.percentile(others, (10, 95))
    if dark - lowest < _DEAD_RANGES * (bright - dark):
        return plane
    # Resampling has mixed the pixels around it with it.
    return np.where(highest_around(plane == lowest, 7), np.nan, plane)
