"""Bruker Prairie View: an XML file that lists the TIFF file and page of each frame.

Give the folder or its XML. It may hold a T-series, a Z-series or both, but raw data must be ripped
to TIFF first. The pixel size comes from `micronsPerPixel` and each frame's depth.

A frame's settings are those of the scan, changed by those of its sequence and then by its own.
Sequences at another zoom, or over 5 µm away, are another scene. Tiles are not joined.
"""

import itertools
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple, TypeAlias
from xml.etree import ElementTree

from ....model import InputError, Recording
from ...failures import damaged
from ...limits import MAX_METADATA_BYTES, check_limit
from ...units import to_um
from ..axes import arrange, z_step
from ..scenes import read_scene, scene_label
from ..tiff_pages import Page, all_pages, open_tiff, paged_array
from .marks import first_bytes

#: Values by their names in version 4, such as `positionCurrent_ZAxis`.
_State: TypeAlias = dict[str, str]

_PIXEL_SIZES = ("micronsPerPixel_YAxis", "micronsPerPixel_XAxis")
#: Frames that differ in one of these cannot be averaged.
_OPTICS = (*_PIXEL_SIZES, "linesPerFrame", "pixelsPerLine")
_SETTINGS = ("micronsPerPixel", "positionCurrent", "linesPerFrame", "pixelsPerLine")
#: A stage that comes back to a site is off by less, and so is a hand that corrects for drift.
_SAME_SITE_UM = 5.0
_STACKS = ("ZSeries", "AtlasVolume")
_NO_IMAGES = ("linescan", "point scan")


class _Frame(NamedTuple):
    #: The file name, the page from 1 and the name of each channel.
    files: list[tuple[str, int, str]]
    state: _State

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
    """The T-series, Z-series or series of volumes at one site, lazily, from a folder or its XML."""
    xml, *others = _scans(path)
    if others:
        raise InputError(f"{path} holds {len(others) + 1} Bruker scans. Give the XML file of one.")
    hint = "Give its TIFF files instead."
    check_limit(xml, xml.stat().st_size, MAX_METADATA_BYTES, "bytes", hint)
    sites, notes = _parse(xml)
    if not sites:
        raise InputError(f"{xml} lists no images. Give the folder of a T-series or Z-series.")
    labels = [site.label for site in sites]
    return read_scene(xml, labels, scene, lambda index: _read(xml, sites[index].volumes, notes))


def _scans(path: Path) -> list[Path]:
    files = sorted(path.glob("*.xml")) if path.is_dir() else [path]
    return [f for f in files if f.suffix.lower() == ".xml" and b"<PVScan" in first_bytes(f)]


def _read(xml: Path, volumes: list[list[_Frame]], notes: list[str]) -> Recording:
    first = volumes[0][0]
    depth, channels = len(volumes[0]), len(first.files)
    whole = [v for v in volumes if len(v) == depth and all(len(f.files) == channels for f in v)]
    if len(whole) < len(volumes):
        notes.append(
            f"{len(volumes) - len(whole)} incomplete time points of {xml.stem} are left out."
        )
    pages = _pages(xml, [file[:2] for volume in whole for frame in volume for file in frame.files])
    with open_tiff(pages[0].path) as tiff:
        data = paged_array(pages, (len(whole), depth, channels), tiff.pages.first)
    y, x = (to_um(first.state.get(key), "um") for key in _PIXEL_SIZES)
    z = z_step([frame.position("Z") for frame in volumes[0]], xml.stem, notes)
    spacing = z or to_um(first.state.get("micronsPerPixel_ZAxis"), "um"), y, x
    names = [name for *_, name in first.files]
    return arrange([data[:, :, :, 0, 0, :, :, 0]], "TZCYX", spacing, xml.parent, notes, names)


def _parse(xml: Path) -> tuple[list[_Site], list[str]]:
    sites: list[_Site] = []
    frames: list[_Frame] = []
    sequences: list[tuple[dict[str, str], _State, list[_Frame]]] = []
    with xml.open("rb") as handle:
        for _, element in ElementTree.iterparse(handle):
            if element.tag == "Frame":
                files = sorted(element.iter("File"), key=lambda file: int(file.get("channel", 0)))
                entries = [
                    (f.attrib["filename"], int(f.get("page", 1)), f.get("channelName", ""))
                    for f in files
                ]
                frames += [_Frame(entries, _state(element))] if entries else []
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
        if any(word in kind for word in _STACKS):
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


def _pages(xml: Path, entries: list[tuple[str, int]]) -> list[Page]:
    folder = xml.absolute().parent
    present = {path.name: path for path in folder.iterdir()}
    pages = {}
    for name, group in itertools.groupby(sorted(entries), lambda entry: entry[0]):
        path = present.get(name) or present.get(PureWindowsPath(name).name)
        if path is None:
            raise InputError(
                f"{folder} lacks {PureWindowsPath(name).name}, which {xml.name} lists. Copy it "
                "there, or convert the raw data with Prairie View's Image-Block Ripping Utility."
            )
        pages[name], numbers = [Page(path)], [number for _, number in group]
        if numbers[-1] > 1:
            with open_tiff(path) as tiff:
                pages[name] = all_pages(tiff)
        if numbers[0] < 1 or numbers[-1] > len(pages[name]):
            raise damaged(path, f"it lacks pages that {xml.name} lists")
    return [pages[name][number - 1] for name, number in entries]
