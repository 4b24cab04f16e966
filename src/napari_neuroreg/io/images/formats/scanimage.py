"""ScanImage TIFF, from version 3 on: channels and planes interleaved, perhaps over several files.

Pages run, fastest first: channel, repeat of a slice, slice, flyback frames, volume. tifffile's own
series ignores flyback frames and repeated volumes, so the order is worked out here.

Any file of a recording opens all of it. The pixel size comes from the field of view, so it is only
as good as the rig's `objectiveResolution`; versions 3 and 4 state none.

A multi-ROI scan has a scene for each area that it visits, with the depths at which it was scanned.
Fields that touch are put side by side. On a mesoscope with two beams, each beam is a channel. If
the header does not account for the lines of a frame, the fields stay one below the other, with a
warning; and if they may then differ from slice to slice, each slice is a scene.
"""

import itertools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ....model import InputError, Recording
from ...failures import damaged
from ...units import to_um
from ..axes import arrange, in_depth_order, listed, z_step
from ..scenes import read_scene, scene_label
from ..tiff_pages import all_pages, open_tiff, paged_array
from .scanimage_rois import Area, scanned_areas

#: Each setting's text, by its name without the prefix that changes between versions.
Header: TypeAlias = dict[str, str]

_SETTING = re.compile(r"^(?:state\.acq|scanimage\.SI\d?|SI)\.([\w.]+) *= *(.*)$", re.MULTILINE)
_VALUE = re.compile(r"-?(?:\d+\.?\d*(?:e[+-]?\d+)?|Inf)|true|false")
#: name_<acquisition>_<part>.tif. Versions 3 and 4 have no underscore before the acquisition.
_PART = re.compile(r"(.*_\d{3,5}_)(\d{3,5})(\.tiff?)", re.IGNORECASE)
_OLD_PART = re.compile(r"(.*\d{3}_)(\d{3,5})(\.tiff?)", re.IGNORECASE)


class _Layout(NamedTuple):
    channels: int
    repeats: int = 1
    slices: int = 1
    flyback: int = 0


def scanimage_header(tiff: Any) -> Header:
    """The settings in an open TIFF file; empty unless ScanImage wrote it."""
    page = tiff.pages.first
    if tiff.is_imagej or tiff.is_ome:
        return {}
    return dict(_SETTING.findall(f"{page.description}\n{page.software}".replace("\r", "\n")))


def is_scanimage(path: Path) -> bool:
    """Whether ScanImage wrote this TIFF file."""
    with open_tiff(path) as tiff:
        return bool(scanimage_header(tiff))


