"""How bright each cell of a dataset is in every channel, and how bright its surroundings are.

`neurons.csv` has two columns for each channel, which is called as the file calls it. Both are in
the file's own grey values (arbitrary units).

- `DATASET:CHANNEL:mean_au` is the mean within the cell's outline, or else in a disc or a ball.
- `DATASET:CHANNEL:background_au` is the median from 1.5 to 3 radii around the cell, in the section
  through its centre, leaving out all cells.

Every image is measured that was the fixed side of a pair, or that has several channels. Movies and
Suite2p folders are not. If a file is gone or has changed, its brightness is left out with a
warning, unless the study has measured it before.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...inputs.cell_drawing import radii_or_usual
from ...io.arrays.lazy import LazyArray
from ...model import Array, Cells, Grid, InputError, Progress
from ...result.apply.cell_masks import mask_reader
from ...result.core.provenance import require_unchanged
from ..batch.fingerprints import digest
from .linking.datasets import Dataset

#: The background is the median over these circles, in radii, in the section through a cell's
#: centre. Points that lie in any cell do not count.
_RINGS, _RING_POINTS = (1.5, 2.0, 2.5, 3.0), 24
#: A large image is read in tiles of about this many (z, y, x) pixels, and only where it has cells.
_TILE = (48, 512, 512)
#: A mask may reach a little beyond its outline.
_SLACK_PX = 2


@dataclass(frozen=True, eq=False)
class Brightness:
    """In the file's own grey values; NaN where there are no pixels to measure."""

    channels: tuple[str, ...]
    means: Array  #: (cells, channels)
    backgrounds: Array  #: (cells, channels)


def measurement_key(dataset: Dataset) -> str:
    """The same for the same image and cells, also when their files have moved or are gone."""
    use, cells = dataset.uses[0], dataset.cells
    pixels = np.rint(10 * dataset.grid.to_pixels(cells.centres)).astype(int).tolist()
    files = use.side.fingerprint or use.side.name, use.side.cells_fingerprint
    return digest(files, use.part, cells.ids, pixels)


def measure(dataset: Dataset, progress: Progress) -> Brightness | None:
    """None for a dataset that is no ex-vivo image. Raises `InputError` if it cannot be read."""
    side, (_, plane, _) = dataset.side, dataset.uses[0].part
    if side.cells_only or not len(dataset.cells) or plane is not None:
        return None
    fixed = any(use.role == "fixed" for use in dataset.uses)
    # Only an image of several channels is given one, and a Suite2p folder is its own cell file.
    if not (fixed or side.channel is not None) or (side.path and side.path == dataset.cells.path):
        return None
    if side.path is None:
        raise InputError(f"{side.name} did not come from a file.")
    require_unchanged(side)
    recording = dataset.uses[0].read(side.path)
    grid, data = dataset.grid, LazyArray.over(recording.data)
    if data.shape[0] > 1 or (grid.ndim == 2 and data.shape[2] > 1):
        return None
    data = data[0] if grid.ndim == 3 else data[0, :, 0]
    if data.shape[1:] != grid.shape:
        raise InputError(f"{side.path} now has the shape {data.shape[1:]}, not {grid.shape}.")
    return Brightness(recording.channel_labels, *_measured(dataset, data, progress))


def _measured(dataset: Dataset, data: Any, progress: Progress) -> tuple[Array, Array]:
    cells, grid = dataset.cells, dataset.grid
    files = next(use.side.files for use in dataset.uses if use.side.cells)
    side = replace(dataset.side, cells=cells, files=files)
    masks = mask_reader(side, np.arange(1, len(cells) + 1, dtype=np.int32))
    means, backgrounds = np.full((2, len(cells), data.shape[0]), np.nan)
    low, high = _extents(cells, grid)
    tile = np.unique(low // _TILE[-grid.ndim :], axis=0, return_inverse=True)[1].ravel()
    for index in progress.each(range(tile.max() + 1)):
        rows = np.flatnonzero(tile == index)
        start, stop = low[rows].min(axis=0), high[rows].max(axis=0) + 1
        box = tuple(slice(a, b, 1) for a, b in zip(start.tolist(), stop.tolist(), strict=True))
        labels = masks(box)
        inside = labels > 0
        ring = _rings(cells[rows], grid) - start
        within = ((ring >= 0) & (ring < stop - start)).all(axis=-1)
        at = tuple(np.moveaxis(ring * within[..., None], -1, 0))
        free, owners = within & ~inside[at], labels[inside]
        for channel in range(data.shape[0]):
            pixels = np.asarray(data[channel, *box])
            values = pixels[inside].astype(float)
            finite = np.isfinite(values)
            sums = np.bincount(owners[finite], values[finite], len(cells) + 1)[rows + 1]
            counts = np.bincount(owners[finite], minlength=len(cells) + 1)[rows + 1]
            means[rows, channel] = np.where(counts, sums, np.nan) / np.maximum(counts, 1)
            backgrounds[rows, channel] = _medians(np.where(free, pixels[at], np.nan))
    return means, backgrounds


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
    """(cells, points, ndim) pixels."""
    angles = np.linspace(0, 2 * np.pi, _RING_POINTS, endpoint=False)
    circle = np.column_stack([0 * angles, np.sin(angles), np.cos(angles)])[:, -grid.ndim :]
    offsets = np.concatenate([radius * circle for radius in _RINGS])
    points = cells.centres[:, None] + radii_or_usual(cells)[:, None, None] * offsets
    return np.asarray(np.rint(grid.to_pixels(points)), int)


def _medians(values: Array) -> Array:
    """Of the finite values in each row."""
    ordered = np.sort(np.where(np.isfinite(values), values, np.nan), axis=1)
    counts, rows = np.isfinite(ordered).sum(axis=1), np.arange(len(ordered))
    return np.asarray((ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2)
