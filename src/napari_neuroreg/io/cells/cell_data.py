"""Opening any cell file again, for its own columns, genes and traces."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...model.cells import part_id
from ...model.errors import NoCellsError
from ..arrays.mat_files import variable_names
from ..failures import reading
from ..tables.workbooks import is_workbook
from . import activity
from .caiman import is_caiman
from .cell_files import is_table_file, read_cells
from .cell_tables import is_anndata
from .cellpose_outlines import is_cellpose_outlines
from .choices import Choice
from .matlab import is_mat
from .nwb import has_segmentation, roi_table_name
from .own_columns import CellData, CellFile, joined_file, open_table_file, rows_of
from .planes import recorded_planes
from .suite2p import suite2p_planes

#: Files with these endings hold only shapes, so nothing is lost when they are gone.
_SHAPES_ONLY = (".tif", ".tiff", ".png", ".zip", ".roi", ".npy", ".zarr")


def may_hold_data(path: Path) -> bool:
    """Tell by its name whether a cell file, which may be gone, can hold more than shapes."""
    return path.suffix.lower() not in _SHAPES_ONLY


def open_cell_file(path: Path, choice: Choice) -> CellFile | None:
    """Open a cell file as it was read for registering; None if its kind holds only shapes."""
    if choice.parts == "plane" and (numbers := recorded_planes(path)):
        return _of_planes(path, numbers, choice)
    with reading(path):
        if is_anndata(path) or is_workbook(path) or is_table_file(path):
            return None if is_cellpose_outlines(path) else open_table_file(path, choice)
        nwb = has_segmentation(path)
        suite2p = suite2p_planes(path) or (is_mat(path) and "stat" in variable_names(path))
        if not (suite2p or nwb or is_caiman(path)):
            return None
        cells = read_cells(path, plane=choice.plane, scene=choice.scene).cells
    if suite2p:
        return CellFile(
            cells,
            lambda ids: CellData(activity.suite2p_columns(cells.path or path, ids)),
            lambda ids: activity.suite2p_traces(cells[rows_of(cells, ids)]),
        )
    if nwb:
        name = roi_table_name(path, choice)
        return CellFile(
            cells,
            lambda ids: CellData(activity.nwb_columns(path, name, ids)),
            lambda ids: activity.nwb_traces(path, name, ids),
            {(name, own): own for own in cells.ids},
        )
    return CellFile(
        cells,
        lambda ids: CellData(activity.caiman_columns(path, ids)),
        lambda ids: activity.caiman_traces(path, ids),
    )


def _of_planes(path: Path, numbers: Iterable[int], choice: Choice) -> CellFile | None:
    files = []
    for number in numbers:
        with suppress(NoCellsError):
            if file := open_cell_file(path, replace(choice, plane=number, parts="")):
                files.append((file, {part_id(number, own): own for own in file.cells.ids}))
    return joined_file(files) if files else None
