"""ScanImage TIFF, from version 3 on: channels and planes interleaved, perhaps over several files.

Pages run, fastest first: channel, repeat of a slice, slice, flyback frames, volume. tifffile's own
series ignores flyback frames and repeated volumes, so the order is worked out here.

Any file of a recording opens all of it. The pixel size comes from the field of view, so it is only
as good as the rig's `objectiveResolution`; versions 3 and 4 state none.

The fields of a multi-ROI scan that touch are put side by side, and a field that touches no other is
a scene. If the fields change with depth, they stay one below the other, with a warning.
"""

import itertools
import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ....model import InputError, Recording
from ...failures import damaged
from ...units import to_um
from ..axes import arrange, z_step
from ..scenes import mosaic, read_scene, scene_label, tile_groups
from ..tiff_pages import all_pages, open_tiff, paged_array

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


class _Field(NamedTuple):
    """A rectangle of a multi-ROI scan. Each pair is (y, x)."""

    pixels: tuple[int, int]
    #: In degrees of scan angle.
    size: tuple[float, float]
    centre: tuple[float, float]
    #: It is not turned, and is scanned at every depth.
    plain: bool


def scanimage_header(tiff: Any) -> Header:
    """The settings in an open TIFF file; empty unless ScanImage wrote it."""
    page = tiff.pages.first
    if tiff.is_imagej or tiff.is_ome:
        return {}
    return dict(_SETTING.findall(f"{page.description}\n{page.software}".replace("\r", "\n")))


def read_scanimage(path: Path, header: Header, scene: int | None) -> Recording:
    """The whole recording that `path` is a part of, lazily."""
    parts, pages, notes = recording_parts(path, header), [], []
    for part in parts:
        # A recording that was not closed properly still has all the frames that it took.
        with open_tiff(part) as tiff:
            pages += all_pages(tiff, unfinished=True)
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
    leading = (volumes * repeats, channels, slices)
    data = paged_array([pages[i] for i in order.ravel().tolist()], leading, like)
    step = _z_step(header, slices, path.name, notes)
    scenes = _scenes(data[:, :, :, 0, 0, :, :, 0], header, fields, path.name, notes)
    labels = [
        scene_label(name, dict(zip("YX", one.shape[3:], strict=True))) for name, one, _ in scenes
    ]

    def read(index: int) -> Recording:
        _, pixels, (y, x) = scenes[index]
        return arrange([pixels], "TCZYX", (step, y, x), path, notes, _channel_names(header))

    return read_scene(path, labels, scene, read)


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


def _z_step(header: Header, slices: int, name: str, notes: list[str]) -> float | None:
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
    return z_step(depths[:slices], name, notes)


def _channel_names(header: Header) -> list[str]:
    names = re.findall(r"'([^']*)'", header.get("hChannels.channelName", ""))
    saved = _values(header, "hChannels.channelSave", "channelsSave")
    return [names[int(n) - 1] if 1 <= n <= len(names) else f"Channel {n:g}" for n in saved]


def _scan_fields(page: Any) -> list[_Field]:
    """The fields of a multi-ROI scan; none if their description cannot be read."""

    def each(value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value]

    try:
        rois = json.loads(page.tags.valueof("Artist"))["RoiGroups"]["imagingRoiGroup"]["rois"]
        fields = []
        for roi in (roi for roi in each(rois) if roi.get("enable", 1)):
            field, *others = each(roi["scanfields"])
            (columns, rows), (width, height) = field["pixelResolutionXY"], field["sizeXY"]
            x, y = field.get("centerXY", (0, 0))
            plain = not (others or field.get("rotationDegrees") or roi.get("discretePlaneMode"))
            fields.append(_Field((int(rows), int(columns)), (height, width), (y, x), plain))
    except (TypeError, LookupError, ValueError):
        return []
    return fields if all(min(*one.pixels, *one.size) > 0 for one in fields) else []


def _scenes(
    data: Any, header: Header, fields: list[_Field] | None, name: str, notes: list[str]
) -> list[tuple[str, Any, list[float | None]]]:
    """The name, the pixels and the (y, x) pixel size of each separate part of the frames."""
    height, width = data.shape[3:]
    if fields is None:
        corners = _values(header, "hRoiManager.imagingFovUm")
        if len(corners) != 8:
            return [("", data, [None, None])]
        # The corners go round the field, which may be turned: the first side is a scan line.
        sides = math.dist(corners[2:4], corners[4:6]), math.dist(corners[0:2], corners[2:4])
        return [("", data, [to_um(sides[0] / height, "um"), to_um(sides[1] / width, "um")])]
    shapes = np.array([one.pixels for one in fields]).reshape(-1, 2)
    steps = np.array([one.size for one in fields]).reshape(-1, 2) / shapes
    sizes = [
        [to_um(step * _value(header, "objectiveResolution"), "um") for step in yx] for yx in steps
    ]
    alike = bool(fields) and np.allclose(steps, steps[0], rtol=0.01)
    if len(fields) == 1:
        return [("", data, sizes[0])]
    # The fields are stored one below the other, with the lines of the flight between them.
    gap, rest = divmod(height - shapes[:, 0].sum(), max(len(fields) - 1, 1))
    if not fields or gap < 0 or rest or (data.shape[2] > 1 and not all(f.plain for f in fields)):
        notes.append(
            f"{name} is a multi-ROI scan; its fields lie one below the other, not as in the "
            "brain. Crop one, or stitch them."
        )
        return [("", data, sizes[0] if alike else [None, None])]
    tops = np.cumsum([0, *(shapes[:-1, 0] + gap)]).tolist()
    tiles = [
        data[..., top : top + h, :w] for top, (h, w) in zip(tops, shapes.tolist(), strict=True)
    ]
    places = np.array([one.centre for one in fields]) / steps[0] - shapes / 2
    groups = [[index] for index in range(len(fields))]
    if alike and all(one.plain for one in fields):
        groups = tile_groups(places, shapes)
    if len(groups) < len(fields):
        notes.append(f"The fields of {name} that touch were put side by side, as in the brain.")
    return [
        (
            f"ROI {' + '.join(str(index + 1) for index in group)}",
            mosaic([tiles[index] for index in group], places[group]),
            sizes[group[0]],
        )
        for group in groups
    ]
