"""The way in for all cells: a file, a folder or an array becomes a `Segmentation`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model import InputError
from ...model.cells import Segmentation
from ..base.failures import reading, require_file
from ..base.limits import MAX_AXIS_PIXELS
from ..base.pickles import NPY_START
from ..images.recordings import read_recording
from .cell_arrays import cells_from_points, cells_from_recording, no_cells
from .cellpose import read_cellpose
from .imagej_rois import ROI_STARTS, read_roi_planes, read_rois, roi_files
from .points import read_points
from .prominence import prominence_of
from .suite2p import read_suite2p, suite2p_planes

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xls")


def is_cell_file(path: Path) -> bool:
    """Whether `path` is of a kind that can only hold cells, unlike a label image."""
    with reading(path):
        if path.is_dir():
            rois = roi_files(path, ".zip") or roi_files(path, ".roi")
            return bool(suite2p_planes(path) or (rois and not any(path.glob("*.[tT][iI][fF]*"))))
        return _is_table(path) or _start(path).startswith((NPY_START, *ROI_STARTS))


def read_cells(
    path: str | Path, stack: bool | None = None, projection: str = "mean"
) -> Segmentation:
    """Open Suite2p's or Cellpose's output, ImageJ ROIs, a table or a label image.

    `stack` says whether the cells lie in a volume, where the caller knows. `projection` picks
    Suite2p's image. Raises `InputError` for a file that is missing, damaged or without cells.
    """
    path = Path(path)
    with reading(path):
        found = _read(path, stack, projection)
    return replace(found, cells=replace(found.cells, path=(found.cells.path or path).absolute()))


def _read(path: Path, stack: bool | None, projection: str) -> Segmentation:
    if suite2p_planes(path):
        return read_suite2p(path, projection)
    if path.is_dir():
        if roi_files(path, ".zip"):
            return read_roi_planes(path, stack)
        if roi_files(path, ".roi"):
            return read_rois(path, stack)
    elif _start(path).startswith(NPY_START):
        return read_cellpose(path)
    elif _start(path).startswith(ROI_STARTS):
        return read_rois(path, stack)
    elif _is_table(path):
        return _read_table(path)
    try:
        recording = read_recording(path)
    except InputError as error:
        raise InputError(
            f"{error} Cells can be a Suite2p folder, a _seg.npy, a RoiSet.zip, a CSV table or a "
            "label image."
        ) from error
    return cells_from_recording(recording)


def _read_table(path: Path) -> Segmentation:
    points = read_points(path)
    if not len(points):
        raise no_cells(path)
    reach = np.abs(points.pixels).max(axis=1)
    if reach.max() > MAX_AXIS_PIXELS:
        row = int(reach.argmax())
        raise points.table.error(
            row, f"the cell lies beyond {MAX_AXIS_PIXELS:,} pixels. Correct it."
        )
    found = cells_from_points(points.pixels, path.name, points.ids)
    cells = replace(found.cells, prominence=prominence_of(points.table))
    return replace(found, cells=cells, notes=points.table.notes + found.notes)


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in _TABLE_SUFFIXES


def _start(path: Path) -> bytes:
    require_file(path)
    with path.open("rb") as handle:
        return handle.read(8)
