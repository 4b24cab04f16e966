"""Hot pixels: faults of a detector, which outshine every cell."""

import numpy as np

from ..model import Array

#: A hot pixel is at least twice as far above the median as this percentile is.
_BRIGHT_PERCENTILE = 99.5
#: All its neighbours but one, which may be hot too, reach under this share of its height. The
#: sharpest real spot, a Gaussian of 0.5 px, lifts four of them to 14%.
_NEIGHBOUR_SHARE = 0.08
#: Where more of the pixels than this look hot, single pixels are what the image is made of.
_MAX_SHARE = 0.02
#: The image's levels are judged on a lattice of at most this many pixels a side.
_SAMPLE_PX = 256


def repair_hot_pixels(plane: Array) -> None:
    """Give each very bright pixel that has no glow around it the median of its neighbours."""
    padded = np.pad(plane, 1, constant_values=np.nan)
    height, width = plane.shape
    shifted = [padded[y : y + height, x : x + width] for y, x in np.ndindex(3, 3)]
    del shifted[4]
    lattice = tuple(slice(None, None, length // _SAMPLE_PX + 1) for length in plane.shape)
    # No pixel counts as brighter than its brightest neighbour, or hot ones would set the level.
    levels = np.minimum(plane[lattice], np.fmax.reduce([part[lattice] for part in shifted]))
    if np.isnan(levels).all():
        return
    median, bright = np.nanpercentile(levels, [50, _BRIGHT_PERCENTILE])
    if bright == median:
        return
    y, x = np.nonzero(plane > 2 * bright - median)
    around = np.array([part[y, x] for part in shifted])
    # Negated, NaN sorts behind the darkest.
    glow = -np.sort(-around, axis=0)[1]
    hot = glow - median < _NEIGHBOUR_SHARE * (plane[y, x] - median)
    if 0 < hot.sum() <= _MAX_SHARE * plane.size:
        plane[y[hot], x[hot]] = np.nanmedian(around[:, hot], axis=0)
