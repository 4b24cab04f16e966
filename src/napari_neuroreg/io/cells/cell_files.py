"""The way in for all cell files: a file or a folder becomes a `Segmentation`.

Suite2p, CaImAn and NWB files bring their summary image when they are MOVING or FIXED. Where a file
holds several sets of cells, the first is used and a warning lists the others. `--moving-scene` or
`--fixed-scene` chooses one, and beside an image it chooses the image's scene too.

An id that is blank or repeated gets a number added, with a warning. The limits are 2,000,000 cells,
512 MB of unpacked ROIs or workbook, and 4 GB for a pickle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ...model import InputError
from ...model.cells import Segmentation
from ..failures import reading
from ..images.recordings import read_recording
from ..tables.tables import is_parquet
from ..tables.workbooks import is_workbook
from .caiman import is_caiman, read_caiman
from .cell_arrays import cells_from_recording
from .cell_tables import is_anndata, read_cell_table
from .cellpose_outlines import is_cellpose_outlines, read_cellpose_outlines
from .choices import Choice
from .imagej_rois import holds_rois, read_rois, roi_files
from .inscopix import inscopix_files, inscopix_sets, read_inscopix
from .makers import tables_in
from .matlab import is_mat, read_mat
from .numpy_files import is_npy, read_numpy
from .nwb import has_segmentation, read_nwb
from .suite2p import read_suite2p, suite2p_files, suite2p_planes

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xls", ".xlsx")


def is_table_file(path: Path) -> bool:
    """Tell by its name whether a file is a table."""
    return is_parquet(path) or path.name.lower().removesuffix(".gz").endswith(_TABLE_SUFFIXES)


@dataclass(frozen=True)
class _Format:
    name: str
    #: True for a path of this format.
    claims: Callable[[Path], object]
    read: Callable[[Path, Choice], Segmentation]
    #: Lists the files that are read, in an order that a copy shares.
    files: Callable[[Path], list[Path]] = lambda path: [path]


#: The first that claims a path reads it. Anything else is tried as a label image.
_FORMATS = (
    _Format("a Suite2p folder", suite2p_planes, read_suite2p, suite2p_files),
    _Format("a folder from Xenium, MERSCOPE or CosMx", tables_in, read_cell_table, tables_in),
    _Format("Inscopix's footprints", inscopix_sets, read_inscopix, inscopix_files),
    _Format("Cellpose's outlines", is_cellpose_outlines, read_cellpose_outlines),
    _Format("a .npy", is_npy, read_numpy),
    _Format("a .mat", is_mat, read_mat),
    _Format("an .h5ad", is_anndata, read_cell_table),
    _Format("CaImAn's HDF5", is_caiman, read_caiman),
    _Format("an NWB segmentation", has_segmentation, read_nwb),
    _Format("a workbook", is_workbook, read_cell_table),
    _Format("a RoiSet.zip", holds_rois, read_rois, roi_files),
    _Format("a CSV or Parquet table", is_table_file, read_cell_table),
)


def is_cell_file(path: Path) -> bool:
    """Tell whether `path` is of a kind that can only hold cells, unlike a label image."""
    with reading(path):
        found = _format_of(path)
        if found is not None and found.read is read_rois and path.is_dir():
            return not any(path.glob("*.[tT][iI][fF]*"))
        return found is not None


def cell_files_of(path: Path) -> list[Path]:
    """List the files that the cells at `path` are read from; none if it holds no known cells."""
    found = _format_of(path)
    return [] if found is None else found.files(path)


def read_cells(
    path: str | Path,
    stack: bool | None = None,
    projection: str = "mean",
    plane: int | None = None,
    scene: int | None = None,
    parts: str = "",
) -> Segmentation:
    """Open the cells that a segmenter wrote, a table, or a label image.

    `stack` says whether the cells lie in a volume, where the caller knows. `projection` picks the
    summary image, and `plane` or `scene` one set of cells of several. With `parts` as "plane" or
    "section", a table's column of that name gives `Cells.parts`, and is no depth. Raises
    `InputError` for a file that is missing, damaged or without cells.
    """
    path = Path(path)
    with reading(path):
        known = _format_of(path)
        choice = Choice(stack, projection, plane, scene, parts)
        found = _read_labels(path, choice) if known is None else known.read(path, choice)
    return replace(found, cells=replace(found.cells, path=(found.cells.path or path).absolute()))


def _format_of(path: Path) -> _Format | None:
    return next((one for one in _FORMATS if one.claims(path)), None)


def _read_labels(path: Path, choice: Choice) -> Segmentation:
    try:
        recording = read_recording(path)
    except InputError as error:
        known = ", ".join(one.name for one in _FORMATS)
        raise InputError(f"{error} Cells can be {known} or a label image.") from error
    if not recording.scenes:
        return cells_from_recording(recording)
    scene, notes = choice.among(recording.scenes, path)
    found = cells_from_recording(read_recording(path, scene))
    return replace(found, notes=(*notes, *found.notes), scenes=recording.scenes)
