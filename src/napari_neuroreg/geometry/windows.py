"""Normalised correlation of many small windows at once."""

from typing import Any

import numpy as np
import scipy

from ..model import Array
from ..model.cores import spread
from .filters import squares_of
from .offload import fft_of, like, offloaded, pieces

#: The pixels of the windows that are cut out at once, and of those whose spectra fit the cache.
_CUT_PIXELS, _PIECE_PIXELS = 2**23, 2**17


def correlation_maps(
    moving: Array, fixed: Array, moving_px: Array, fixed_px: Array, half: int, reach: int
) -> Array:
    """(n, ..., 2 * reach + 1, 2 * reach + 1): each window's correlation at each shift.

    `moving` is (y, x) and `fixed` (..., y, x), both band-passed, with 0 for no data. The windows
    reach `half` pixels from their (n, 2) whole-pixel centres, and are tapered so that the centre
    counts most.
    """
    taper = (np.hanning(2 * half + 3)[1:-1] ** 0.5).astype(np.float32)
    templates, areas = _windows(moving, half), _windows(fixed, half + reach)
    step, maps = max(_CUT_PIXELS // areas[0, 0].size, 1), []
    for start in range(0, len(moving_px), step):
        template = templates[tuple(moving_px[start : start + step].T)]
        template = np.expand_dims(template, tuple(range(1, fixed.ndim - 1)))
        area = areas[tuple(fixed_px[start : start + step].T)]
        products = sliding_products(template * (taper[:, None] * taper), area)
        power = offloaded(_tapered_power, area, taper, values=area.size)
        own_power = (template**2 @ taper @ taper)[..., None, None]
        # The floor keeps a window that barely touches data from scoring on a few pixels.
        maps.append(products / np.sqrt(own_power * np.maximum(power, 0.1 * own_power) + 1e-9))
    return np.concatenate(maps)


def sliding_products(templates: Array, areas: Array) -> Array:
    """(n, ..., shifts, shifts): each square template times its wider area, summed at each place."""
    return offloaded(_sliding_products, templates, areas, values=areas.size)


def _sliding_products(xp: Any, templates: Any, areas: Any) -> Any:
    fft, span = fft_of(xp), areas.shape[-1]
    shifts, size = span - templates.shape[-1] + 1, scipy.fft.next_fast_len(span, real=True)
    sums = xp.empty((*areas.shape[:-2], shifts, shifts), dtype=areas.dtype, device=areas.device)

    def fill(rows: slice) -> None:
        spectrum = fft.rfft2(areas[rows], (size, size))
        # The rows that only pad the template need no transform, nor the shifts that are not wanted.
        spectrum *= fft.fft(fft.rfft(templates[rows], size), size, -2).conj()
        spectrum = fft.ifft(spectrum, size, -2)[..., :shifts, :]
        sums[rows] = fft.irfft(spectrum, size)[..., :shifts]

    spread(fill, pieces(xp, len(areas), _PIECE_PIXELS // int(np.prod(areas.shape[1:]))))
    return sums


def _tapered_power(xp: Any, areas: Any, taper: Any) -> Any:
    """A kernel: the sum of each area squared, under a `taper` along both axes at each place."""
    side, span = len(taper), areas.shape[-1]
    within = np.arange(span) - np.arange(span - side + 1)[:, None]
    weights = like(xp, within[..., None] == np.arange(side), taper) @ taper
    return weights @ (areas * areas) @ weights.T


def peaks(maps: Array) -> tuple[Array, Array]:
    """The sub-pixel (n, d) offset of each (n, *d axes) map's peak from its centre, and its height.

    A peak on the rim may really lie beyond it, so its height is given as 0.
    """
    count, shape = len(maps), np.array(maps.shape[1:])
    found = np.column_stack(np.unravel_index(maps.reshape(count, -1).argmax(axis=1), shape))
    inner = np.clip(found, 1, shape - 2)

    def value(step: Array) -> Array:
        return np.asarray(maps[np.arange(count), *(inner + step).T], float)

    steps = np.eye(len(shape), dtype=int)
    height = value(0 * steps[0])
    slope = np.column_stack([(value(a) - value(-a)) / 2 for a in steps])
    curvature = np.empty((count, len(shape), len(shape)))
    for i, a in enumerate(steps):
        curvature[:, i, i] = 2 * height - value(a) - value(-a)
        for j, b in enumerate(steps[:i]):
            mixed = (value(a - b) + value(b - a) - value(a + b) - value(-a - b)) / 4
            curvature[:, i, j] = curvature[:, j, i] = mixed
    vertex = (np.linalg.pinv(curvature, 1e-3, hermitian=True) @ slope[..., None])[..., 0]
    offset = inner + np.clip(vertex, -1, 1) - (shape - 1) / 2
    return offset, np.where((found == inner).all(axis=1), height, 0.0)


def structured_points(contrast: Array, step: int) -> Array:
    """(n, 2) pixels: the brightest structure in each square of `step` pixels that has any."""
    padded = np.pad(contrast, [(0, -size % step) for size in contrast.shape])
    squares = squares_of(padded, step)[::step, ::step]
    squares = squares.reshape(*squares.shape[:2], -1)
    corners = np.argwhere(squares.max(axis=2) > 0)
    within = np.divmod(squares.argmax(axis=2)[tuple(corners.T)], step)
    return np.asarray(corners * step + np.column_stack(within))


def _windows(data: Array, half: int) -> Array:
    """(y, x, ..., size, size): a view of the window around each pixel."""
    padded = np.pad(data, [(0, 0)] * (data.ndim - 2) + [(half, half)] * 2)
    view = squares_of(padded, 2 * half + 1)
    return np.moveaxis(view, (-4, -3), (0, 1))
