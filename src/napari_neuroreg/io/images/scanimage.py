"""ScanImage TIFF, from version 3 on: channels and planes interleaved, perhaps over several files.

Pages run, fastest first: channel, repeat of a slice, slice, flyback frames, volume. tifffile's own
series ignores flyback frames and repeated volumes, so the order is worked out here.
"""

import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...model import InputError, Recording
from ..base.failures import damaged
from ..base.units import to_um
from .axes import Sizes, arrange
from .tiff_pages import all_pages, open_tiff, paged_array

#: Each setting's text, by its name without the prefix that changes between versions.
Header: TypeAlias = dict[str, str]

_SETTING = re.compile(r"^(?:state\.acq|scanimage\.SI\d?|SI)\.([\w.]+) *= *(.*)$", re.MULTILINE)
_VALUE = re.compile(r"-?(?:\d+\.?\d*(?:e[+-]?\d+)?|Inf)|true|false")
#: name_<acquisition>_<part>.tif
_PART = re.compile(r"(.*_\d{3,5}_)(\d{3,5})(\.tiff?)", re.IGNORECASE)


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


def read_scanimage(path: Path, header: Header) -> Recording:
    """The whole recording that `path` is a part of, lazily."""
    parts, pages, notes = recording_parts(path, header), [], []
    for part in parts:
        # A recording that was not closed properly still has all the frames that it took.
        with open_tiff(part, unfinished=True) as tiff:
            pages += all_pages(tiff)
            like = tiff.pages.first
            fields = _scan_fields(like) if _value(header, "hRoiManager.mroiEnable") else None
    if len(parts) > 1:
        notes.append(f"{parts[0].name} to {parts[-1].name} were joined as one recording.")
    channels, repeats, slices, flyback = _layout(header, path)
    frames = len(pages) // channels
    # A stack that was stopped during its first pass has fewer slices than planned.
    slices = min(slices, frames // repeats)
    if slices < 1:
        raise damaged(path, f"it has {len(pages)} pages, which is less than one whole frame")
    cycle = slices * repeats + flyback
    volumes = (frames + flyback) // cycle
    if frames > volumes * cycle or len(pages) % channels:
        notes.append(f"{path.name} stops part-way through its last time point, which is left out.")
    volume, repeat, channel, z = np.indices((volumes, repeats, channels, slices), sparse=True)
    order = (volume * cycle + z * repeats + repeat) * channels + channel
    data = paged_array(
        [pages[i] for i in order.ravel()], (volumes * repeats, channels, slices), like
    )
    if fields is not None and len(fields) != 1:
        notes.append(
            f"{path.name} is a multi-ROI scan; its fields lie one below the other, not as in the "
            "brain. Crop one, or stitch them."
        )
    spacing = _spacing(header, like, fields)
    return arrange([data[:, :, :, 0, 0, :, :, 0]], "TCZYX", spacing, path, notes)


def recording_parts(path: Path, header: Header) -> list[Path]:
    """The files of the acquisition that `path` belongs to, in order."""
    per_file = _value(header, "hScan2D.logFramesPerFile", "loggingFramesPerFile", "framesPerFile")
    named = _PART.fullmatch(path.name)
    if named is None or per_file == math.inf:
        return [path]
    stem, counter, suffix = named.groups()
    parts = {
        int(found[2]): sibling
        for sibling in path.parent.iterdir()
        if (found := _PART.fullmatch(sibling.name)) and (found[1], found[3]) == (stem, suffix)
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
    slices = _value(
        header, f"{stack}actualNumSlices", f"{stack}numSlices", "stackNumSlices", "numberOfZSlices"
    )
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


def _scan_fields(page: Any) -> list[tuple[float, float]]:
    """The (y, x) size of a pixel, in degrees of scan angle, in each field of a multi-ROI scan."""

    def listed(value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value]

    try:
        rois = json.loads(page.tags.valueof("Artist"))["RoiGroups"]["imagingRoiGroup"]["rois"]
        fields = [listed(roi["scanfields"])[0] for roi in listed(rois) if roi.get("enable", 1)]
        sizes = [(field["sizeXY"], field["pixelResolutionXY"]) for field in fields]
        return [(size[1] / pixels[1], size[0] / pixels[0]) for size, pixels in sizes]
    except (TypeError, LookupError, ValueError, ZeroDivisionError):
        return []


def _spacing(header: Header, page: Any, fields: list[tuple[float, float]] | None) -> Sizes:
    steps = ("hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize")
    z = to_um(abs(_value(header, *steps, "stackZStepSize", "zStepSize")), "um")
    if fields and np.allclose(fields, fields[0], rtol=0.01):
        y, x = (to_um(size * _value(header, "objectiveResolution"), "um") for size in fields[0])
        return z, y, x
    field = _values(header, "hRoiManager.imagingFovUm")
    if len(field) != 8 or fields is not None:
        return z, None, None
    # The corners go round the field, which may be turned: the first side is a scan line.
    width, height = math.dist(field[0:2], field[2:4]), math.dist(field[2:4], field[4:6])
    return z, to_um(height / page.imagelength, "um"), to_um(width / page.imagewidth, "um")
