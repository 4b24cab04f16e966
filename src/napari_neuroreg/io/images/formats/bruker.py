"""Bruker Prairie View: an XML file that lists the TIFF file and page of each frame.

Give the folder, its XML or any of its TIFF files. It may hold a T-series, a Z-series or both, but
raw data must be ripped to TIFF first. The pixel size comes from `micronsPerPixel` and each frame's
depth, or else from the TIFF files. A channel whose files were all deleted is left out.

A frame's settings are those of the scan, changed by those of its sequence and then by its own.
Sequences at another zoom or angle, with other channels, or over 5 µm away, are another scene. Tiles
are not joined.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple, TypeAlias
from xml.etree import ElementTree

import numpy as np

from ....model import InputError, Recording
from ...failures import damaged, reading
from ...limits import MAX_METADATA_BYTES, check_limit
from ...units import to_um
from ..axes import arrange, in_depth_order, z_step
from ..folder_files import MAX_LISTED_FILES
from ..scenes import read_scene, scene_label
from ..tiff_pages import Page, all_pages, open_tiff, paged_array
from .marks import first_bytes
from .tiff import completed_spacing

#: Values by their names in version 4, such as `positionCurrent_ZAxis`.
_State: TypeAlias = dict[str, str]

_PIXEL_SIZES = ("micronsPerPixel_YAxis", "micronsPerPixel_XAxis")
#: Frames that differ in one of these cannot be averaged.
_OPTICS = (
    *_PIXEL_SIZES,
    "linesPerFrame",
    "pixelsPerLine",
    "rotation",
    "currentScanCenter_XAxis",
    "currentScanCenter_YAxis",
)
_SETTINGS = ("micronsPerPixel", "positionCurrent", *(key.partition("_")[0] for key in _OPTICS[2:]))
#: A stage that comes back to a site is off by less, and so is a hand that corrects for drift.
_SAME_SITE_UM = 5.0
#: A lens that is tilted by 60° moves this far sideways for each µm of depth.
_MAX_SLANT = 1.75
_STACKS = ("ZSeries", "AtlasVolume")
_NO_IMAGES = ("linescan", "point scan")
#: The files of settings that lie beside the XML, under its name.
_SIDE_FILES = (".env", "Config.cfg", ".companion.ome")
_LISTED_TIFF = re.compile(rb'filename="(?:[^"]*[/\\])?([^"/\\]+\.tiff?)"', re.IGNORECASE)
#: Prairie View copies control characters from its devices into the XML, where none is allowed.
_CONTROLS = re.compile(rb"[\0-\x08\x0b\x0c\x0e-\x1f]|&#x(?:0?[0-8bcef]|1[0-9a-f]);", re.IGNORECASE)


class _File(NamedTuple):
    name: str
    #: From 1.
    page: int
    channel: int
    channel_name: str


class _Frame(NamedTuple):
    files: list[_File]
    state: _State

    @property
    def channels(self) -> list[int]:
        return [file.channel for file in self.files]

    def position(self, axis: str) -> float:
        """In µm. Several devices may move along an axis, such as the focus and a piezo."""
        return sum(map(float, self.state.get(f"positionCurrent_{axis}Axis", "0").split(",")))


@dataclass
class _Site:
    """The frames of one place, by time and depth."""

    volumes: list[list[_Frame]] = field(default_factory=list)

    def takes(self, volume: list[_Frame]) -> bool:
        own, other = self.volumes[0][0], volume[0]
        depths = [frame.position("Z") for frame in self.volumes[0]]
        low, high = min(depths) - _SAME_SITE_UM, max(depths) + _SAME_SITE_UM
        return (
            all(abs(own.position(a) - other.position(a)) <= _SAME_SITE_UM for a in "XY")
            and all(own.state.get(key) == other.state.get(key) for key in _OPTICS)
            and own.channels == other.channels
            and len(volume) <= len(depths)
            and all(low <= frame.position("Z") <= high for frame in volume)
        )

    @property
    def label(self) -> str:
        first = self.volumes[0][0]
        x, y, z = (first.position(axis) for axis in "XYZ")
        counts = {"T": len(self.volumes)}
        depths = f", {len(self.volumes[0])} planes" if len(self.volumes[0]) > 1 else ""
        return scene_label(f"stage at x {x:g}, y {y:g}, z {z:g} µm{depths}", counts)


def is_bruker(path: Path) -> bool:
    return bool(_scans(path))


def read_bruker(path: Path, scene: int | None) -> Recording:
    """The T-series, Z-series or series of volumes at one site, lazily."""
    xml, *others = _scans(path)
    if others:
        raise InputError(f"{path} holds {len(others) + 1} Bruker scans. Give the XML file of one.")
    with reading(xml):
        sites, notes = _parse(xml)
    if not sites:
        raise InputError(f"{xml} lists no images. Give the folder of a T-series or Z-series.")
    labels = [site.label for site in sites]
    default = _site_with(path.name, sites)
    recording = read_scene(
        xml, labels, scene, lambda i: _read(xml, sites[i].volumes, notes), default
    )
    # The path must lead to the same scan and scene again.
    return replace(recording, path=path) if default or len(_scans(xml.parent)) > 1 else recording


def bruker_files(path: Path) -> list[Path]:
    """The XML and the TIFF files that it lists, or the first of them if they are very many."""
    files: list[Path] = []
    for xml in _scans(path):
        names = sorted({xml.name, *_listed_tiffs(xml)})[:MAX_LISTED_FILES]
        files += filter(Path.is_file, map(xml.with_name, names))
    # A file of a later site opens that site, which its fingerprint must tell from the first.
    picks = path.suffix.lower() in (".tif", ".tiff") and _site_with(path.name, _parse(xml)[0])
    return [path, *files] if picks else files


def _site_with(name: str, sites: list[_Site]) -> int:
    """The index of the site that has a file of this name, or else 0."""
    names = ({f.name for v in site.volumes for frame in v for f in frame.files} for site in sites)
    return next((index for index, own in enumerate(names) if name in own), 0)


def _scans(path: Path) -> list[Path]:
    """The XML files of the scans in a folder, or that of the scan that a file belongs to."""
    if path.is_dir():
        files = sorted(path.glob("*.xml"))
    elif path.suffix.lower() in (".tif", ".tiff"):
        return [xml for xml in _scans(path.parent) if path.name in _listed_tiffs(xml)][:1]
    else:
        stems = [path.name.removesuffix(end) for end in _SIDE_FILES if path.name.endswith(end)]
        files = [path.with_name(f"{stem}.xml") for stem in stems] or [path]
    return [f for f in files if f.suffix.lower() == ".xml" and b"<PVScan" in first_bytes(f)]


def _listed_tiffs(xml: Path) -> set[str]:
    found = (name for lines in _blocks(xml) for name in _LISTED_TIFF.findall(lines))
    return {name.decode(errors="replace") for name in found}


def _blocks(xml: Path) -> Iterator[bytes]:
    """The XML in runs of whole lines."""
    check_limit(xml, xml.stat().st_size, MAX_METADATA_BYTES, "bytes", "Export it as OME-TIFF.")
    with xml.open("rb") as handle:
        while lines := handle.readlines(2**16):
            yield b"".join(lines)


def _elements(xml: Path) -> Iterator[Any]:
    """Each element as it ends, and so the root last."""
    parser: Any = ElementTree.XMLPullParser()
    for lines in _blocks(xml):
        parser.feed(_CONTROLS.sub(b"", lines))
        yield from (element for _, element in parser.read_events())
    parser.close()
    yield from (element for _, element in parser.read_events())


def _read(xml: Path, volumes: list[list[_Frame]], notes: list[str]) -> Recording:
    first, depth = volumes[0][0], len(volumes[0])
    whole = [v for v in volumes if [frame.channels for frame in v] == [first.channels] * depth]
    if not whole:
        raise InputError(f"{xml} has planes with different channels. Export it as OME-TIFF.")
    if len(whole) < len(volumes):
        notes.append(
            f"{len(volumes) - len(whole)} incomplete time points of {xml.stem} are left out."
        )
    present = {path.name: path for path in xml.absolute().parent.iterdir()}
    files = [file for volume in whole for frame in volume for file in frame.files]
    kept = {file.channel for file in files if file.name in present} or set(first.channels)
    if gone := [f"Ch{channel}" for channel in first.channels if channel not in kept]:
        notes.append(f"{xml.stem} has no files of {', '.join(gone)}, which is left out.")
    pages = _pages(xml, present, [file[:2] for file in files if file.channel in kept])
    with open_tiff(pages[0].path) as tiff:
        data = paged_array(pages, (len(whole), depth, len(kept)), tiff.pages.first)
    y, x = (to_um(first.state.get(key), "um") for key in _PIXEL_SIZES)
    depths = [frame.position("Z") for frame in volumes[0]]
    z = z_step(depths, xml.stem, notes)
    spacing = z or to_um(first.state.get("micronsPerPixel_ZAxis"), "um"), y, x
    if not (y and x) or (depth > 1 and not spacing[0]):
        spacing = completed_spacing(spacing, [page.path for page in pages], data.shape[5:7])
    names = [file.channel_name for file in first.files if file.channel in kept]
    recording = arrange([data[:, :, :, 0, 0, :, :, 0]], "TZCYX", spacing, xml.parent, notes, names)
    return in_depth_order(recording, depths)


def _parse(xml: Path) -> tuple[list[_Site], list[str]]:
    sites: list[_Site] = []
    frames: list[_Frame] = []
    sequences: list[tuple[dict[str, str], _State, list[_Frame]]] = []
    for element in _elements(xml):
        if element.tag == "Frame":
            files = sorted(map(_file, element.iter("File")), key=lambda file: file.channel)
            frames += [_Frame(files, _state(element))] if files else []
            element.clear()
        elif element.tag == "Sequence" and frames:
            sequences.append((dict(element.attrib), _state(element), frames))
            frames = []
    scan, skipped = _state(element), 0
    for attributes, state, own in sequences:
        kind = attributes.get("type", "")
        if any(word in kind.lower() for word in _NO_IMAGES):
            skipped += 1
            continue
        frames = [_Frame(frame.files, scan | state | frame.state) for frame in own]
        if any(word in kind for word in _STACKS) and not _visits_places(frames):
            site = _site_of(frames, sites)
            back = site.volumes and _runs_back(frames, site, attributes.get("bidirectionalZ"))
            site.volumes.append(frames[::-1] if back else frames)
            continue
        # The stage may move during a sequence too.
        for _, run in itertools.groupby(frames, lambda frame: frame.state):
            volumes = [[frame] for frame in run]
            _site_of(volumes[0], sites).volumes += volumes
    note = f"{skipped} line or point scans in {xml.stem} are left out."
    return sites, [note] if skipped else []


def _file(element: Any) -> _File:
    name = PureWindowsPath(element.attrib["filename"]).name
    page, channel = int(element.get("page", 1)), int(element.get("channel", 0))
    return _File(name, page, channel, element.get("channelName", ""))


def _visits_places(frames: list[_Frame]) -> bool:
    """Whether the stage moves from frame to frame further than a stack along a tilted lens does."""
    x, y, z = np.ptp([[frame.position(axis) for axis in "XYZ"] for frame in frames], axis=0)
    return bool(np.hypot(x, y) > _SAME_SITE_UM + _MAX_SLANT * z)


def _site_of(volume: list[_Frame], sites: list[_Site]) -> _Site:
    """The site where `volume` was taken; a new one is added to `sites`."""
    site = next((one for one in reversed(sites) if one.takes(volume)), None)
    if site is None:
        sites.append(site := _Site())
    return site


def _runs_back(frames: list[_Frame], site: _Site, both_ways: str | None) -> bool:
    """Whether a stack was taken in the other direction than the first at its site."""
    own, first = (v[-1].position("Z") - v[0].position("Z") for v in (frames, site.volumes[0]))
    return own * first < 0 if own * first else both_ways == "True" and len(site.volumes) % 2 == 1


def _state(element: Any) -> _State:
    """The settings that a scan, a sequence or a frame states itself."""
    state = {}
    for setting in itertools.chain(*element.findall("PVStateShard")):
        key = setting.get("key", "")
        if not key.startswith(_SETTINGS):
            continue
        if "value" in setting.attrib:
            state[key] = setting.get("value")
        for axis in setting:
            devices = ",".join(device.get("value", "0") for device in axis)
            state[f"{key}_{axis.get('index')}"] = axis.get("value", devices)
    return state


def _pages(xml: Path, present: dict[str, Path], entries: list[tuple[str, int]]) -> list[Page]:
    """The address of each file name and page number. `present` has the folder's files by name."""
    pages = {}
    for name, group in itertools.groupby(sorted(entries), lambda entry: entry[0]):
        if (path := present.get(name)) is None:
            raise InputError(
                f"{xml.absolute().parent} lacks {name}, which {xml.name} lists. Copy it there, or "
                "convert the raw data with Prairie View's Image-Block Ripping Utility."
            )
        pages[name], numbers = [Page(path)], [number for _, number in group]
        if numbers[-1] > 1:
            with open_tiff(path) as tiff:
                pages[name] = all_pages(tiff)
        if numbers[0] < 1 or numbers[-1] > len(pages[name]):
            raise damaged(path, f"it lacks pages that {xml.name} lists")
    return [pages[name][number - 1] for name, number in entries]
