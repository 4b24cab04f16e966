"""Whether an image shows something at a point that a person can recognise in another image.

A soma, a branch point or a bouton fixes a position along both axes. A straight dendrite fixes only
one, and noise fixes none. The smaller eigenvalue of the structure tensor (Shi and Tomasi 1994)
measures this. It is taken of the image as it is displayed, so that it says what a person can see.
"""

import numpy as np
import scipy

from ...geometry.transforms import sample
from ...model import Array, Side

#: The patch around a point reaches this far, which is a soma's diameter, in steps of this size.
_REACH_UM, _STEP_UM = 12.0, 1.5
#: Shot noise is finer than this.
_GRAIN_UM = 2.0
#: A landmark changes by at least this share of the displayed range over a soma's radius.
VISIBLE = 0.05
_RADIUS_UM = 5.0


def landmark_contrast(side: Side, points: Array, scale: float = 1.0) -> Array:
    """The (n,) contrast at (n, d) µm points of the matched image, to compare with `VISIBLE`.

    It is 0 where the image ends within a soma's diameter, and 1 on a side that has only cells.
    `scale` is the size of the tissue there, over its size in vivo.
    """
    if side.cells_only or side.image is None:
        return np.ones(len(points))
    steps = np.arange(-_REACH_UM, _REACH_UM + 0.1, _STEP_UM)
    offsets = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)
    across = np.eye(points.shape[1])[-2:]
    data = np.asarray(side.image.data)
    low, high = np.nanpercentile(data.ravel()[:: 1 + data.size // 50_000], [1, 99.8])
    patches = sample(side.image, points[:, None, None] + scale * offsets @ across)
    patches = ((patches - low) / (high - low or 1)).clip(0, 1)
    # As matrices, the filters take all patches at once.
    smooth, slope = (
        scipy.ndimage.gaussian_filter1d(
            np.eye(len(steps)), _GRAIN_UM / _STEP_UM, 0, order, mode="nearest"
        )
        for order in (0, 1)
    )
    weights = np.exp(-(offsets**2).sum(axis=-1) / (2 * _RADIUS_UM**2))
    slopes = np.stack([slope @ patches @ smooth.T, smooth @ patches @ slope.T], axis=1)
    slopes = (slopes * np.sqrt(weights / weights.sum())).reshape(len(points), 2, weights.size)
    tensor = slopes @ slopes.swapaxes(1, 2)
    weakest = np.linalg.eigvalsh(np.nan_to_num(tensor))[:, 0].clip(0)
    return np.asarray(np.sqrt(weakest) * _RADIUS_UM / _STEP_UM)
