"""OME-TIFF that is spread over several files.

Any of the files opens them all, and so do their folder and a `.companion.ome` file. If the file
with their header is missing, a single plane is read alone, with a warning. A file of several planes
is then refused, since they may be channels, depths or time points.
"""

from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ....model import InputError
from ...failures import reading
from ...limits import MAX_METADATA_BYTES, check_limit
from ..tiff_pages import open_tiff
from .marks import first_bytes


class OmeSet(NamedTuple):
    #: The TIFF or companion file whose OME-XML describes the set. It may be missing.
    header: Path
    #: The TIFF files that it lists, by name. None are known if the header is missing.
    tiffs: list[Path]
    #: How many images it describes, such as stage positions.
    images: int = 1

    @property
    def files(self) -> list[Path]:
        """Those of the header and the TIFF files that exist, by name."""
        return sorted(filter(Path.is_file, {self.header, *self.tiffs}), key=lambda file: file.name)


def is_companion(path: Path) -> bool:
    """Whether this is a file of OME-XML alone."""
    return path.name.lower().endswith((".ome", ".ome.xml")) and b"<" in first_bytes(path)


def ome_set(path: Path) -> OmeSet | None:
    """The set that a TIFF or companion file belongs to; None if it stands alone."""
    root = _header_of(path)
    if root is None:
        return None
    if len(tiffs := _listed(root, path)) > 1 or is_companion(path):
        return OmeSet(path, tiffs)
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        header = path.with_name(PureWindowsPath(pointer.attrib["MetadataFile"]).name)
        if not header.is_file():
            return OmeSet(header, [])
    elif root.find(".//{*}TiffData") is None and root.find(".//{*}Plane") is not None:
        # ThorImage lists the files only in the first one, and the others do not point to it.
        alike = (file for file in path.parent.iterdir() if len(file.name) == len(path.name))
        header = min((file for file in alike if file.name[0] == path.name[0]), default=path)
    else:
        return None
    root = _header_of(header) if header.suffix == path.suffix or is_companion(header) else None
    # An edited copy of a file may have kept its header.
    if root is None or path not in (tiffs := _listed(root, header)):
        return None
    return OmeSet(header, tiffs, len(root.findall("{*}Image")))


def without_header(path: Path, header: Path, pages: int) -> str:
    """The warning for a single plane whose set has lost its `header`. Refuses several planes."""
    part = f"is one file of an OME-TIFF set whose header is in {header.name}, which is missing"
    if pages > 1:
        raise InputError(
            f"{path} {part}. Its {pages} pages may be channels, depths or time points. Copy the "
            "whole set, or save this file again with Fiji as a hyperstack."
        )
    return f"{path.name} {part}. Only this plane is used."


def _header_of(path: Path) -> Any:
    """The root of a file's own OME-XML; None if it has none."""
    if is_companion(path):
        check_limit(path, path.stat().st_size, MAX_METADATA_BYTES, "bytes", "Export it again.")
        with reading(path):
            return ElementTree.parse(path).getroot()
    with open_tiff(path) as tiff:
        return ElementTree.fromstring(tiff.ome_metadata) if tiff.is_ome else None


def _listed(root: Any, header: Path) -> list[Path]:
    names = {one.get("FileName") for one in root.iterfind(".//{*}TiffData/{*}UUID[@FileName]")}
    return [header.parent / name for name in sorted(names)]
