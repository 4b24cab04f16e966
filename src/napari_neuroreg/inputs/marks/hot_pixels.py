"""Hot pixels, which outshine every cell, and pixels that hold no number."""

from typing import Any, NamedTuple

import numpy as np

from ...model import Array

#: A hot pixel is at least twice as far above the median as this percentile is.
_BRIGHT_PERCENTILE = 99.5
#: All its neighbours but one, which may be hot too, reach under this share of its height. The
#: sharpest real spot, a Gaussian of 0.5 px, lifts four of them to 14%.
_NEIGHBOUR_SHARE = 0.08
#: Where more of the pixels than this look hot, single pixels are what the image is made of.
_MAX_SHARE = 0.02
#: Shot noise and specks of stain make up to about a third of this share look hot.
_MANY = 4e-4
#: The image's levels are judged on a lattice of at most this many pixels a side.
_SAMPLE_PX = 256
_AROUND = [(y, x) for y, x in np.ndindex(3, 3) if (y, x) != (1, 1)]


class Levels(NamedTuple):
    """An image's median, and the value above which a pixel may be hot."""

    median: float
    hot: float


def as_float(data: Any) -> Array:
    """A copy in a float type that holds the values exactly, with NaN for the non-finite."""
    values = np.asarray(data).astype(np.result_type(data.dtype, np.float32), order="C")
    if data.dtype.kind == "f":
        values[np.isinf(values)] = np.nan
    return values


def levels_of(planes: Array) -> Levels | None:
    """Of a float (..., y, x); None if it has too little in it to tell what is bright."""
    steps = [length // _SAMPLE_PX + 1 for length in planes.shape[-2:]]
    lattice = np.s_[..., :: steps[0], :: steps[1]]
    padded, (height, width) = _padded(planes), planes.shape[-2:]
    around = [padded[..., y : y + height, x : x + width][lattice] for y, x in _AROUND]
    # No pixel counts as brighter than its brightest neighbour, or hot ones would set the level.
    values = np.minimum(planes[lattice], np.fmax.reduce(around))
    if np.isnan(values).all():
        return None
    median, bright = np.nanpercentile(values, [50, _BRIGHT_PERCENTILE])
    return None if bright == median else Levels(float(median), float(2 * bright - median))


def hot_pixels(planes: Array, levels: Levels) -> tuple[Array, ...]:
    """The indices of the very bright pixels of a float (..., y, x) with no glow around them."""
    where = np.nonzero(planes > levels.hot)
    # Negated, NaN sorts behind the darkest.
    glow = -np.sort(-_neighbours(planes, where), axis=0)[1]
    hot = glow - levels.median < _NEIGHBOUR_SHARE * (planes[where] - levels.median)
    return tuple(index[hot] for index in where)


def are_faults(hot: tuple[Array, ...], planes: Array, levels: Levels) -> bool:
    """Whether pixels that look hot do harm: they are many, or twice as bright as any other."""
    share = len(hot[0]) / planes.size
    if not 0 < share <= _MANY:
        return bool(0 < share <= _MAX_SHARE)
    rest = np.ones(planes.shape, bool)
    rest[hot] = False
    return bool(planes[hot].max() > 2 * np.fmax.reduce(planes[rest]) - levels.median)


def fill(planes: Array, where: tuple[Array, ...]) -> None:
    """Give pixels of a float (..., y, x) the median of their neighbours that are numbers."""
    around = np.sort(_neighbours(planes, where), axis=0)
    count, pixels = np.isfinite(around).sum(axis=0), np.arange(around.shape[1])
    planes[where] = (around[(count - 1) // 2, pixels] + around[count // 2, pixels]) / 2


def fill_gaps(planes: Array) -> None:
    """Fill the NaN that lie beside a number. A wider area without data stays one."""
    missing = np.isnan(planes)
    if missing.any():
        known, (height, width) = ~np.isnan(_padded(planes)), planes.shape[-2:]
        beside = np.zeros_like(missing)
        for y, x in _AROUND:
            beside |= known[..., y : y + height, x : x + width]
        fill(planes, np.nonzero(missing & beside))


def _padded(planes: Array) -> Array:
    return np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(1, 1)] * 2, constant_values=np.nan)


def _neighbours(planes: Array, where: tuple[Array, ...]) -> Array:
    """(8, n), with NaN beyond the edge."""
    *leading, y, x = where
    height, width = planes.shape[-2:]
    found = []
    for dy, dx in np.subtract(_AROUND, 1):
        row, column = (y + dy).clip(0, height - 1), (x + dx).clip(0, width - 1)
        inside = (row == y + dy) & (column == x + dx)
        found.append(np.where(inside, planes[*leading, row, column], np.nan))
    return np.array(found)
