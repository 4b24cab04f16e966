"""The built-in detector's cells, for a side that was given none."""

from dataclasses import replace

import numpy as np

from ..model import Array, Grid, Image, Progress, Settings, Side
from ..projection.slab import Slab
from .detection import detect_cells
from .network import PIXEL_UM

#: Cells are looked for this far beyond the moving field, and beyond a slab's faces.
_MARGIN_UM, BEYOND_SLAB_UM = 60.0, 9.0
_MAX_REACH_UM = 36.0


def with_found_cells(
    side: Side,
    settings: Settings,
    progress: Progress,
    around: Array | None = None,
    slab: Slab | None = None,
) -> Side:
    """`side` with cells: those in its `slab`, or in the box `around` some (n, 2) µm points."""
    if side.cells is not None:
        return side
    with progress.step("find cells"):
        if slab is None:
            image = side.searched if around is None else _cropped(side.searched, around)
            return replace(side, cells=detect_cells(image, progress, settings.device))
        pixel_um = max(PIXEL_UM, slab.grid.spacing[0])
        low, high = slab.grid.bounds
        coarse = replace(slab, grid=Grid.spanning(low, high, pixel_um))
        reach_um = min(slab.thickness_um / 2 + BEYOND_SLAB_UM, _MAX_REACH_UM)
        stack = coarse.stack(side.searched, reach_um, progress)
        cells = detect_cells(stack, progress, settings.device)
        return replace(side, cells=replace(cells, centres=slab.surface(cells.centres).round(2)))


def _cropped(image: Image, points: Array) -> Image:
    box = [points.min(axis=0) - _MARGIN_UM, points.max(axis=0) + _MARGIN_UM]
    low, high = image.grid.to_pixels(box).astype(int).clip(0, np.subtract(image.grid.shape, 1))
    data = image.data[low[0] : high[0] + 1, low[1] : high[1] + 1]
    return replace(image, data=data, origin=tuple(image.grid.to_um(low)))
