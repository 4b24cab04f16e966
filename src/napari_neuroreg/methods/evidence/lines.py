"""Long lines and edges, which are no cells: seams, stripes, margins, windows and layers."""

import numpy as np
import scipy
import skimage

from ...geometry.filters import blur, highest_around
from ...model import Array

#: A line is followed for so many pixels to either side, in so many directions.
_REACH_PX, _DIRECTIONS = 40, 32
#: It counts if the contrast keeps its sign along it by this much. Cells give about a quarter of it.
_STEADY = 0.6
_SURROUND_PX = 10.0
#: A rim is dark if it stays under this share of the way up to the dim parts of the middle, and
#: those are at least this share of the way up to the bright ones. It fades over so many pixels.
_DARK, _LIT, _FADE_PX = 0.4, 0.12, 4


def without_dark_rim(plane: Array) -> Array:
    """A plane with NaN where it fades out, as beyond a window, whose edge makes corners."""
    light = blur(plane, 1.5)
    middle = light[tuple(slice(size // 4, size - size // 4) for size in plane.shape)]
    if not np.isfinite(middle).any():
        return plane
    floor, (dim, bright) = np.nanpercentile(light, 0.3), np.nanpercentile(middle, (15, 90))
    if dim - floor < _LIT * (bright - floor):
        return plane
    dark = np.pad(~(light > floor + _DARK * (dim - floor)), 1, constant_values=True)
    areas = scipy.ndimage.label(dark)[0]
    # A vessel that runs in from the rim is too thin to count.
    rim = ~highest_around((areas != areas[0, 0])[1:-1, 1:-1], 5)
    # A window is convex, so dark tissue between two bright parts is no part of the rim.
    rim = ~skimage.morphology.convex_hull_image(~rim) if rim.any() else rim
    return np.where(highest_around(rim, 2 * _FADE_PX + 5), np.nan, plane)


def without_lines(contrast: Array) -> Array:
    """A plane's contrast with 0 on its lines. That they agree in two images shows nothing.

    Seams and stripes may be fainter than the cells, but run along whole rows or columns.
    """
    valid = contrast != 0
    for axis in (0, 1):
        count = np.maximum(valid.sum(axis, keepdims=True), _REACH_PX).astype(np.float32)
        contrast = (contrast - contrast.sum(axis, keepdims=True) / count) * valid
    signs = (contrast / np.sqrt(blur(contrast**2, _SURROUND_PX).clip(1e-6))).clip(-1, 1)
    shape = tuple(scipy.fft.next_fast_len(size + _REACH_PX, real=True) for size in contrast.shape)
    spectrum = scipy.fft.rfft2(signs, shape)
    down = scipy.fft.fftfreq(shape[0]).astype(np.float32)[:, None]
    across = scipy.fft.rfftfreq(shape[1]).astype(np.float32)
    steadiest = np.zeros(shape, np.float32)
    for angle in (np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS).astype(np.float32):
        along = np.sinc(2 * _REACH_PX * (down * np.cos(angle) + across * np.sin(angle)))
        np.maximum(steadiest, np.abs(scipy.fft.irfft2(spectrum * along, shape)), out=steadiest)
    lines = highest_around(steadiest[: len(valid), : valid.shape[1]] > _STEADY, 3)
    return np.where(lines, 0, contrast)
