"""Image filters for arrays in which NaN means "no data"."""

from typing import Any

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ..model import Array

#: Above this sigma in pixels, three box filters stand in for a Gaussian: their cost is constant.
_BOX_SIGMA = 4.0
#: A constant area at the border counts as padding from this share of the image.
_MIN_PADDING = 0.002


def blur(data: Array, sigma_px: ArrayLike) -> Array:
    """A Gaussian blur, as float32, that neither spreads NaN nor darkens the edges."""
    data = np.asarray(data, np.float32)
    sigmas = np.broadcast_to(sigma_px, data.ndim)
    valid = np.isfinite(data)
    if valid.all():
        return _gaussian(data, sigmas)
    total = _gaussian(np.where(valid, data, 0), sigmas)
    weight = _gaussian(valid.astype(np.float32), sigmas)
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=valid)


def local_contrast(
    data: Array, fine_px: ArrayLike, coarse_px: ArrayLike, window_px: ArrayLike, floor: float
) -> Array:
    """The band between two blurs, divided by its own strength nearby and softly clipped.

    This makes two microscopes comparable: dim and bright cells count alike. `floor` is the share
    of the image's typical strength that is added to the local one, so that noise in empty areas
    stays small.
    """
    band = blur(data, fine_px) - blur(data, coarse_px)
    strength = blur(np.abs(band), window_px)
    if not (strength > 0).any():
        return band * 0
    return np.asarray(np.tanh(band / (2.5 * (strength + floor * np.nanmean(strength)))))


def compress(data: Array) -> Array:
    """Put bright values on a log scale, in place, so that a soma does not drown its dendrites."""
    sample = data.ravel()[:: 1 + data.size // 500_000]
    sample = sample[np.isfinite(sample)]
    if len(sample):
        low, middle, high = np.percentile(sample, [1, 50, 99.9])
        data -= middle
        data /= max(2 * (middle - low), (high - middle) / 100) or 1.0
        np.arcsinh(data, out=data)
    return data


def without_padding(data: Array) -> Array:
    """A copy of an image with NaN in place of a constant border, as turning or stitching leaves.

    Black background inside the picture is told from padding by its edge: padding ends abruptly in
    signal all along, while background fades into it or holds islands of it.
    """
    data = np.array(data, np.float32)
    rim = _rim(data)
    values, counts = np.unique(rim[np.isfinite(rim)], return_counts=True)
    if not len(values):
        return data
    constant = data == values[counts.argmax()]
    if constant.mean() < _MIN_PADDING:
        return data
    areas, _ = scipy.ndimage.label(scipy.ndimage.minimum_filter(constant, 3))
    touching = np.unique(_rim(areas))
    padding = scipy.ndimage.maximum_filter(np.isin(areas, touching[touching > 0]), 3)
    islands, _ = scipy.ndimage.label(~padding)
    sizes = np.bincount(islands.ravel())[1:]
    if padding.any() and len(sizes) and sizes.max() >= 0.9 * sizes.sum():
        # Interpolation has mixed the outermost pixels of the picture with the padding.
        data[scipy.ndimage.maximum_filter(padding, 5)] = np.nan
    return data


def squares_of(planes: Array, side: int) -> Array:
    """(..., y, x, side, side): a view of every square in the planes, by its first corner."""
    axes: Any = (-2, -1)  # The types of NumPy before 2.4 allow only one.
    return sliding_window_view(planes, (side, side), axes)


def _rim(data: Array) -> Array:
    return np.concatenate([data.take([0, -1], axis).ravel() for axis in range(data.ndim)])


def _gaussian(data: Array, sigmas: Array) -> Array:
    for axis, sigma in enumerate(sigmas):
        if sigma > _BOX_SIGMA:
            width = 2 * round(float(sigma) - 0.5) + 1
            for _ in range(3):
                data = scipy.ndimage.uniform_filter1d(data, width, axis)
        elif sigma > 0:
            data = scipy.ndimage.gaussian_filter1d(data, sigma, axis, truncate=3)
    return data
