"""Help with placing a pair by hand: where a click is meant."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...geometry.transforms import sample
from ...model import Array, Grid, Image

#: A click snaps no farther than this: a little over a soma's radius.
SNAP_REACH_UM = 7.0
#: Blurred this much, a soma has one peak, and even a ring-shaped one has it near its centre.
_SOMA_BLUR_UM = 3.0
_SNAP_STEP_UM = 0.25


def snap_to_peak(image: Image, point: ArrayLike) -> Array:
    """The brightness peak of a plane nearest to a µm point; the point itself if none is near."""
    point = np.asarray(point, float)
    half_um = SNAP_REACH_UM + 3 * _SOMA_BLUR_UM
    grid = Grid.spanning(point - half_um, point + half_um, _SNAP_STEP_UM)
    points = grid.points()
    values = sample(image, points)
    if np.isnan(values).all():
        return point
    values = np.nan_to_num(values - np.nanmin(values))
    smooth = scipy.ndimage.gaussian_filter(values.astype(float), _SOMA_BLUR_UM / _SNAP_STEP_UM)
    is_peak = (smooth == scipy.ndimage.maximum_filter(smooth, 3)) & (smooth > np.median(smooth))
    peaks = points[is_peak]
    distance = np.linalg.norm(peaks - point, axis=1)
    return peaks[distance.argmin()] if (distance <= SNAP_REACH_UM).any() else point
