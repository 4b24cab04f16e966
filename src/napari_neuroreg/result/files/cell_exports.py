"""What follows from knowing which cell is which: renumbered labels, and ex-vivo brightness."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.outlines import CIRCLE
from ...inputs.cell_drawing import paint, radii_or_usual
from ...io.base.lazy import Box, LazyArray, indices
from ...io.base.limits import MAX_PLANE_PIXELS, check_limit
from ...io.base.tables import read_table, write_table
from ...io.cells.cell_files import read_cells
from ...io.images.ome_tiff import write_image
from ...io.images.recordings import read_recording
from ...model import Array, Cells, Grid, Image, InputError, Progress, Recording, Side
from ..core.provenance import allow_writing, require_unchanged
from ..core.result import Result

_MAX_LABEL = 2**32 - 2
_KEY_COLUMNS = ("label", "moving_id", "fixed_id", "probability")


def export_labels(registration: Result, out: Path, progress: Progress) -> None:
    """Write the paired fixed cells as a label image in which each has its partner's number.

    `out` with `.csv` in place of its suffixes says which ids each label stands for. The label is
    the moving id, plus 1 if the ids start at 0; ids that are no numbers are counted from 1.
    """
    cells, side = registration.require_cells(), registration.fixed
    key = out.with_name(out.name.removesuffix(out.suffix).removesuffix(".ome") + ".csv")
    allow_writing(registration, out, key)
    if key.exists() and not _is_key(key):
        raise InputError(
            f"The key to {out.name} would replace {key}, which is another table. Give the image "
            "another name, or move that table away."
        )
    hint = "Give the cells in the pixels of their own image."
    check_limit(side.name, int(np.prod(side.grid.shape[-2:])), MAX_PLANE_PIXELS, "pixels", hint)
    numbers = _numbers(cells.moving_ids)
    values = np.zeros(len(cells.fixed), np.uint16 if numbers.max() < 2**16 else np.uint32)
    values[cells.partner[cells.paired]] = numbers[cells.paired]
    grid = side.grid
    with progress.step("write"):
        labels = LazyArray(_label_reader(side, values), grid.shape, values.dtype)
        write_image(out, Image(labels, grid.spacing, grid.origin, side.name), progress)
        rows = zip(
            numbers, cells.moving_ids, cells.fixed_ids, cells.probability.round(4), strict=True
        )
        write_table(key, _KEY_COLUMNS, (row for row in rows if row[2] is not None))


def export_brightness(
    registration: Result, out: Path, progress: Progress, recording: Recording | None = None
) -> None:
    """Write a table of each pair's mean ex-vivo brightness in every channel, in the file's units.

    `recording` is the fixed image; by default it is read from where it was.
    """
    cells, side = registration.require_cells(), registration.fixed
    allow_writing(registration, out)
    data = _fixed_pixels(side, recording, registration.settings.fixed_scene)
    grid = side.grid
    read_rows = _label_reader(side, np.arange(len(cells.fixed)) + 1)
    rows = []
    with progress.step("measure"):
        for row in progress.each(np.flatnonzero(cells.paired).tolist()):
            partner = cells.partner[row]
            box = _box(cells.fixed, partner, grid)
            inside = read_rows(box) == partner + 1
            values = np.asarray(data[:, *box], float)[:, inside]
            seen = np.isfinite(values).sum(axis=1)
            means = np.where(seen, np.nansum(values, axis=1) / np.maximum(seen, 1), np.nan)
            names = cells.moving_ids[row], cells.fixed.ids[partner]
            rows.append([*names, cells.probability[row].round(4), inside.sum(), *means])
    channels = [f"channel_{channel}" for channel in range(data.shape[0])]
    write_table(out, ["moving_id", "fixed_id", "probability", "pixels", *channels], rows)


def _numbers(ids: tuple[str, ...]) -> Array:
    if all(name.isdecimal() and len(name) < 11 and int(name) <= _MAX_LABEL for name in ids):
        numbers = np.array(list(map(int, ids)))
        if len(np.unique(numbers)) == len(ids):
            return np.asarray(numbers + (numbers.min() == 0))
    return np.arange(len(ids)) + 1


def _is_key(path: Path) -> bool:
    with suppress(InputError):
        return tuple(read_table(path, *_KEY_COLUMNS).header) == _KEY_COLUMNS
    return False


def _fixed_pixels(side: Side, recording: Recording | None, scene: int | None) -> Any:
    """(c, (z,) y, x), unread."""
    if recording is None:
        if side.cells_only or side.path is None:
            raise InputError(
                f"There is no image file for {side.name} to measure. Register with the ex-vivo "
                "image as FIXED, and its cells as --fixed-cells."
            )
        require_unchanged(side)
        recording = read_recording(side.path, scene)
    data = LazyArray.over(recording.data)[0]
    data = data[:, 0] if side.grid.ndim == 2 and data.shape[1] == 1 else data
    if data.shape[1:] != side.grid.shape:
        raise InputError(
            f"{recording.name} has the shape {data.shape[1:]}, but {side.name} had "
            f"{side.grid.shape}. Give the image that was registered."
        )
    return data


def _box(cells: Cells, row: int, grid: Grid) -> Box:
    """The pixels around one cell, with room for a mask that is not round."""
    centre, reach = cells.centres[row], 1.2 * radii_or_usual(cells)[row]
    low, high = centre - reach, centre + reach
    if (own := cells.owners == row).any():
        corners = cells.outlines[own].reshape(-1, 2)
        low[-2:], high[-2:] = corners.min(axis=0), corners.max(axis=0)
        if cells.ndim == 3:
            low[0], high[0] = cells.depths[own].min(), cells.depths[own].max()
    first, last = (
        np.rint(grid.to_pixels([low, high])).clip(0, np.subtract(grid.shape, 1)).astype(int)
    )
    return tuple(slice(a, b + 1, 1) for a, b in zip(first.tolist(), last.tolist(), strict=True))


def _label_reader(side: Side, values: Array) -> Callable[[Box], Array]:
    """Gives any box of the image in which each cell's pixels hold its entry of `values`.

    They are the user's own masks where those are at hand, and else outlines, discs or spheres.
    """
    cells, grid = side.cells, side.grid
    assert cells is not None
    if len(cells.outlines) and not isinstance(cells.labels, np.ndarray):
        require_unchanged(side, "cells")
    labels = _own_labels(cells, grid)
    if labels is not None:
        old = np.array(list(map(int, cells.ids)), np.uint64)
        order = np.argsort(old)

        def renumbered(box: Box) -> Array:
            part = np.asarray(labels[box]).astype(np.uint64)
            rows = order[np.searchsorted(old, part, sorter=order).clip(max=len(old) - 1)]
            return np.where(old[rows] == part, values[rows], 0).astype(values.dtype)

        return renumbered
    planes, outlines, owners = _sections(cells[values > 0], grid)
    fills = values[values > 0][owners]
    low, high = outlines.min(axis=1), outlines.max(axis=1)

    def painted(box: Box) -> Array:
        start, stop = (np.array([getattr(s, end) for s in box[-2:]]) for end in ("start", "stop"))
        near = ((high >= start) & (low < stop)).all(axis=1)
        layers = []
        for z in indices(box[0]) if grid.ndim == 3 else [0]:
            here = near & (planes == z)
            layer = paint(outlines[here] - start, fills[here], tuple(stop - start))
            layers.append(layer[:: box[-2].step, :: box[-1].step])
        return np.array(layers) if grid.ndim == 3 else layers[0]

    return painted


def _own_labels(cells: Cells, grid: Grid) -> Any:
    """The label image that the cells came from, read again if it still has them where they were."""
    if cells.labels is not None or cells.path is None or not len(cells.outlines):
        return cells.labels
    with suppress(InputError, KeyError):
        found = read_cells(cells.path).cells
        centres = found.centres[[found.rows[name] for name in cells.ids]]
        if found.ndim == grid.ndim and np.allclose(grid.to_um(centres), cells.centres, atol=0.01):
            return found.labels
    return None


def _sections(cells: Cells, grid: Grid) -> tuple[Array, Array, Array]:
    """The plane, the outline in pixels and the cell's row, of every section to paint."""
    parts = [(cells.depths, cells.outlines.astype(float), cells.owners)]
    bare = np.setdiff1d(np.arange(len(cells)), cells.owners)
    centres, radii = cells.centres[bare], radii_or_usual(cells)[bare]
    step = grid.spacing[0]
    layers = int(radii.max(initial=0) / step) + 1 if grid.ndim == 3 else 0
    for layer in range(-layers, layers + 1):
        depths = grid.origin[0] + step * (np.rint(grid.to_pixels(centres)[:, 0]) + layer)
        # The plane nearest to a cell always cuts it, however far apart the planes are.
        squared = radii**2 - (depths - centres[:, 0]) ** 2 * bool(layer)
        cut = squared > 0
        discs = centres[cut, None, -2:] + np.sqrt(squared[cut])[:, None, None] * CIRCLE
        parts.append((depths[cut], discs, bare[cut]))
    depths, outlines, owners = (np.concatenate(column) for column in zip(*parts, strict=True))
    planes = np.rint((depths - grid.origin[0]) / step) * (grid.ndim == 3)
    return planes, (outlines - grid.origin[-2:]) / grid.spacing[-2:], owners
