"""Thorlabs ThorImage: `Experiment.xml` beside a raw file, or beside a TIFF for each plane.

The XML keeps the settings of modes that were not used, so its capture mode says which count, and
the files decide how many frames there are. A raw file is 16-bit, and runs, fastest first: channel,
plane, flyback frames, time. It holds the enabled channels, or all four with the others blank.
Old versions do not say which. If neither blank frames nor the length of the file tell, as when a
recording was stopped early, each possible reading is a scene, and `register` stops until one is
chosen. A multi-area scan is read only from its OME-TIFF files.

Give the folder, its XML, its raw file or any of its TIFF files. The pixel size comes from the XML,
or else from the TIFF files. The preview is not used as the recording. Each raw file, well or tile
is a scene; tiles are not joined.
"""

import itertools
import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ....model import InputError, Recording
from ...arrays.lazy import stacked
from ...arrays.raw import packed_strides, raw_array
from ...failures import damaged, reading
from ...limits import MAX_METADATA_BYTES, check_limit
from ...units import to_um
from ..axes import Sizes, arrange, in_depth_order
from ..scenes import read_scene
from ..tiff_pages import Page, open_tiff, paged_array
from .marks import first_bytes
from .tiff import completed_spacing, read_tiff, tiff_files
from .tiff_series import read_sections, tiffs_in

_XML = "Experiment.xml"
_RAW = re.compile(r"Image_[\d_]+\.raw", re.IGNORECASE)
#: The channel, the well and the tile, the plane, the time point.
_PLANE = re.compile(r"(Chan[A-Z])_(\d+_\d+)_(\d+)_(\d+)\.tiff?", re.IGNORECASE)
#: Newer versions save a whole recording as one OME-TIFF.
_WHOLE = re.compile(r"Image(_scan_\d+_region_\d+_\d+)?\.tiff?", re.IGNORECASE)
_PREVIEW = re.compile(r"(Chan[A-Z]_)?Preview\.tiff?", re.IGNORECASE)
_PIXEL = np.dtype("<u2")
#: `ChannelEnable` has a bit for each of these, whichever of them the XML lists.
_CHANNELS = ["ChanA", "ChanB", "ChanC", "ChanD"]
#: ThorImage's capture modes. The others take one plane, again and again.
_Z_AND_T, _STREAMING = 0, 1
#: The only kind of scanner that visits several areas. The others may list stale ones.
_RESONANT_GALVO_GALVO = 2


class _RawReading(NamedTuple):
    """One way to read a raw file."""

    path: Path
    #: The channels that it stores, and those of them that are not blank.
    stored: list[str]
    used: list[str]


def is_thorlabs(path: Path) -> bool:
    """Whether this is an experiment's folder, or one of its files."""
    xml = (path.parent if _belongs(path) or _PREVIEW.fullmatch(path.name) else path) / _XML
    return b"<ThorImageExperiment" in first_bytes(xml)


def _belongs(file: Path) -> bool:
    return file.name == _XML or any(kind.fullmatch(file.name) for kind in (_RAW, _PLANE, _WHOLE))


def thorlabs_files(path: Path) -> list[Path]:
    """The XML with the raw files, or else with the TIFF files. A preview stands alone."""
    folder = path if path.is_dir() else path.parent
    if _PREVIEW.fullmatch(path.name):
        return [path]
    if _RAW.fullmatch(path.name) or _WHOLE.fullmatch(path.name):
        return [folder / _XML, *([path] if _RAW.fullmatch(path.name) else tiff_files(path))]
    files = _raw_files(folder) or _tiff_files(folder)
    sites = [named[2] for one in (*files, path) if (named := _PLANE.fullmatch(one.name))]
    # A file of a later site opens that site, which its fingerprint must tell from the first.
    picks = bool(_PLANE.fullmatch(path.name)) and sites[-1] != sites[0]
    return [folder / _XML, *[path] * picks, *files]


def _raw_files(folder: Path) -> list[Path]:
    return [file for file in sorted(folder.iterdir()) if _RAW.fullmatch(file.name)]


def _tiff_files(folder: Path) -> list[Path]:
    return [file for file in tiffs_in(folder) if not _PREVIEW.fullmatch(file.name)]


