"""Help with placing a pair by hand: where a click is meant, and where its partner should be."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...geometry.transforms import Affine, Transform, sample
from ...model import Array, FitError, Grid, Image, Role
from ...result.registration import Registration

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


def placement(registration: Registration) -> Affine | None:
    """The turn, mirror, scale and shift of the moving plane in the fixed one, without the bend.

    It follows from the matches that count, or else from the pose. None if neither says.
    """
    if registration.is_stack:
        # Its sections are cut so that they already lie alike.
        return None if registration.pose is None else Affine.identity(2)
    kept = registration.matches[registration.matches.kept]
    source, target = kept.moving, registration.flatten(kept.fixed)
    try:
        linear = Affine.fit(source, target).linear
    except FitError:
        if registration.pose is None:
            return None
        low, high = registration.moving.grid.bounds[:, -2:]
        source = np.array([low, high, (low[0], high[1]), (high[0], low[1])])
        target = registration.flatten(source @ registration.pose.linear.T + registration.pose.shift)
        linear = Affine.fit(source, target).linear
    left, stretches, right = np.linalg.svd(linear)
    if stretches[1] < 1e-3 * stretches[0] or not stretches[0]:
        return None
    linear = left @ right * np.sqrt(stretches.prod())
    return Affine(linear, target.mean(axis=0) - linear @ source.mean(axis=0))


def predict_partner(warp: Transform, role: Role, point: ArrayLike) -> Array:
    """Where a µm point in the plane of `role` lies in the other, by a moving-to-fixed `warp`."""
    return (warp if role == "moving" else warp.inverse)(point)
