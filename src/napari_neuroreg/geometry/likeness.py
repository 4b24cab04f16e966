"""Whether two planes show the same cells in the same places."""

import numpy as np
import scipy

from ..model import Array

#: The band, as Gaussian widths in pixels, between shot noise and uneven illumination.
_FINE_PX, _COARSE_PX = 1.5, 6.0


def plane_correlation(one: Array, other: Array) -> float:
    """The correlation of two (y, x) planes at the scale of cells; 0 if either is blank.

    What is constant along a row or a column does not count, so neither do stripes and margins.
    """
    first, second = _detail(one), _detail(other)
    norm = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.vdot(first, second) / norm) if norm > 0 else 0.0


def _detail(plane: Array) -> Array:
    plane = np.nan_to_num(np.asarray(plane, float), posinf=0, neginf=0)
    plane = plane - plane.mean(axis=0)
    plane -= plane.mean(axis=1, keepdims=True)
    fine, coarse = (scipy.ndimage.gaussian_filter(plane, px) for px in (_FINE_PX, _COARSE_PX))
    return np.asarray(fine - coarse)
