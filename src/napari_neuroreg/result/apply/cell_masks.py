"""Which pixels of an image belong to which of its cells."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ...geometry.outlines import CIRCLE
from ...inputs.cell_drawing import paint, radii_or_usual
from ...io.arrays.lazy import Box, indices
from ...io.cells.cell_files import read_cells
from ...model import Array, Cells, Grid, InputError, Side
from ..core.provenance import require_unchanged


def mask_reader(side: Side, values: Array) -> Callable[[Box], Array]:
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
