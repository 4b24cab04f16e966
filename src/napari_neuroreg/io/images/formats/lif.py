"""Leica LIF and LOF. liffile finds each image's block of bytes; the XML gives the strides in it.

The pixel size comes from each axis's length. Tiles that touch are laid out by their stage
positions, and are not aligned. Each image is a scene, and so is each position whose tile touches no
other. FLIM data is not read.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....model import Array, Recording
from ...arrays.lazy import stacked
from ...arrays.raw import raw_array
from ...extras import library
from ...failures import damaged
from ...units import to_um
from ..axes import WAVELENGTHS, arrange
from ..scenes import mosaic, read_scene, scene_label, tile_groups
from .marks import first_bytes

_TILES = "tiles"
#: By `DimID`. There are two spectral axes: of emission and of excitation.
_AXES = {
    1: "X",
    2: "Y",
    3: "Z",
    4: "T",
    5: WAVELENGTHS,
    6: "rotations",
    7: "XT slices",
    8: "T slices",
    9: WAVELENGTHS,
    10: _TILES,
    11: "loops",
}
_DESCRIPTION = "Data/Image/ImageDescription"
#: The `ChannelTag` of red, green and blue.
_COLOURS = ["1", "2", "3"]


class _Axis(NamedTuple):
    label: str
    length: int
    stride: int
    #: In metres for space and wavelength: the first position, and the step to the next.
    start: float
    step: float
    unit: str


class _Scene(NamedTuple):
    element: Any
    axes: list[_Axis]
    #: Which of the image's tiles it is made of, and their (n, 2) corners in pixels.
    tiles: list[int]
    corners: Array
    label: str


def is_lif(path: Path) -> bool:
    start = first_bytes(path)
    return start[:4] == b"p\0\0\0" and start[8:9] == b"*"


def read_lif(path: Path, scene: int | None) -> Recording:
    """One image, lazily. Tiles that touch are one scene, laid out by their stage positions."""
    with library("liffile", path, "a Leica LIF file").LifFile(path) as lif:
        # liffile's own list keeps only one of several images that have the same name.
        elements = [one for one in lif.xml_element.iter("Element") if _holds_pixels(one)]
        blocks = {name: (block.offset, block.size) for name, block in lif.memory_blocks.items()}
    scenes = [one for element in elements for one in _scenes(element)]
    planar = [{"Y", "X"} <= {axis.label for axis in one.axes} for one in scenes]
    return read_scene(
        path,
        [one.label for one in scenes],
        scene,
        lambda index: _read(path, scenes[index], blocks),
        default=planar.index(True) if any(planar) else 0,
    )


def _holds_pixels(element: Any) -> bool:
    memory = element.find("Memory")
    return element.find(_DESCRIPTION) is not None and (memory is None or memory.get("Size") != "0")


def _scenes(element: Any) -> list[_Scene]:
    axes = []
    for one in element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        if (length := int(one.get("NumberOfElements"))) > 1:
            label = _AXES.get(int(one.get("DimID")), "?")
            # `Length` runs from the centre of the first pixel to that of the last.
            start, step = float(one.get("Origin", 0)), float(one.get("Length", 0)) / (length - 1)
            axes.append(
                _Axis(label, length, int(one.get("BytesInc")), start, step, one.get("Unit", ""))
            )
    sizes = {axis.label: axis.length for axis in axes}
    count, name = sizes.get(_TILES, 1), element.get("Name")
    corners = _tile_corners(element, axes) if count > 1 else None
    if corners is None or len(corners) != count:
        corners, groups = np.zeros((count, 2)), [[tile] for tile in range(count)]
    else:
        groups = tile_groups(corners, np.tile([sizes["Y"], sizes["X"]], (count, 1)))
    scenes = []
    for tiles in groups:
        part = f"{len(tiles)} tiles" if len(tiles) > 1 else f"position {tiles[0]}"
        label = scene_label(name if count == 1 else f"{name}, {part}", sizes)
        scenes.append(_Scene(element, axes, tiles, corners[tiles], label))
    return scenes


def _tile_corners(element: Any, axes: list[_Axis]) -> Array | None:
    scan = element.find('Data/Image/Attachment[@Name="TileScanInfo"]')
    steps = {axis.label: abs(axis.step) for axis in axes if axis.unit == "m"}
    if scan is None or not (steps.get("Y") and steps.get("X")):
        return None
    stage = [(tile.get("PosY", 0), tile.get("PosX", 0)) for tile in scan.iter("Tile")]
    metres = np.array(stage, float).reshape(-1, 2)
    metres = metres[:, ::-1] if scan.get("SwapXY") == "1" else metres
    signs = [-1 if scan.get(f"Flip{axis}") == "1" else 1 for axis in "YX"]
    return np.asarray(metres * signs / (steps["Y"], steps["X"]))


def _read(path: Path, scene: _Scene, blocks: dict[str, tuple[int, int]]) -> Recording:
    memory = scene.element.find("Memory")
    name = next(iter(blocks), "") if memory is None else memory.get("MemoryBlockID")
    if name not in blocks:
        raise damaged(path, f"it ends before the pixels of {scene.element.get('Name')}")
    offset, size = blocks[name]
    # Tiles first and y, x last, as a mosaic needs them.
    axes = sorted(scene.axes, key=lambda axis: {_TILES: 0, "Y": 2, "X": 3}.get(axis.label, 1))
    shape, strides = [axis.length for axis in axes], [axis.stride for axis in axes]
    channels = scene.element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    colour = sorted(one.get("ChannelTag", "") for one in channels) == _COLOURS
    if colour:
        channels.sort(key=lambda one: one.get("ChannelTag"))
    parts = []
    for channel in channels:
        start = int(channel.get("BytesInc"))
        if start + sum((n - 1) * s for n, s in zip(shape, strides, strict=True)) >= size:
            raise damaged(path, "its header describes more pixels than it holds")
        parts.append(raw_array(path, offset + start, shape, _pixel_type(channel), strides))
    data, notes = stacked(parts), []
    if axes[0].label == _TILES:
        data, axes = mosaic([data[:, tile] for tile in scene.tiles], scene.corners), axes[1:]
    if len(scene.tiles) > 1:
        notes.append(
            f"The {len(scene.tiles)} tiles of {path.name} were placed by their stage positions, "
            "and not aligned. If the seams show, merge them in LAS X."
        )
    steps = {axis.label: to_um(abs(axis.step), axis.unit) for axis in axes}
    labels = ["S" if colour else "C", *(axis.label for axis in axes)]
    spacing = steps.get("Z"), steps.get("Y"), steps.get("X")
    return arrange([data], labels, spacing, path, notes, _channel_names(channels, axes))


def _pixel_type(channel: Any) -> np.dtype:
    size = next(size for size in (1, 2, 4, 8) if 8 * size >= int(channel.get("Resolution")))
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size}")


def _channel_names(channels: list[Any], axes: list[_Axis]) -> list[str]:
    """The dye, or else the colour that it is shown in; and the band, in a spectral scan."""
    names = [
        (one.findtext("ChannelProperty[Key='DyeName']/Value") or "").removeprefix("Leica/")
        or one.get("LUTName", "")
        for one in channels
    ]
    for axis in axes:
        if axis.label == WAVELENGTHS:
            bands = 1e9 * (axis.start + axis.step * np.arange(axis.length))
            names = [f"{name * (len(names) > 1)} {nm:.0f} nm" for name in names for nm in bands]
    return names
