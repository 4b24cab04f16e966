"""Image filters for arrays in which NaN means "no data"."""

from typing import Any

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ..model import Array
from ..model.cores import spread
from .gaussian import gaussian
from .offload import cast, offloaded, pieces

#: A constant area at the border counts as padding from this share of the image.
_MIN_PADDING = 0.002
#: So many values fit the processor's cache.
_CACHED_VALUES = 2**17


def blur(data: Array, sigma_px: ArrayLike) -> Array:
    """A Gaussian blur, as float32, that neither spreads NaN nor darkens the edges."""
    data = np.asarray(data, np.float32)
    return offloaded(_blurred, data, _per_axis(sigma_px, data), values=data.size)


def local_contrast(
    data: Array, fine_px: ArrayLike, coarse_px: ArrayLike, window_px: ArrayLike, floor: float
) -> Array:
    """The band between two blurs, divided by its own strength nearby and softly clipped.

    This makes two microscopes comparable: dim and bright cells count alike. `floor` is the share
    of the image's typical strength that is added to the local one, so that noise in empty areas
    stays small.
    """
    data = np.asarray(data, np.float32)
    sigmas = (_per_axis(sigma, data) for sigma in (fine_px, coarse_px, window_px))
    return offloaded(_local_contrast, data, *sigmas, floor, values=data.size)


def highest_around(data: Array, side: int) -> Array:
    """The maximum in a square or cube of an odd `side` around each pixel; of a mask, its dilation.

    For the small sides that are needed here, this is many times as fast as SciPy's filter.
    """
    for axis in range(data.ndim):
        data, reach = np.moveaxis(data, axis, 0), 0
        while reach < side // 2:
            step = min(reach + 1, side // 2 - reach)
            wider = data.copy("K")
            np.maximum(wider[step:], data[:-step], out=wider[step:])
            np.maximum(wider[:-step], data[step:], out=wider[:-step])
            data, reach = wider, reach + step
        data = np.moveaxis(data, 0, axis)
    return data


def compress(data: Array) -> Array:
    """Put bright values on a log scale, in place, so that a soma does not drown its dendrites."""
    sample = data.ravel()[:: 1 + data.size // 500_000]
    sample = sample[np.isfinite(sample)]
    if len(sample):
        low, middle, high = np.percentile(sample, [1, 50, 99.9])
        data -= middle
        data /= max(2 * (middle - low), (high - middle) / 100) or 1.0
        arcsinh(data)
    return data


def arcsinh(data: Array) -> Array:
    """The inverse hyperbolic sine, in place. NumPy's own takes several times as long."""

    def fill(rows: slice) -> None:
        size = np.abs(data[rows])
        with np.errstate(over="ignore"):
            size += np.sqrt(size * size + 1)
        np.copysign(np.log(size, out=size), data[rows], out=data[rows])

    spread(fill, pieces(np, len(data), _CACHED_VALUES * len(data) // max(data.size, 1)))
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
    areas, count = scipy.ndimage.label(~highest_around(~constant, 3))
    touching = np.zeros(count + 1, bool)
    touching[_rim(areas)], touching[0] = True, False
    padding = highest_around(touching.take(areas), 3)
    islands, count = scipy.ndimage.label(~padding)
    mostly_one = (
        count == 1 or np.bincount(islands.ravel())[1:].max(initial=0) >= 0.9 * (~padding).sum()
    )
    if padding.any() and count and mostly_one:
        # Interpolation has mixed the outermost pixels of the picture with the padding.
        data[highest_around(padding, 5)] = np.nan
    return data


def squares_of(planes: Array, side: int) -> Array:
    """(..., y, x, side, side): a view of every square in the planes, by its first corner."""
    axes: Any = (-2, -1)  # The types of NumPy before 2.4 allow only one.
    return sliding_window_view(planes, (side, side), axes)


def _rim(data: Array) -> Array:
    return np.concatenate([data.take([0, -1], axis).ravel() for axis in range(data.ndim)])


def _per_axis(sigma_px: ArrayLike, data: Array) -> tuple[float, ...]:
    return tuple(np.broadcast_to(sigma_px, data.ndim).astype(float).tolist())


def _blurred(xp: Any, data: Any, sigmas: tuple[float, ...]) -> Any:
    valid = xp.isfinite(data)
    if valid.all():
        return gaussian(xp, data, sigmas)
    total = gaussian(xp, xp.where(valid, data, 0), sigmas)
    weight = gaussian(xp, cast(xp, valid, data.dtype), sigmas)
    return total / xp.where(valid, weight, np.nan)


def _local_contrast(
    xp: Any,
    data: Any,
    fine: tuple[float, ...],
    coarse: tuple[float, ...],
    window: tuple[float, ...],
    floor: float,
) -> Any:
    band = _blurred(xp, data, fine) - _blurred(xp, data, coarse)
    strength = _blurred(xp, xp.abs(band), window)
    if not (strength > 0).any():
        return band * 0
    return xp.tanh(band / (2.5 * (strength + floor * xp.nanmean(strength))))


def block_means(data: Array, factors: ArrayLike) -> Array:
    """The float32 means over blocks of `factors` pixels, each of which must divide its axis."""
    sizes = np.asarray(factors).tolist()
    with np.errstate(invalid="ignore", over="ignore"):
        for axis, size in enumerate(sizes):
            # NumPy's own sum is slow along a short axis.
            first, *rest = (data[*[slice(None)] * axis, start::size] for start in range(size))
            data = first.astype(np.float32)
            for part in rest:
                np.add(data, part, out=data, dtype=np.float32)
    data /= np.float32(np.prod(sizes))
    return data
