"""Thorlabs ThorImage: `Experiment.xml` beside a raw file, or beside a TIFF for each plane.

The XML keeps the settings of modes that were not used, so the files decide how many frames there
are. A raw file is 16-bit, and runs, fastest first: channel, plane, flyback frames, time.

Give the folder, its XML or its raw file. The pixel size comes from the XML, and the preview is not
used. Each raw file, well or tile is a scene; tiles are not joined.
"""

import itertools
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ....model import InputError, Recording
from ...arrays.raw import packed_strides, raw_array
from ...failures import damaged
from ...limits import MAX_METADATA_BYTES, check_limit
from ...units import to_um
from ..axes import Sizes, arrange
from ..scenes import read_scene
from ..tiff_pages import Page, open_tiff, paged_array
from .marks import first_bytes
from .tiff import read_tiff
from .tiff_series import read_sections, tiffs_in

_XML = "Experiment.xml"
_RAW = re.compile(r"Image_[\d_]+\.raw", re.IGNORECASE)
#: The channel, the well and the tile, the plane, the time point.
_PLANE = re.compile(r"(Chan[A-Z])_(\d+_\d+)_(\d+)_(\d+)\.tiff?", re.IGNORECASE)
_PREVIEW = re.compile(r"(Chan[A-Z]_)?Preview\.tiff?", re.IGNORECASE)
_PIXEL = np.dtype("<u2")


def is_thorlabs(path: Path) -> bool:
    """Whether this is an experiment's folder, or its XML, raw file or preview."""
    belongs = path.name == _XML or _RAW.fullmatch(path.name) or _PREVIEW.fullmatch(path.name)
    xml = (path.parent if belongs else path) / _XML
    return b"<ThorImageExperiment" in first_bytes(xml)


def read_thorlabs(path: Path, scene: int | None) -> Recording:
    """The recording, lazily. Each raw file, well or tile is a scene."""
    folder = path if path.is_dir() else path.parent
    xml = folder / _XML
    check_limit(xml, xml.stat().st_size, MAX_METADATA_BYTES, "bytes", "Export it as OME-TIFF.")
    root = ElementTree.parse(xml).getroot()
    if _PREVIEW.fullmatch(path.name):
        preview = read_tiff(path, scene)
        note = f"{path.name} is only ThorImage's preview. For the recording, give its folder."
        return replace(preview, notes=(*preview.notes, note))
    raws = [f for f in sorted(folder.iterdir()) if _RAW.fullmatch(f.name)]
    if raws := [path] if path in raws else raws:
        return read_scene(folder, [f.name for f in raws], scene, lambda i: _read_raw(raws[i], root))
    tiffs = [file for file in tiffs_in(folder) if not _PREVIEW.fullmatch(file.name)]
    if not tiffs:
        raise InputError(
            f"{folder} holds ThorImage's settings, but at most a preview of the recording. Copy "
            "its Image_001_001.raw or its TIFF files there."
        )
    sites: dict[str, dict[tuple[int, int, str], Path]] = defaultdict(dict)
    for file in tiffs:
        if named := _PLANE.fullmatch(file.name):
            sites[named[2]][int(named[4]), int(named[3]), named[1]] = file
    if not sites:
        return read_tiff(tiffs[0], scene) if len(tiffs) == 1 else read_sections(folder, scene)
    files = list(sites.values())
    labels = [f"site {site}" for site in sites]
    return read_scene(folder, labels, scene, lambda i: _read_planes(folder, files[i], root))


def _number(root: Any, tag: str, name: str, default: float = 0.0) -> float:
    element = root.find(f".//{tag}[@{name}]")
    # ThorImage writes numbers as the computer's language does.
    return default if element is None else float(element.get(name).replace(",", "."))


def _spacing(root: Any) -> Sizes:
    """Newer versions keep something else in `pixelSizeUM`, so it comes last."""
    y, x = (
        to_um(
            _number(root, "LSM", f"pixel{side}UM")
            or _number(root, "LSM", f"{side.lower()}UM") / _number(root, "LSM", f"pixel{axis}", 1),
            "um",
        )
        for side, axis in (("Height", "Y"), ("Width", "X"))
    )
    x = x or to_um(_number(root, "LSM", "pixelSizeUM"), "um")
    return to_um(abs(_number(root, "ZStage", "stepSizeUM")), "um"), y or x, x


def _read_raw(path: Path, root: Any) -> Recording:
    height, width = (int(_number(root, "LSM", f"pixel{axis}")) for axis in "YX")
    if min(height, width) < 1:
        raise damaged(path.with_name(_XML), "it does not give the size of a frame")
    stored, spare = divmod(path.stat().st_size, height * width * _PIXEL.itemsize)
    steps = max(int(_number(root, "ZStage", "steps", 1)), 1)
    fast = _number(root, "Streaming", "zFastEnable")
    if _number(root, "Streaming", "enable"):
        depths = steps if fast else 1
        cycle = depths + (int(_number(root, "Streaming", "flybackFrames")) if fast else 0)
        planned = int(_number(root, "Streaming", "frames"))
    else:
        depths = cycle = steps if _number(root, "ZStage", "enable", 1) else 1
        planned = depths * int(_number(root, "Timelapse", "timepoints"))
    names = [one.get("name") for one in root.iter("Wavelength")]
    mask = int(_number(root, "ChannelEnable", "Set", -1))
    enabled = [name for bit, name in enumerate(names) if mask >> bit & 1]
    # Some versions also save the channels that were switched off.
    if len(enabled) < len(names) and stored == planned * len(names):
        enabled = names
    channels = max(len(enabled), 1)
    times = (stored // channels + cycle - depths) // cycle
    if times < 1:
        raise damaged(path, f"it has {stored} frames, which is less than one time point")
    notes = []
    if spare or stored > times * cycle * channels:
        notes.append(f"{path.name} stops part-way through its last time point, which is left out.")
    if planned and stored // channels not in (planned, planned // depths * cycle):
        notes.append(
            f"{path.name} holds {stored // channels} frames of each of {channels} channels, but "
            f"{_XML} lists {planned}. Unless it was stopped early, check how it looks in napari."
        )
    strides = packed_strides((times, cycle, channels, height, width), _PIXEL)
    data = raw_array(path, 0, (times, depths, channels, height, width), _PIXEL, strides)
    return arrange([data], "TZCYX", _spacing(root), path.parent, notes, enabled)


def _read_planes(folder: Path, files: dict[tuple[int, int, str], Path], root: Any) -> Recording:
    """`files` are by time point, plane and channel."""
    times, depths, channels = (sorted(set(ids)) for ids in zip(*files, strict=True))
    planes = list(itertools.product(range(depths[0], depths[-1] + 1), channels))
    whole = [t for t in times if all((t, *plane) in files for plane in planes)]
    if not whole:
        z, channel = next(plane for plane in planes if (times[0], *plane) not in files)
        raise InputError(f"{folder} lacks plane {z} of {channel}. Copy it there.")
    left_out = len(times) - len(whole)
    notes = [f"{left_out} incomplete time points of {folder.name} are left out."] * bool(left_out)
    pages = [Page(files[t, z, channel]) for t in whole for z, channel in planes]
    with open_tiff(pages[0].path) as tiff:
        data = paged_array(pages, (len(whole), len(depths), len(channels)), tiff.pages.first)
    return arrange([data[:, :, :, 0, 0, :, :, 0]], "TZCYX", _spacing(root), folder, notes, channels)
