"""Which files an input is read from, as the tables of cell and image formats list them.

A folder of sections or of Suite2p's often holds other things too, such as notes or a result. Those
are no part of the input: they may be written, and they do not change its fingerprint.

The readers are imported when they are asked, since the dock opens without their libraries.
"""

import re
from contextlib import suppress
from pathlib import Path

from ...model import InputError
from ..failures import reading
from ..images.folder_files import MAX_LISTED_FILES, ZARR_FILES, entries, files_below, holds_outputs

#: A reader takes every such file of a folder for a section, or for the ROIs of one.
SERIES_SUFFIXES = (".tif", ".tiff", ".zip", ".roi")
_TIFF_SUFFIXES = SERIES_SUFFIXES[:2]


def members(path: Path) -> list[Path]:
    """The files of an input, in an order that a copy shares. Raises `OSError`.

    A file of no known format stands alone, and such a folder is all the files below it.
    """
    from ..cells.cell_files import cell_files_of
    from ..images.formats import format_of

    with suppress(InputError), reading(path):
        if files := cell_files_of(path) or format_of(path).files(path):
            return files
    return files_below(path) if path.is_dir() else [path]


def members_in_version_2(path: Path) -> list[Path]:
    """The files that a fingerprint in version 2 of a result or batch covers. Raises `OSError`."""
    from ..cells.suite2p import suite2p_planes
    from ..images.formats import format_of
    from ..images.formats.ome_sets import ome_set
    from ..images.formats.scanimage import is_scanimage

    if suite2p_planes(path):
        files = [f for f in members(path) if f.name not in ("settings.npy", "db.npy", "Fall.mat")]
        if files:
            return files
    with suppress(InputError), reading(path):
        kind = format_of(path).name
        if kind == "OME-Zarr" or (kind == "Bruker" and (path.is_dir() or path.suffix == ".xml")):
            return members(path)
        if path.is_file() and path.suffix.lower() in _TIFF_SUFFIXES:
            if (named := re.fullmatch(r"(.*_)\d+(\.\w+)", path.name)) and is_scanimage(path):
                alike = re.compile(r"\d+".join(map(re.escape, named.groups())))
                return [file for file in entries(path.parent) if alike.fullmatch(file.name)]
            if (found := ome_set(path)) and found.header == path and path in found.tiffs:
                return found.files[:MAX_LISTED_FILES]
    if not path.is_dir():
        return [path]
    series = [file for file in entries(path) if file.suffix.lower() in SERIES_SUFFIXES]
    if len(series) > 1:
        return series
    below = files_below(path)
    return [file for file in below if file.suffix.lower() in SERIES_SUFFIXES] or below


def belongs_unlisted(file: Path, path: Path) -> bool:
    """Whether an existing file is data of the folder `path`, though `members` may leave it out.

    That is so for Suite2p's traces and movie, and for the deeper files of a very large volume.
    """
    if not path.is_dir() or (root := path.resolve()) not in file.parents:
        return False
    if (file.parent / "stat.npy").exists():
        return file.suffix in (".npy", ".bin", ".mat") and not file.name.startswith("outlines-")
    if any(map(holds_outputs, file.parents[: file.parents.index(root)])):
        return False
    if any((root / name).exists() for name in ZARR_FILES):
        return not holds_outputs(file.parent)
    return file.suffix.lower() in _TIFF_SUFFIXES and len(file.relative_to(root).parts) > 3


def is_series(folder: Path) -> bool:
    """Whether a new TIFF or ROI file in `folder` would be read as a part of it."""
    from ..images.formats.bruker import is_bruker

    return folder.is_dir() and not is_bruker(folder)
