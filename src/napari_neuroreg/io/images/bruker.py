"""Bruker Prairie View: an XML file that lists the TIFF file and page of each frame."""

import itertools
from pathlib import Path, PureWindowsPath
from typing import TypeAlias
from xml.etree import ElementTree

from ...model import InputError, Recording
from ..base.failures import damaged
from ..base.limits import MAX_METADATA_BYTES, check_limit
from ..base.units import to_um
from .axes import arrange
from .tiff_pages import Page, all_pages, open_tiff, paged_array

#: The file name and page, from 1, of each channel.
_Frame: TypeAlias = list[tuple[str, int]]
#: The root element comes within this many bytes, after the XML declaration.
_START_BYTES = 256


def is_prairie_xml(path: Path) -> bool:
    if path.suffix.lower() != ".xml" or not path.is_file():
        return False
    with path.open("rb") as handle:
        return b"<PVScan" in handle.read(_START_BYTES)


def read_bruker(xml: Path) -> Recording:
    """The T-series, Z-series or series of volumes that `xml` describes, lazily."""
    check_limit(
        xml, xml.stat().st_size, MAX_METADATA_BYTES, "bytes", "Give its TIFF files instead."
    )
    volumes, sizes = _parse(xml)
    if not volumes or not volumes[0][0]:
        raise InputError(f"{xml} lists no images. Give the folder of a T-series or Z-series.")
    depth, channels = len(volumes[0]), len(volumes[0][0])
    whole = [v for v in volumes if len(v) == depth and all(len(frame) == channels for frame in v)]
    notes = []
    if len(whole) < len(volumes):
        notes.append(
            f"{len(volumes) - len(whole)} incomplete time points of {xml.stem} are left out."
        )
    pages = _pages(xml, [entry for volume in whole for frame in volume for entry in frame])
    with open_tiff(pages[0].path) as tiff:
        data = paged_array(pages, (len(whole), depth, channels), tiff.pages.first)
    z, y, x = (to_um(sizes.get(f"{axis}Axis"), "um") for axis in "ZYX")
    return arrange([data[:, :, :, 0, 0, :, :, 0]], "TZCYX", (z, y, x), xml.parent, notes)


def _parse(xml: Path) -> tuple[list[list[_Frame]], dict[str, str]]:
    """The frames by time and depth, and the first pixel size that is stated for each axis."""
    volumes: list[list[_Frame]] = []
    frames: list[_Frame] = []
    sizes: dict[str, str] = {}
    with xml.open("rb") as handle:
        for _, element in ElementTree.iterparse(handle):
            key = element.get("key", "")
            if key == "micronsPerPixel":
                sizes = {axis.get("index", ""): axis.get("value", "") for axis in element} | sizes
            elif key.startswith("micronsPerPixel_"):
                sizes.setdefault(key.partition("_")[2], element.get("value", ""))
            elif element.tag == "Frame":
                files = sorted(element.iter("File"), key=lambda file: int(file.get("channel", 0)))
                frames.append([(f.attrib["filename"], int(f.get("page", 1))) for f in files])
                element.clear()
            elif element.tag == "Sequence" and frames:
                if "ZSeries" not in element.get("type", ""):
                    volumes += [[frame] for frame in frames]
                else:
                    returning = element.get("bidirectionalZ") == "True" and len(volumes) % 2
                    volumes.append(frames[::-1] if returning else frames)
                frames = []
    return volumes, sizes


def _pages(xml: Path, entries: _Frame) -> list[Page]:
    folder = xml.absolute().parent
    present = {path.name for path in folder.iterdir()}
    pages = {}
    for name, group in itertools.groupby(sorted(entries), lambda entry: entry[0]):
        path, numbers = folder / PureWindowsPath(name).name, [number for _, number in group]
        if path.name not in present:
            raise InputError(
                f"{folder} lacks {path.name}, which {xml.name} lists. Copy it there, or convert "
                "the raw data with Prairie View's Image-Block Ripping Utility."
            )
        pages[name] = [Page(path)]
        if numbers[-1] > 1:
            with open_tiff(path) as tiff:
                pages[name] = all_pages(tiff)
        if numbers[0] < 1 or numbers[-1] > len(pages[name]):
            raise damaged(path, f"it lacks pages that {xml.name} lists")
    return [pages[name][number - 1] for name, number in entries]