def read_thorlabs(path: Path, scene: int | None) -> Recording:
    """The recording, lazily. Each raw file, well or tile is a scene."""
    folder = path if path.is_dir() else path.parent
    xml = folder / _XML
    check_limit(xml, xml.stat().st_size, MAX_METADATA_BYTES, "bytes", "Export it as OME-TIFF.")
    with reading(xml):
        root = ElementTree.parse(xml).getroot()
    if _PREVIEW.fullmatch(path.name):
        preview = read_tiff(path, scene)
        note = f"{path.name} is only ThorImage's preview. For the recording, give its folder."
        return replace(preview, notes=(*preview.notes, note))
    recording = _read_pixels(path, folder, root, scene)
    shape = recording.data.shape
    z, y, x = recording.spacing
    if not (y and x) and shape[3:] == _frame_shape(root):
        y, x = _spacing(root)[1:]
    if not (y and x) or (shape[2] > 1 and not z):
        z, y, x = completed_spacing((z, y, x), tiffs_in(folder), shape[3:])
    ordered = in_depth_order(replace(recording, spacing=(z, y, x)), _remote_planes(root))
    # Those are the numbers of the planes, and no µm.
    return replace(ordered, depths_um=())


def _remote_planes(root: Any) -> list[float]:
    """The numbers of the planes that a remote focus visits, if the user typed in their order."""
    focus = root.find(".//RemoteFocus[@IsRemoteFocus='1'][@customSequence]")
    numbers = [] if focus is None else re.findall(r"\d+", focus.get("customSequence"))
    return list(map(float, numbers))


def _is_multi_area(root: Any) -> bool:
    """Whether the scan visits other areas than the one frame that its settings describe."""
    areas = root.iterfind(".//TemplateScans//ScanArea[@IsEnable='true']")
    shapes = [(int(area.get("SizeY", 0)), int(area.get("SizeX", 0))) for area in areas]
    scanner = _number(root, "Modality", "detectorLSMType")
    visits = scanner == _RESONANT_GALVO_GALVO and not _is_camera(root)
    return visits and shapes not in ([], [_frame_shape(root)])


def _read_pixels(path: Path, folder: Path, root: Any, scene: int | None) -> Recording:
    if _WHOLE.fullmatch(path.name):
        return read_tiff(path, scene)
    raws, tiffs = _raw_files(folder), _tiff_files(folder)
    if _is_multi_area(root) and (raws or len(tiffs) > 1):
        raise InputError(
            f"{folder} holds a multi-area scan, which is read only from OME-TIFF. Export the area "
            "from ThorImage as OME-TIFF, and give that file."
        )
    if path in raws and len(raws) > 1:
        return replace(_read_raws(folder, [path], root, scene), path=path)
    if raws:
        return _read_raws(folder, raws, root, scene)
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
    files, labels = list(sites.values()), [f"site {site}" for site in sites]
    given = list(sites).index(named[2]) if (named := _PLANE.fullmatch(path.name)) else 0
    found = read_scene(folder, labels, scene, lambda i: _read_planes(folder, files[i], root), given)
    # The path must lead to the same scene again.
    return replace(found, path=path) if given else found


def _number(root: Any, tag: str, name: str, default: float = 0.0) -> float:
    element = root.find(f".//{tag}[@{name}]")
    # ThorImage writes numbers as the computer's language does.
    return default if element is None else float(element.get(name).replace(",", "."))


def _is_camera(root: Any) -> bool:
    return _number(root, "Modality", "primaryDetectorType", 1) == 0


def _frame_shape(root: Any) -> tuple[int, int]:
    if _is_camera(root):
        return int(_number(root, "Camera", "height")), int(_number(root, "Camera", "width"))
    return int(_number(root, "LSM", "pixelY")), int(_number(root, "LSM", "pixelX"))


def _spacing(root: Any) -> Sizes:
    """Newer versions keep something else in `pixelSizeUM`, so it comes last."""
    detector = "Camera" if _is_camera(root) else "LSM"
    y, x = (
        to_um(
            _number(root, detector, f"pixel{side}UM")
            or _number(root, detector, f"{side.lower()}UM") / max(pixels, 1),
            "um",
        )
        for side, pixels in zip(("Height", "Width"), _frame_shape(root), strict=True)
    )
    # A camera's is the size on its chip.
    x = x or (None if _is_camera(root) else to_um(_number(root, "LSM", "pixelSizeUM"), "um"))
    # A remote focus steps through numbered planes, and the stage stands still.
    remote = _number(root, "RemoteFocus", "IsRemoteFocus")
    return None if remote else to_um(abs(_number(root, "ZStage", "stepSizeUM")), "um"), y or x, x


