"""How bright cells and their surroundings are in each channel of an image."""

from typing import Any, NamedTuple

import numpy as np

from ...inputs.cell_drawing import radii_or_usual
from ...model import Array, Cells, Grid, Progress, Side
from .cell_masks import mask_reader

#: The background is the median over these circles, in radii, in the section through a cell's
#: centre. Points that lie in any cell do not count.
_RINGS, _RING_POINTS = (1.5, 2.0, 2.5, 3.0), 24
#: A large image is read in tiles of about this many (z, y, x) pixels, and only where it has cells.
_TILE = (48, 512, 512)
#: A mask may reach a little beyond its outline.
_SLACK_PX = 2


class CellBrightness(NamedTuple):
    """Brightness in the image's own grey values. It is NaN where there are no pixels to measure."""

    means: Array  #: (cells, channels) within each cell's mask
    backgrounds: Array  #: (cells, channels)
    pixels: Array  #: (cells,) how many pixels each mask has


def measure_cells(side: Side, data: Any, wanted: Array, progress: Progress) -> CellBrightness:
    """Measure the cells of a side that have the rows `wanted`. The others get NaN.

    `data` is the (channels, (z,) y, x) image, which is read only around those cells.
    """
    cells, grid = side.cells, side.grid
    assert cells is not None
    masks = mask_reader(side, np.arange(1, len(cells) + 1, dtype=np.int32))
    means, backgrounds = np.full((2, len(cells), data.shape[0]), np.nan)
    sizes, (low, high) = np.zeros(len(cells), int), _extents(cells, grid)
    tile = np.unique(low[wanted] // _TILE[-grid.ndim :], axis=0, return_inverse=True)[1].ravel()
    for index in progress.each(range(tile.max(initial=-1) + 1)):
        rows = wanted[tile == index]
        start, stop = low[rows].min(axis=0), high[rows].max(axis=0) + 1
        box = tuple(slice(a, b, 1) for a, b in zip(start.tolist(), stop.tolist(), strict=True))
        labels = masks(box)
        inside = labels > 0
        ring = _rings(cells[rows], grid) - start
        within = ((ring >= 0) & (ring < stop - start)).all(axis=-1)
        at = tuple(np.moveaxis(ring * within[..., None], -1, 0))
        free, owners = within & ~inside[at], labels[inside]
        sizes[rows] = np.bincount(owners, minlength=len(cells) + 1)[rows + 1]
        for channel in range(data.shape[0]):
            pixels = np.asarray(data[channel, *box])
            values = pixels[inside].astype(float)
            finite = np.isfinite(values)
            sums = np.bincount(owners[finite], values[finite], len(cells) + 1)[rows + 1]
            counts = np.bincount(owners[finite], minlength=len(cells) + 1)[rows + 1]
            means[rows, channel] = np.where(counts, sums, np.nan) / np.maximum(counts, 1)
            backgrounds[rows, channel] = _medians(np.where(free, pixels[at], np.nan))
    return CellBrightness(means, backgrounds, sizes)


def _extents(cells: Cells, grid: Grid) -> tuple[Array, Array]:
    """The first and the last pixel of the box around each cell and its rings."""
    reach = radii_or_usual(cells)[:, None] * (1, _RINGS[-1], _RINGS[-1])[-grid.ndim :]
    low, high = cells.centres - reach, cells.centres + reach
    for extreme, ends, of in ((np.minimum, low, np.min), (np.maximum, high, np.max)):
        corners = np.column_stack([cells.depths, of(cells.outlines, axis=1)])
        extreme.at(ends, cells.owners, corners[:, -grid.ndim :])
    last = np.subtract(grid.shape, 1)
    return (
        np.floor(grid.to_pixels(low) - _SLACK_PX).clip(0, last).astype(int),
        np.ceil(grid.to_pixels(high) + _SLACK_PX).clip(0, last).astype(int),
    )


def _rings(cells: Cells, grid: Grid) -> Array:
    """The (cells, points, ndim) pixels at which each cell's background is sampled."""
    angles = np.linspace(0, 2 * np.pi, _RING_POINTS, endpoint=False)
    circle = np.column_stack([0 * angles, np.sin(angles), np.cos(angles)])[:, -grid.ndim :]
    offsets = np.concatenate([radius * circle for radius in _RINGS])
    points = cells.centres[:, None] + radii_or_usual(cells)[:, None, None] * offsets
    return np.asarray(np.rint(grid.to_pixels(points)), int)


def _medians(values: Array) -> Array:
    """The median of the finite values in each row."""
    ordered = np.sort(np.where(np.isfinite(values), values, np.nan), axis=1)
    counts, rows = np.isfinite(ordered).sum(axis=1), np.arange(len(ordered))
    return np.asarray((ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2)
