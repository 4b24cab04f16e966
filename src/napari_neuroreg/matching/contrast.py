"""The form in which the networks see an image."""

import numpy as np

from ..filters import local_contrast
from ..model import Array

#: The networks work at this pixel size, at which a soma is 8 pixels wide and a dendrite 1 or 2.
SPACING_UM = 1.5
#: Shading is whatever varies more slowly than this, in pixels.
_BACKGROUND_PX = 10.0
_WINDOW_PX = 24.0
#: Keeps the noise of empty areas well below the signal elsewhere.
_FLOOR = 0.5


def contrast(plane: Array) -> Array:
    """A plane's local contrast, from -1 to 1 whatever its gain, offset and shading. NaN stays."""
    values = plane[np.isfinite(plane)]
    if not len(values) or values.min() == values.max():
        return np.full(plane.shape, np.nan, np.float32)
    dark = np.percentile(values, 5)
    # Compressing the range first stops a glaring soma from blanking the dendrites around it.
    compressed = np.arcsinh((plane - dark) / (2 * np.abs(values - dark).mean()))
    return local_contrast(compressed, 0, _BACKGROUND_PX, _WINDOW_PX, _FLOOR)