def _frame_counts(root: Any) -> tuple[int, int, int]:
    """The planes of a volume, those with its flyback frames, and the planned frames in all."""
    steps = max(int(_number(root, "ZStage", "steps", 1)), 1)
    mode = _number(root, "CaptureMode", "mode") or _number(root, "Streaming", "enable")
    if mode == _Z_AND_T:
        depths = steps if _number(root, "ZStage", "enable", 1) else 1
        return depths, depths, depths * int(_number(root, "Timelapse", "timepoints"))
    if mode != _STREAMING:
        counts = ("preBleachFrames", "postBleachFrames1", "postBleachFrames2")
        return 1, 1, int(sum(_number(root, "Photobleaching", name) for name in counts))
    planned = int(_number(root, "Streaming", "frames"))
    if not _number(root, "Streaming", "zFastEnable"):
        return 1, 1, planned
    return steps, steps + int(_number(root, "Streaming", "flybackFrames")), planned


def _stored_frame(path: Path, root: Any) -> tuple[int, int, int]:
    """The (planes, y, x) shape of one channel's frame in a raw file."""
    height, width = _frame_shape(root)
    if min(height, width) < 1:
        raise damaged(path.with_name(_XML), "it does not give the size of a frame")
    # A three-photon scan stores the planes that it takes at once one below the other.
    at_once = _number(root, "LSM", "ThreePhotonEnable") and _number(root, "LSM", "NumberOfPlanes")
    return max(int(at_once), 1), height, width


def _raw_readings(path: Path, root: Any) -> list[_RawReading]:
    """The ways in which a raw file may hold its channels. There is one if the files can say."""
    listed = [one.get("name", "") for one in root.iter("Wavelength")] or [""]
    mask = int(_number(root, "ChannelEnable", "Set", -1))
    slots = _CHANNELS if mask > 0 and set(listed) <= set(_CHANNELS) else listed
    enabled = [name for bit, name in enumerate(slots) if mask >> bit & 1] or listed
    # ThorImage stores a single channel alone, and several among all four unless told otherwise.
    usual = slots if len(enabled) > 1 else enabled
    stated = int(_number(root, "RawData", "onlyEnabledChannels", -1))
    likely = {1: [enabled], 0: [usual]}.get(stated, [enabled, listed, usual])
    possible = likely if stated == 1 else [*likely, enabled, slots]
    frame = _stored_frame(path, root)
    frames = path.stat().st_size // (math.prod(frame) * _PIXEL.itemsize)
    depths, cycle, planned = _frame_counts(root)
    whole = [s for s in possible if frames / len(s) in (planned, planned // depths * cycle)]
    layouts = whole[:1] or list({len(names): names for names in reversed(likely)}.values())
    if stated != 1 and frames >= len(slots) > len(enabled):
        first = np.asarray(raw_array(path, 0, (len(slots), *frame), _PIXEL))
        if [name for name, one in zip(slots, first, strict=True) if np.ptp(one)] == enabled:
            layouts = [slots]
    return [_RawReading(path, s, s if s == listed else enabled) for s in sorted(layouts, key=len)]


def _read_raws(folder: Path, raws: list[Path], root: Any, scene: int | None) -> Recording:
    """Each file is a scene. Further readings of those that are in doubt come after them."""
    by_file = [_raw_readings(path, root) for path in raws]
    readings = [own[0] for own in by_file] + [other for own in by_file for other in own[1:]]
    labels = [f"{one.path.name}, storing {' + '.join(one.stored)}" for one in readings]
    recording = read_scene(folder, labels, scene, lambda index: _read_raw(readings[index], root))
    return replace(recording, scene_in_doubt=scene is None and len(by_file[0]) > 1)


def _read_raw(layout: _RawReading, root: Any) -> Recording:
    path, names, used = layout
    at_once, height, width = _stored_frame(path, root)
    stored, spare = divmod(path.stat().st_size, at_once * height * width * _PIXEL.itemsize)
    depths, cycle, planned = _frame_counts(root)
    if min(at_once, depths) > 1:
        raise InputError(f"{path} is a stack of multi-plane frames. Export it as OME-TIFF.")
    whole = (planned, planned // depths * cycle)
    channels = len(names)
    times = (stored // channels + cycle - depths) // cycle
    if times < 1:
        raise damaged(path, f"it has {stored} frames, which is less than one time point")
    notes = []
    if spare or stored > times * cycle * channels:
        notes.append(f"{path.name} stops part-way through its last time point, which is left out.")
    if planned and stored // channels not in whole:
        notes.append(
            f"{path.name} holds {stored // channels} frames of each of {channels} channels, but "
            f"{_XML} lists {planned}. Unless it was stopped early, check how it looks in napari."
        )
    frame = (channels, at_once, height, width)
    strides = packed_strides((times, cycle, *frame), _PIXEL)
    data = raw_array(path, 0, (times, depths, *frame), _PIXEL, strides)
    data = stacked([data[:, :, names.index(name)] for name in used])
    z, y, x = _spacing(root)
    return arrange([data], "CTZZYX", (z if at_once == 1 else None, y, x), path.parent, notes, used)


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
