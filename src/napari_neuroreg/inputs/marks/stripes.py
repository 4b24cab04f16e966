"""Stripes, and the seams of tiles: lines that are brighter or darker all along their length."""

import numpy as np
import scipy

from ...geometry.filters import blur
from ...model import Array

#: Changes that are slower than this, in pixels, are uneven light, which matching ignores.
_WIDTH_PX = 12.0
#: A mark shows alike in each of this many parts of a line, and tissue does not.
_PARTS = 4
_MIN_AGREEMENT = 0.5
#: Marks come again and again, so they must show in most of this many bands of lines. One straight
#: edge, such as the pia's, is tissue.
_BANDS = 3
#: This share of the lines at either edge is not judged: motion correction darkens it.
_MARGIN = 0.06
#: Marks that are fainter than this share of the tissue's contrast do no harm.
_MIN_STRENGTH = 0.4
_MIN_SIDE_PX = 64
#: At most this many pixels of each line are looked at.
_SAMPLE_PX = 512


def row_offsets(plane: Array) -> Array | None:
    """How much too bright each row of a float (y, x) is; None unless that rivals the tissue."""
    if min(plane.shape) < _MIN_SIDE_PX:
        return None
    sample = plane[:, :: -(-plane.shape[1] // _SAMPLE_PX)]
    steps = np.diff(sample, axis=0)
    margin = int(_MARGIN * len(plane))
    inner = slice(margin, len(plane) - margin)
    parts = np.array([_profile(part)[inner] for part in np.array_split(steps, _PARTS, axis=1)])
    shared = []
    for band in np.array_split(parts, _BANDS, axis=1):
        products = band @ band.T / band.shape[1]
        power = np.sqrt(np.outer(products.diagonal(), products.diagonal()))
        agree = (products > _MIN_AGREEMENT * power).all()
        shared.append(products[np.triu_indices(_PARTS, 1)].mean() if agree else 0.0)
    if not np.median(shared) > 0:
        return None
    offsets = _profile(steps)
    even = sample - offsets[:, None]
    contrast = np.nanstd(blur(even, 1.0) - blur(even, _WIDTH_PX))
    return offsets if np.sqrt(np.median(shared)) > _MIN_STRENGTH * contrast else None


def _profile(steps: Array) -> Array:
    """The brightness of each row above those near it, from the (y - 1, x) steps between rows.

    Only the middle half of a row's steps count, which leaves out the edges of cells.
    """
    ordered = np.sort(steps, axis=1)
    count, rank = np.isfinite(ordered).sum(axis=1, keepdims=True), np.arange(steps.shape[1])
    middle = (rank >= count // 4) & (rank < count - count // 4)
    typical = np.sum(ordered, axis=1, where=middle, dtype=float) / np.maximum(middle.sum(axis=1), 1)
    levels = np.r_[0, np.cumsum(typical - typical.mean())]
    return np.asarray(levels - scipy.ndimage.gaussian_filter1d(levels, _WIDTH_PX), np.float32)
