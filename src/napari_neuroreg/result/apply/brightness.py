"""How bright cells and their surroundings are in each channel of an image.

A table has two columns for each channel, which is called as the file calls it. Both are in the
file's own grey values (arbitrary units). `NAME` is `moving`, `fixed` or a study's dataset.

- `NAME:CHANNEL:mean_au` is the mean within the cell's outline, or else in a disc or a ball.
- `NAME:CHANNEL:background_au` is the median from 1.5 to 3 radii around the cell, in the section
  through its centre, leaving out all cells.

Every image is measured that was the fixed side of a pair, that has several channels, or that lies
beside a table from Xenium or MERSCOPE. Movies and Suite2p folders are not.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...inputs.cell_drawing import radii_or_usual
from ...io.arrays.lazy import LazyArray
from ...io.cells.makers import has_makers_files
from ...model import Array, Cells, Grid, InputError, Progress, Reading, Recording, Side
from ..core.provenance import require_unchanged
from .cell_masks import mask_reader
from .plane_warps import stored_grid, stored_recording
from .sections import own_sides, section_planes, section_recording, sections_in
from .warping import read_like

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


@dataclass(frozen=True, eq=False)
class Brightness:
    """The brightness of a side's cells. It is NaN for a cell that was not measured."""

    channels: tuple[str, ...]
    means: Array  #: (cells, channels)
    backgrounds: Array  #: (cells, channels)

    def columns(self, name: str, rows: Array) -> dict[str, list[float]]:
        """Return a table's columns for the cells in `rows`, where -1 stands for no cell."""
        columns = {}
        for channel, label in enumerate(self.channels):
            if self.channels.count(label) > 1:
                label = f"{label} ({channel})"
            for kind, values in (("mean", self.means), ("background", self.backgrounds)):
                column = np.where(rows >= 0, values[rows, channel], np.nan)
                columns[f"{name}:{label}:{kind}_au"] = [float(f"{v:.7g}") for v in column]
        return columns


def measure_side(
    side: Side,
    reading: Reading,
    fixed: bool,
    wanted: Array,
    progress: Progress,
    recording: Recording | None = None,
) -> Brightness | None:
    """Measure the cells in the rows `wanted`, or return None if the side is not of a measured kind.

    `fixed` says whether it is the fixed side of any pair, and `recording` stands in for its file.
    Raises `InputError` for an image that is gone or has changed.
    """
    assert side.cells is not None
    if side.part_name == "section":
        if side.cells_only:
            return None
        found, channels = measure_sections(side, reading, wanted, progress)
        return Brightness(channels, found.means, found.backgrounds)
    if side.cells_only:
        return _on_slide(side, reading, wanted, progress)
    # Only an image of several channels is given one, and a Suite2p folder is its own cell file.
    own_cells = side.path is not None and side.path == side.cells.path
    if reading.plane is not None or own_cells or not (fixed or side.channel is not None):
        return None
    if recording is None:
        if side.path is None:
            raise InputError(f"{side.name} did not come from a file.")
        require_unchanged(side)
        recording = read_like(side, reading, side.path)
    grid, data = stored_grid(side), LazyArray.over(stored_recording(side, recording).data)
    if data.shape[0] > 1 or (grid.ndim == 2 and data.shape[2] > 1):
        return None
    data = data[0] if grid.ndim == 3 else data[0, :, 0]
    if data.shape[1:] != grid.shape:
        raise InputError(f"{recording.name} now has the shape {data.shape[1:]}, not {grid.shape}.")
    found = measure_cells(side, data, wanted, progress)
    return Brightness(recording.channel_labels, found.means, found.backgrounds)


def measure_sections(
    side: Side, reading: Reading, wanted: Array, progress: Progress
) -> tuple[CellBrightness, tuple[str, ...]]:
    """Measure the cells of a series in the rows `wanted`, each on its own section's pixels.

    Also returns the names of the channels. Raises `InputError` if an image is gone or has changed.
    """
    if side.cells is None or side.cells_only or side.path is None:
        raise InputError(f"There are no image files of {side.name} to measure.")
    require_unchanged(side)
    listing = sections_in(side.path, side, reading)
    first = section_recording(listing, min(listing.sections), reading)
    means, backgrounds = np.full((2, len(side.cells), first.channels), np.nan)
    whole = CellBrightness(means, backgrounds, np.zeros(len(side.cells), int))
    for part, rows, section in own_sides(side):
        if len(own := np.flatnonzero(np.isin(rows, wanted))):
            data = section_planes(
                section_recording(listing, part.number, reading), part, side, first
            )
            found = measure_cells(section, data, own, progress)
            for column, values in zip(whole, found, strict=True):
                column[rows] = values
    return whole, first.channel_labels


def _on_slide(side: Side, reading: Reading, wanted: Array, progress: Progress) -> Brightness | None:
    """Measure cells on the images that lie beside their maker's table, if there are any."""
    cells = side.cells
    if cells is None or cells.path is None or cells.ndim == 3 or not has_makers_files(cells.path):
        return None
    # pandas is slow to import.
    from ...io.cells.slide_files import slide_images

    # The search may have corrected the size of the table's µm.
    factor = side.grid.spacing[-1] / (reading.spacing_over((1.0,) * 3)[-1] or 1.0)
    channels: list[str] = []
    parts = []
    for image in slide_images(cells.path):
        on_image = Side(side.name, image.grid.scaled(factor), cells=replace(cells, path=None))
        inside = wanted[on_image.grid.contains(cells.centres[wanted])]
        parts.append(measure_cells(on_image, image.data, inside, progress))
        channels += image.channels
    if not parts:
        return None
    means, backgrounds, _ = zip(*parts, strict=True)
    return Brightness(tuple(channels), np.hstack(means), np.hstack(backgrounds))


def measure_cells(side: Side, data: Any, wanted: Array, progress: Progress) -> CellBrightness:
    """Measure the cells of a side that have the rows `wanted`. The others get NaN.

    `data` is the (channels, (z,) y, x) image, which is read only around those cells.
    """
    cells, grid = side.cells, side.grid
    assert cells is not None
    if side.part_name == "plane":
        return _in_planes(side, data, wanted, progress)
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


def _in_planes(side: Side, data: Any, wanted: Array, progress: Progress) -> CellBrightness:
    """Measure each cell in its own plane. `data` is (channels, planes, y, x)."""
    cells = side.cells
    assert cells is not None
    means, backgrounds = np.full((2, len(cells), data.shape[0]), np.nan)
    whole = CellBrightness(means, backgrounds, np.zeros(len(cells), int))
    for layer, plane in enumerate(side.parts):
        rows = np.flatnonzero(cells.parts == plane.number)
        flat = Side(side.name, plane.grid, cells=replace(cells[rows].in_plane(None), path=None))
        own = np.flatnonzero(np.isin(rows, wanted))
        for column, values in zip(
            whole, measure_cells(flat, data[:, layer], own, progress), strict=True
        ):
            column[rows] = values
    return whole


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
