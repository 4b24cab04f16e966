"""Which files an input is read from, told without opening it as an image.

A folder of sections or of Suite2p's often holds other things too, such as notes or a result. Those
are no part of the input: they may be written, and they do not change its fingerprint.
"""

import re
from pathlib import Path

from ...model.markers import BATCH_FILE, REGISTRATION_FILE, WRITTEN_FILE
from ..cells.inscopix import inscopix_files

#: A zarr store can have millions of files. Its shallowest ones stand for it.
_MAX_MEMBERS = 20_000
#: A reader takes every such file of a folder for a section, or for the ROIs of one.
SERIES_SUFFIXES = (".tif", ".tiff", ".zip", ".roi")
_TIFF_SUFFIXES = SERIES_SUFFIXES[:2]
_ZARR_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs")
#: The files of Suite2p that hold its cells and their image. Its movie is often deleted later.
_SUITE2P_FILES = ("stat.npy", "iscell.npy", "ops.npy", "reg_outputs.npy", "detect_outputs.npy")
_SUITE2P_PLANES = ("", "plane*/", "suite2p/plane*/")
#: What file managers leave in any folder that they show, beside hidden files.
_LITTER = ("Thumbs.db", "desktop.ini")
#: How Bruker's XML and OME-XML name the files of a recording.
_NAMED_FILE = re.compile(rb'filename="([^"/\\]+)"', re.IGNORECASE)
_SCANIMAGE_PART = re.compile(r"(.*_)\d+(\.tiff?)", re.IGNORECASE)
_XML_BYTES, _HEADER_BYTES = 2**25, 2**20


def members(path: Path) -> list[Path]:
    """The files of an input, in an order that a copy shares. Raises `OSError`."""
    if exported := inscopix_files(path):
        return exported
    if path.is_dir():
        return _of_folder(path)
    if path.name in (*_ZARR_FILES, *_SUITE2P_FILES):
        return _of_folder(path.parent)
    return _of_recording(path)


def belongs_unlisted(file: Path, path: Path) -> bool:
    """Whether an existing file is data of the folder `path`, though `members` may leave it out.

    That is so for Suite2p's traces and movie, and for the deeper files of a very large volume.
    """
    if not path.is_dir() or (root := path.resolve()) not in file.parents:
        return False
    if (file.parent / _SUITE2P_FILES[0]).exists():
        return file.suffix in (".npy", ".bin", ".mat") and not file.name.startswith("outlines-")
    if any(map(_holds_outputs, file.parents[: file.parents.index(root)])):
        return False
    if any((root / name).exists() for name in _ZARR_FILES):
        return not _holds_outputs(file.parent)
    return file.suffix.lower() in _TIFF_SUFFIXES and len(file.relative_to(root).parts) > 3


def is_series(folder: Path) -> bool:
    """Whether a new TIFF or ROI file in `folder` would be read as a part of it."""
    return folder.is_dir() and not any(map(_named_in, folder.glob("*.xml")))


def _of_folder(folder: Path) -> list[Path]:
    inside = _entries(folder)
    names = {entry.name for entry in inside}
    if names.intersection(_ZARR_FILES):
        return _walk(folder)
    for plane in _SUITE2P_PLANES:
        if found := [file for name in _SUITE2P_FILES for file in folder.glob(plane + name)]:
            return sorted(found, key=lambda file: file.parts)
    if scans := [xml for xml in inside if xml.suffix == ".xml" and _named_in(xml)]:
        return [file for xml in scans for file in _of_recording(xml)]
    series = [entry for entry in inside if entry.suffix.lower() in SERIES_SUFFIXES]
    if len(series) > 1:
        return series
    below = _walk(folder)
    return [file for file in below if file.suffix.lower() in SERIES_SUFFIXES] or below


def _of_recording(path: Path) -> list[Path]:
    """A file, with the others of a recording that is spread over several."""
    suffix, part = path.suffix.lower(), _SCANIMAGE_PART.fullmatch(path.name)
    if suffix not in (".xml", *_TIFF_SUFFIXES):
        return [path]
    if part and re.search(rb"SI\.\w|scanimage\.", _ends(path, _HEADER_BYTES)):
        found = ((file, _SCANIMAGE_PART.fullmatch(file.name)) for file in _entries(path.parent))
        return [file for file, its in found if its and its.groups() == part.groups()]
    named = _named_in(path)
    # A single OME-TIFF names itself, and a renamed copy of it names the original.
    if suffix != ".xml" and (len(named) < 2 or path.name not in named):
        return [path]
    files = [path.with_name(name) for name in sorted({path.name, *named})[:_MAX_MEMBERS]]
    return [file for file in files if file.is_file()]


def _named_in(path: Path) -> set[str]:
    text = _ends(path, _XML_BYTES if path.suffix.lower() == ".xml" else _HEADER_BYTES)
    names = {name.decode("utf-8", "replace") for name in _NAMED_FILE.findall(text)}
    return {name for name in names if name.lower().endswith(_TIFF_SUFFIXES)}


def _ends(path: Path, count: int) -> bytes:
    with path.open("rb") as handle:
        start = handle.read(count)
        handle.seek(max(len(start), path.stat().st_size - count))
        return start + handle.read(count)


def _entries(folder: Path) -> list[Path]:
    def counts(name: str) -> bool:
        return name in _ZARR_FILES or not (name.startswith(".") or name in _LITTER)

    # By name, since Windows orders paths without regard to case.
    return sorted((e for e in folder.iterdir() if counts(e.name)), key=lambda entry: entry.name)


def _walk(folder: Path) -> list[Path]:
    entries, files = _entries(folder)[:_MAX_MEMBERS], []
    for entry in entries:
        if entry.is_file():
            files.append(entry)
        elif len(entries) < _MAX_MEMBERS and entry.is_dir() and not _holds_outputs(entry):
            entries += _entries(entry)[: _MAX_MEMBERS - len(entries)]
    return files


def _holds_outputs(folder: Path) -> bool:
    """Whether NeuroReg has written in `folder`, and no plane of Suite2p's lies there."""
    marked = any((folder / name).exists() for name in (REGISTRATION_FILE, BATCH_FILE, WRITTEN_FILE))
    return marked and not (folder / _SUITE2P_FILES[0]).exists()