def read_scanimage(path: Path, header: Header, scene: int | None) -> Recording:
    """The whole recording that `path` is a part of, lazily."""
    parts, pages, notes = recording_parts(path, header), [], []
    for part in parts:
        # A recording that was not closed properly still has all the frames that it took.
        with open_tiff(part) as tiff:
            pages += all_pages(tiff, unfinished=True)
            like = tiff.pages.first
            rois = like.tags.valueof("Artist")
    if len(parts) > 1:
        notes.append(f"{parts[0].name} to {parts[-1].name} were joined as one recording.")
    channels, repeats, slices, flyback = _layout(header, path)
    frames = len(pages) // channels
    # A stack that was stopped during its first pass has fewer slices than planned.
    repeats = max(min(repeats, frames), 1)
    slices = min(slices, frames // repeats)
    if slices < 1:
        raise damaged(path, f"it has {len(pages)} pages, which is less than one whole frame")
    cycle = slices * repeats + flyback
    volumes = (frames + flyback) // cycle
    if frames > volumes * cycle or len(pages) % channels:
        notes.append(f"{path.name} stops part-way through its last time point, which is left out.")
    volume, repeat, channel, z = np.indices((volumes, repeats, channels, slices), sparse=True)
    order = (volume * cycle + z * repeats + repeat) * channels + channel
    leading = (volumes * repeats, channels, slices)
    data = paged_array([pages[i] for i in order.ravel().tolist()], leading, like)
    data = data[:, :, :, 0, 0, :, :, 0]
    areas = _areas(data, header, rois, path.name, notes)
    beams = _beam_depths(header, channels)

    def read(index: int) -> Recording:
        area, own = areas[index], list(notes)
        if beams:
            own.append(
                f"{path.name} was scanned with {channels} beams, so its channels may show "
                "different depths. Choose one with --moving-channel or --fixed-channel."
            )
        step = _z_step(header, area.slices, slices, path.name, own)
        sizes = step, *area.pixel_um
        recording = arrange([area.data], "TCZYX", sizes, path, own, _channel_names(header))
        depths = _depths(header)
        return in_depth_order(recording, [depths[z] for z in area.slices if len(depths) >= slices])

    return read_scene(path, [_label(area, slices, beams, header) for area in areas], scene, read)


def _label(area: Area, slices: int, beams: list[list[float]], header: Header) -> str:
    """An area that is not scanned at every depth is labelled with its own."""
    name, sizes = area.name, dict(zip("YX", area.data.shape[3:], strict=True))
    rows = beams if len(beams) >= slices else [[depth] for depth in _depths(header)]
    if len(area.slices) < slices <= len(rows):
        depths = [" and ".join(f"{depth:g}" for depth in rows[index]) for index in area.slices]
        name += f", at {listed(depths)} µm"
    return scene_label(name, sizes)


def recording_parts(path: Path, header: Header) -> list[Path]:
    """The files of the acquisition that `path` belongs to, in order."""
    per_file = _value(header, "hScan2D.logFramesPerFile", "loggingFramesPerFile", "framesPerFile")
    pattern = _OLD_PART if per_file else _PART
    named = pattern.fullmatch(path.name)
    if named is None or per_file == math.inf:
        return [path]
    stem, counter, suffix = named.groups()
    parts = {
        int(found[2]): sibling
        for sibling in path.parent.iterdir()
        if (found := pattern.fullmatch(sibling.name)) and (found[1], found[3]) == (stem, suffix)
    }
    # Without its first files, there is no telling which slice a recording starts with.
    first = min(1, *parts) if _layout(header, path).slices > 1 else min(parts)
    for number in range(first, max(parts)):
        if number not in parts:
            missing = f"{stem}{number:0{len(counter)}}{suffix}"
            raise InputError(f"{path} is part of a recording that lacks {missing}. Copy it there.")
    return [parts[number] for number in sorted(parts)]


def _values(header: Header, *names: str) -> list[float]:
    """The numbers in the first of these settings that has any. True is 1."""
    for name in names:
        if found := _VALUE.findall(header.get(name, "")):
            return [float({"true": 1, "false": 0}.get(text, text)) for text in found]
    return []


def _value(header: Header, *names: str, default: float = 0.0) -> float:
    return next(iter(_values(header, *names)), default)


def _layout(header: Header, path: Path) -> _Layout:
    saved = _values(header, "hChannels.channelSave", "channelsSave")
    channels = len(saved) or max(int(_value(header, "numberOfChannelsSave")), 1)
    stack = "hStackManager."
    counts = (f"{stack}{name}" for name in ("actualNumSlices", "slicesPerAcq", "numSlices"))
    slices = _value(header, *counts, "stackNumSlices", "numberOfZSlices")
    if f"{stack}actualNumSlices" not in header and _has_chosen_depths(header):
        slices = len(_depths(header)) or slices
    if slices <= 1 or not _value(header, f"{stack}enable", default=1):
        return _Layout(channels)
    mode = header.get(f"{stack}stackMode")
    fast = "fast" in mode if mode else _value(header, "hFastZ.enable", "fastZEnable")
    taken = _value(header, f"{stack}framesPerSlice", "acqNumFrames", "numberOfFrames", default=1)
    averaged = _value(
        header, "hScan2D.logAverageFactor", "acqNumAveragedFrames", "numAvgFramesSave"
    )
    if taken == math.inf and not fast:
        return _Layout(channels)
    # Before the stack modes came, a fast scan took one frame a slice whatever the setting said.
    once = fast and (mode is None or taken == math.inf)
    repeats = 1 if once else max(int(taken // max(averaged, 1)), 1)
    if with_flyback := _value(header, f"{stack}numFramesPerVolumeWithFlyback"):
        flyback = with_flyback - _value(header, f"{stack}numFramesPerVolume", default=with_flyback)
    else:
        discards = fast and _value(header, "hFastZ.discardFlybackFrames", default=1)
        flyback = discards and _value(
            header, "hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames"
        )
    if flyback < 0:
        raise damaged(path, "its header gives a negative number of flyback frames")
    return _Layout(channels, repeats, int(slices), int(flyback))


def _has_chosen_depths(header: Header) -> bool:
    """Whether the depths were typed in one by one, which leaves the count and the step stale."""
    return "arbitrary" in header.get("hStackManager.stackDefinition", "") or bool(
        _value(header, "hFastZ.useArbitraryZs") and _value(header, "hFastZ.enable")
    )


def _depths(header: Header) -> list[float]:
    """Each slice's depth. The list repeats it for each frame, and has a column for each beam."""
    rows = [_VALUE.findall(row) for row in header.get("hStackManager.zs", "").split(";")]
    depths = rows[0] if len(rows) == 1 else [row[0] for row in rows if row]
    return [float(depth) for depth, _ in itertools.groupby(depths)]


def _beam_depths(header: Header, channels: int) -> list[list[float]]:
    """Each slice's depth for each beam, if there is a beam for each channel; else nothing."""
    text = header.get("hStackManager.zsAllActuators", "")
    rows = [list(map(float, _VALUE.findall(row))) for row in text.split(";")]
    return rows if all(len(set(row)) == len(row) == channels > 1 for row in rows) else []


def _z_step(
    header: Header, own: list[int], slices: int, name: str, notes: list[str]
) -> float | None:
    """The µm between the planes of an area, which has these `own` ones of all the `slices`."""
    fields = ("hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize")
    stated = to_um(abs(_value(header, *fields, "stackZStepSize", "zStepSize")), "um")
    depths = _depths(header)
    if slices == 1 or not depths:
        return stated
    if len(depths) < slices:
        notes.append(
            f"{name} has {slices} slices but lists {len(depths)} depths; check its z step."
        )
        return stated
    return z_step([depths[index] for index in own], name, notes)


def _channel_names(header: Header) -> list[str]:
    names = re.findall(r"'([^']*)'", header.get("hChannels.channelName", ""))
    saved = _values(header, "hChannels.channelSave", "channelsSave")
    return [names[int(n) - 1] if 1 <= n <= len(names) else f"Channel {n:g}" for n in saved]


def _areas(data: Any, header: Header, rois: str | None, name: str, notes: list[str]) -> list[Area]:
    """The separate places that (t, c, slices, y, x) shows. `rois` is their description in JSON."""
    slices, height, width = data.shape[2:]
    if _value(header, "hRoiManager.mroiEnable"):
        depths = _depths(header)[:slices]
        flight = _value(header, "hScan2D.flytoTimePerScanfield")
        gap = round(flight / _value(header, "hRoiManager.linePeriod", default=math.inf))
        um_per_degree = _value(header, "objectiveResolution")
        return scanned_areas(data, rois, depths, gap, um_per_degree, name, notes)
    sizes: tuple[float | None, float | None] = None, None
    if len(corners := _values(header, "hRoiManager.imagingFovUm")) == 8:
        # The corners go round the field, which may be turned: the first side is a scan line.
        sides = math.dist(corners[2:4], corners[4:6]), math.dist(corners[0:2], corners[2:4])
        sizes = to_um(sides[0] / height, "um"), to_um(sides[1] / width, "um")
    return [Area("", data, list(range(slices)), sizes)]
