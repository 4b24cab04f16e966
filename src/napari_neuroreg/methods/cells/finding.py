"""The built-in detector's cells, for a side that was given none."""

import itertools
from dataclasses import replace

import numpy as np

from ...geometry.slab import Slab
from ...model import Array, Cells, Grid, Image, Progress, Settings, Side
from ...model.parts import joined_cells, plane_image
from ..search.volume import binned
from .detection import USUAL_DIAMETER_UM, detect_cells
from .network import PIXEL_UM
from .soma_size import working_diameter_um

#: Cells are looked for this far beyond the moving field, and beyond a slab's faces.
_MARGIN_UM, BEYOND_SLAB_UM = 60.0, 9.0
_MAX_REACH_UM = 36.0
#: A volume is searched in tiles of at most this size, which share so much on every side.
_TILE_UM, _SHARED_UM = (200.0, 500.0, 500.0), 12.0


def with_found_cells(
    side: Side,
    settings: Settings,
    progress: Progress,
    around: Array | None = None,
    slab: Slab | None = None,
    scale: float = 1.0,
) -> Side:
    """`side` with cells: those in its `slab`, or in the box `around` some (n, 2) µm points.

    `scale` is the size of this side's tissue over that of the moving side's.
    """
    if side.cells is not None:
        return side
    with progress.step("find cells"):
        if side.part_name == "plane":
            return replace(side, cells=_in_planes(side, settings, scale, progress))
        if slab is None:
            image = side.searched
            if around is not None:
                box = [around.min(axis=0) - _MARGIN_UM, around.max(axis=0) + _MARGIN_UM]
                image = image.within(box)
            diameter_um = _diameter_um(image, settings, scale, progress)
            return replace(side, cells=detect_cells(image, progress, settings.device, diameter_um))
        diameter_um = _diameter_um(side.searched, settings, scale, progress)
        pixel_um = max(PIXEL_UM * diameter_um / USUAL_DIAMETER_UM, slab.grid.spacing[0])
        low, high = slab.grid.bounds
        coarse = replace(slab, grid=Grid.spanning(low, high, pixel_um))
        reach_um = min(slab.thickness_um / 2 + BEYOND_SLAB_UM, _MAX_REACH_UM)
        stack = coarse.stack(side.searched, reach_um, progress)
        cells = detect_cells(stack, progress, settings.device, diameter_um)
        return replace(side, cells=replace(cells, centres=slab.surface(cells.centres).round(2)))


def with_cells_in_volume(
    side: Side, bounds: Array, settings: Settings, progress: Progress, scale: float = 1.0
) -> Side:
    """`side` with cells: if it has none, those of its volume within (2, 3) µm `bounds`.

    `scale` is as in `with_found_cells`.
    """
    if side.cells is not None:
        return side
    if side.part_name == "plane":
        return with_found_cells(side, settings, progress, scale=scale)
    volume = side.searched.within(bounds)
    low, size = volume.grid.bounds[0] - np.divide(volume.spacing, 2), volume.grid.size_um
    found = []
    with progress.step("find cells"):
        diameter_um = _diameter_um(volume, settings, scale, progress)
        factor = diameter_um / USUAL_DIAMETER_UM
        counts = np.ceil(size / factor / _TILE_UM).astype(int)
        for index in progress.each(list(itertools.product(*map(range, counts)))):
            start, stop = low + size * np.array([index, np.add(index, 1)]) / counts
            tile = volume.within([start - _SHARED_UM * factor, stop + _SHARED_UM * factor])
            tile = binned(tile, PIXEL_UM * factor, progress.quiet())
            cells = detect_cells(tile, progress, settings.device, diameter_um)
            found.append(cells[((cells.centres >= start) & (cells.centres < stop)).all(axis=1)])
    centres = np.concatenate([cells.centres for cells in found])
    radii = np.concatenate([cells.radii for cells in found])
    order = np.lexsort(centres.T[::-1])
    return replace(side, cells=replace(Cells.at(centres[order], radii[order]), detected=True))


def _in_planes(side: Side, settings: Settings, scale: float, progress: Progress) -> Cells:
    """Find the cells of several recorded planes in each by itself, at the same size of soma."""
    images = [plane_image(side.searched, plane) for plane in side.parts]
    diameter_um = _diameter_um(images[len(images) // 2], settings, scale, progress)
    found = [detect_cells(i, progress, settings.device, diameter_um) for i in progress.each(images)]
    none = replace(Cells.at(np.empty((0, 3))), detected=True, parts=np.empty(0, int))
    return joined_cells(side.parts, found) or none


def _diameter_um(image: Image, settings: Settings, scale: float, progress: Progress) -> float:
    if settings.soma_diameter_um is None:
        return working_diameter_um(image, progress, settings.device)
    return settings.soma_diameter_um * scale
