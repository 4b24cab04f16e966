"""Zeiss CZI, through Zeiss's own pylibCZIrw, which puts the tiles of a scene in their places.

The pixel size is the file's scaling. Each scene of the file, and each view or side of illumination
of a light sheet, counts as a scene. Raw Airyscan or Apotome data should be processed first. A
document that ZEN has split over several files is refused, since the library reads only one file.
"""

import itertools
import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ....model import Array, InputError, Recording
from ...arrays.lazy import Box, LazyArray, box_shape, indices, stacked
from ...extras import library
from ...failures import damaged, reading
from ...units import to_um
from ..axes import arrange
from ..scenes import read_scene, scene_label
from .marks import first_bytes

#: Each value of these dimensions is another look at the specimen, and so a scene of its own.
_VIEWS = {"V": "view", "I": "illumination", "R": "rotation", "B": "block"}
_TYPES = {
    "Gray8": ("u1", 1),
    "Gray16": ("u2", 1),
    "Gray32Float": ("f4", 1),
    "Bgr24": ("u1", 3),
    "Bgr48": ("u2", 3),
    "Bgr96Float": ("f4", 3),
}
#: A thinned-out box is read in bands of at most this many pixels.
_BAND_PIXELS = 2**25
_DIMENSIONS = "Metadata/Information/Image/Dimensions"
#: From the start of a file: the id of its document, which part of that it is, and where its
#: directory lies.
_HEADER = struct.Struct("<48x16s16xiq")
#: The directory's name and its number of entries.
_DIRECTORY = struct.Struct("<16s16xi124x")
#: An entry gives the part that holds its tile, and how many dimensions of 20 bytes follow.
_ENTRY, _DIMENSION_BYTES = struct.Struct("<14xi10xI"), 20


class _Scene(NamedTuple):
    #: The file's own number for it; None where the file has no scenes.
    number: int | None
    #: Its index along those of `_VIEWS` that vary.
    view: dict[str, int]
    #: x, y, width, height, in the pixels of the whole file.
    rectangle: tuple[int, int, int, int]


def read_czi(path: Path, scene: int | None) -> Recording:
    """One scene, lazily: a box costs the tiles that it touches."""
    if _is_split(path):
        raise InputError(
            f"{path} is one file of a CZI document that is split over several. Open the whole "
            "document in ZEN or Fiji, and save it as a single CZI file or as OME-TIFF."
        )
    with _opened(path) as czi:
        header = ElementTree.fromstring(czi.raw_metadata or "<none/>")
        scenes = _scenes(czi)
        names = {
            one.get("Index"): one.get("Name")
            for one in header.iterfind(f"{_DIMENSIONS}/S/Scenes/Scene")
        }
        labels = []
        for number, view, (*_, width, height) in scenes:
            words = [names.get(str(number)), *(f"{_VIEWS[a]} {i}" for a, i in view.items())]
            labels.append(scene_label(" ".join(filter(None, words)), {"Y": height, "X": width}))
        return read_scene(path, labels, scene, lambda i: _read(czi, header, path, scenes[i]))


def _is_split(path: Path) -> bool:
    """Whether a file is a later part of a document, or has later parts beside it or listed."""
    document, part, directory = _HEADER.unpack_from(first_bytes(path))
    # ZEN calls the later parts name(1).czi, name(2).czi and so on.
    for other in (file for file in path.parent.iterdir() if file.name.startswith(path.stem)):
        with suppress(OSError, struct.error):
            its_document, its_part, _ = _HEADER.unpack_from(start := first_bytes(other))
            if start.startswith(b"ZISRAWFILE") and its_document == document and its_part > 0:
                return True
    with path.open("rb") as handle:
        handle.seek(directory)
        name, count = _DIRECTORY.unpack(handle.read(_DIRECTORY.size).ljust(_DIRECTORY.size))
        for _ in range(count if name.startswith(b"ZISRAWDIRECTORY") else 0):
            holder, dimensions = _ENTRY.unpack(handle.read(_ENTRY.size))
            if holder != part:
                return True
            handle.seek(dimensions * _DIMENSION_BYTES, 1)
    return False


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    module = library("pylibCZIrw.czi", path, "a Zeiss CZI file")
    with reading(path), module.open_czi(str(path.absolute())) as czi:
        yield czi


def _scenes(czi: Any) -> list[_Scene]:
    places = czi.scenes_bounding_rectangle_no_pyramid or {
        None: czi.total_bounding_rectangle_no_pyramid
    }
    counts = {axis: n for axis, (_, n) in czi.total_bounding_box.items() if axis in _VIEWS}
    views = [[(axis, i) for i in range(n)] for axis, n in counts.items() if n > 1]
    return [
        _Scene(number, dict(view), tuple(places[number]))
        for number in sorted(places)
        for view in itertools.product(*views)
    ]


