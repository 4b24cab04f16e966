"""How far a placement stands above chance."""

import numpy as np
from scipy import fft

from ...geometry.posed import pose_pair
from ...geometry.transforms import Transform, resample
from ...model import Array, Grid, Image
from .contrast import DETAIL

#: Wrong placements are made by shifting the fixed image by up to this much.
_NULL_REACH_UM = 120.0
_DETAIL_REACH_UM = 60.0
#: The placement's own score is the best within this many pixels.
_SLACK_PX = 1


def soma_significance(moving: Image, fixed: Image, guess: Transform) -> float:
    """Robust deviations by which two contrasts agree better under `guess` than when shifted.

    `fixed` may be a volume; the shifts then run along the surface that `guess` describes.
    """
    pixel_um = moving.spacing[0]
    margin = round(_NULL_REACH_UM / pixel_um)
    shape = np.add(moving.grid.shape, 2 * margin)
    origin = np.subtract(moving.origin, margin * pixel_um)
    grid = Grid(tuple(shape.tolist()), moving.spacing, tuple(origin.tolist()))
    return _above_shifts(moving.data, resample(fixed, guess, grid, fill=0), margin)


def detail_significance(moving: Image, fixed: Image, guess: Transform) -> float:
    """The same for the fine structure of two planes."""
    margin = round(_DETAIL_REACH_UM / DETAIL.pixel_um)
    pair = pose_pair(moving, fixed, guess, DETAIL.pixel_um, margin * DETAIL.pixel_um)
    own = DETAIL.of(pair.moving[margin:-margin, margin:-margin], pair.grid.spacing)
    return _above_shifts(own, DETAIL.of(pair.fixed, pair.grid.spacing), margin)


def _above_shifts(moving: Array, seen: Array, margin: int) -> float:
    """`seen` is larger than `moving` by `margin` on every side.

    Each shift's sum of products is divided by the root of their sum of squares. That allows for
    partial overlap, and keeps a few bright blobs that coincide from counting as many.
    """
    shape = [fft.next_fast_len(size, real=True) for size in seen.shape]

    def at_all_shifts(first: Array, second: Array) -> Array:
        spectrum = fft.rfft2(second, shape) * np.conj(fft.rfft2(first, shape))
        return np.asarray(fft.irfft2(spectrum, shape)[: 2 * margin + 1, : 2 * margin + 1])

    power = at_all_shifts(moving**2, seen**2)
    if power[margin, margin] < 1e-3:
        return 0.0
    usable = power > 0.1 * power[margin, margin]
    scores = at_all_shifts(moving, seen) / np.sqrt(np.maximum(power, 1e-6))
    null = scores[usable]
    spread = 1.4826 * np.median(np.abs(null - np.median(null)))
    near = slice(margin - _SLACK_PX, margin + _SLACK_PX + 1)
    return max(0.0, float((scores[near, near].max() - np.median(null)) / max(spread, 1e-6)))
