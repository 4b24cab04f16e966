"""The cells of a recording of several planes, plane by plane, whatever file holds them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model import Segmentation
from ...model.errors import NoCellsError
from ..failures import reading
from .cell_files import read_cells
from .labels import cells_from_labels
from .matlab import is_mat
from .nwb import has_segmentation
from .suite2p import plane_folders, suite2p_planes


def recorded_planes(path: Path) -> tuple[int, ...]:
    """Return the numbers of the planes that Suite2p or an NWB file keeps apart, if it has several.

    `read_cells` reads each by its `plane`.
    """
    with reading(path):
        if numbers := plane_folders(path):
            return numbers
        if not (suite2p_planes(path) or is_mat(path) or has_segmentation(path)):
            return ()
    found = read_cells(path)
    return found.planes if found.cells.ndim == 2 else ()


def split_by_plane(found: Segmentation) -> dict[int, Segmentation]:
    """Give each plane its own cells in (y, x), under the ids that the file gives them there.

    The planes are those of `Cells.parts`, or else the layers of a label image, or else the depths
    at which the cells lie. Depths in µm are numbered from 0.
    """
    flat = replace(
        found,
        shape=found.shape and found.shape[-2:],
        spacing=(None, *found.spacing[1:]),
        in_um=(False, *found.in_um[1:]),
        recording=None,
        scenes=(),
        planes=(),
        layers=None,
    )
    if found.layers is not None:
        return _labelled(flat, found)
    cells = found.cells
    if cells.parts is not None:
        own = {number: cells.of_part(number) for number in np.unique(cells.parts).tolist()}
    else:
        depths, rows = np.unique(cells.centres[:, 0], return_inverse=True)
        counted = not found.in_um[0] and not (depths % 1).any()
        numbers = depths.astype(int).tolist() if counted else range(len(depths))
        own = {number: cells[rows == row] for row, number in enumerate(numbers)}
    return {
        number: replace(flat, cells=cells.in_plane(None) if cells.ndim == 3 else cells)
        for number, cells in own.items()
    }


def _labelled(flat: Segmentation, found: Segmentation) -> dict[int, Segmentation]:
    """Read each layer of a label image by itself, so that no label is joined with another's."""
    planes = {}
    for number in range(found.layers.shape[0]):
        try:
            own = cells_from_labels(found.layers[number], found.name)
        except NoCellsError:
            continue
        cells = replace(own.cells, path=found.cells.path)
        planes[number] = replace(flat, cells=cells, notes=own.notes)
    return planes