def _planes(czi: Any, scene: _Scene) -> dict[str, list[int]]:
    """The indices that a scene has along each dimension, as seen at one of its tiles.

    The file's totals will not do: scenes differ in depth, and indices need not start at 0.
    """
    found: dict[str, set[int]] = defaultdict(set)
    tiles = []

    def note(only_first: bool, _: int, block: Any) -> bool:
        place = block.coordinate.to_dict()
        if place.get("S") != scene.number or any(place.get(a) != i for a, i in scene.view.items()):
            return True
        tiles.append(block.logicalRect)
        for axis, index in place.items():
            found[axis].add(index)
        return not only_first

    czi.enumerate_subblocks_subset(partial(note, True), roi=scene.rectangle, only_layer0=True)
    if tiles:
        tile = tiles[0].x, tiles[0].y, tiles[0].w, tiles[0].h
        czi.enumerate_subblocks_subset(partial(note, False), roi=tile, only_layer0=True)
    return {axis: sorted(found[axis]) or [0] for axis in "TCZH"} if tiles else {}


def _read(czi: Any, header: Any, path: Path, scene: _Scene) -> Recording:
    planes, notes = _planes(czi, scene), []
    if not planes:
        raise damaged(path, "it has no pixels for this scene")
    if len(planes["H"]) > 1:
        notes.append(
            f"{path.name} is raw data with {len(planes['H'])} phases or detectors; only the first "
            "is used. Process it in ZEN first."
        )
    if header.findtext(f"{_DIMENSIONS}/Z/ZAxisShear", "None") != "None":
        notes.append(f"The planes of {path.name} are slanted, which was ignored. Deskew it in ZEN.")
    # A depth that was left out stays in the stack, blank, so that the others keep their places.
    depths = range(planes["Z"][0], planes["Z"][-1] + 1)
    if len(depths) > len(planes["Z"]):
        notes.append(f"{path.name} lacks {len(depths) - len(planes['Z'])} planes, which are blank.")
    channels = []
    for channel in planes["C"]:
        kind = czi.get_channel_pixel_type(channel)
        if kind not in _TYPES:
            raise InputError(f"{path} holds values of type {kind}. Export it as OME-TIFF.")
        dtype, samples = _TYPES[kind]
        fixed = scene.view | {"C": channel, "H": planes["H"][0]}
        read = partial(_read_box, path.absolute(), scene, fixed, planes["T"], depths, dtype)
        shape = (len(planes["T"]), len(depths), *scene.rectangle[:1:-1], samples)
        # Colour is stored as blue, green, red.
        channels.append(LazyArray(read, shape, dtype)[..., ::-1])
    sizes = {
        one.get("Id"): one.findtext("Value")
        for one in header.iterfind("Metadata/Scaling/Items/Distance")
    }
    z, y, x = (to_um(sizes.get(axis), "m") for axis in "ZYX")
    if len(channels) == 1:
        data, axes = channels[0], "TZYXS"
    else:
        parts = [one[..., sample] for one in channels for sample in range(one.shape[-1])]
        data, axes = stacked(parts), "CTZYX"
    stated = [
        one.get("Name") or one.findtext("Fluor")
        for one in header.iterfind(f"{_DIMENSIONS}/Channels/Channel")
    ]
    names = [stated[channel] for channel in planes["C"] if 0 <= channel < len(stated)]
    return arrange([data], axes, (z, y, x), path, notes, names)


def _read_box(
    path: Path,
    scene: _Scene,
    fixed: dict[str, int],
    times: list[int],
    depths: range,
    dtype: str,
    box: Box,
) -> Array:
    rows, columns = indices(box[2]), indices(box[3])
    left, width = scene.rectangle[0] + columns[0], columns[-1] - columns[0] + 1
    count = max(_BAND_PIXELS // (width * rows.step), 1)
    with _opened(path) as czi:
        out = np.empty(box_shape(box), dtype)
        planes = itertools.product(times[box[0]], depths[box[1]])
        for plane, (t, z) in zip(out.reshape(-1, *out.shape[2:]), planes, strict=True):
            for start in range(0, len(rows), count):
                band = rows[start : start + count]
                roi = left, scene.rectangle[1] + band[0], width, band[-1] - band[0] + 1
                pixels = czi.read(roi, fixed | {"T": t, "Z": z}, scene.number)
                plane[start : start + count] = pixels[:: rows.step, :: columns.step, box[4]]
    return out
