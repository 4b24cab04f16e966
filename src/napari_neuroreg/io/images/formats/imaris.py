"""Imaris .ims: HDF5 with an array for each resolution, time point and channel.

The pixel size comes from the extents. Imaris writes 1 µm along every axis when it is not told the
size, so that counts as unknown. Each image is a scene.
"""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ....model import Array, Recording
from ...arrays.lazy import Box, LazyArray, box_shape, indices
from ...failures import damaged
from ...units import to_um
from ..axes import UNCALIBRATED, Sizes, arrange
from ..hdf5_arrays import open_hdf5, read_dataset, text_of
from ..scenes import read_scene, scene_label
from .marks import first_bytes


def is_imaris(path: Path) -> bool:
    if not first_bytes(path).startswith(b"\x89HDF"):
        return False
    with open_hdf5(path) as file:
        return "DataSet/ResolutionLevel 0" in file


def read_imaris(path: Path, scene: int | None) -> Recording:
    """One image with its pyramid, lazily. Further images are `DataSet1`, `DataSet2` and so on."""
    with open_hdf5(path) as file:
        numbers = [found[1] for name in file if (found := re.fullmatch(r"DataSet(\d*)", name))]
        numbers.sort(key=lambda number: int(number or 0))
        labels = []
        for number in numbers:
            shape = _level(file, path, f"DataSet{number}/ResolutionLevel 0").shape
            labels.append(scene_label(None, dict(zip("TCZYX", shape, strict=True))))
        return read_scene(path, labels, scene, lambda index: _read(file, path, numbers[index]))


def _read(file: Any, path: Path, number: str) -> Recording:
    count = _count(file[f"DataSet{number}"], "ResolutionLevel")
    levels = [_level(file, path, f"DataSet{number}/ResolutionLevel {r}") for r in range(count)]
    info = file.get(f"DataSetInfo{number}", {})
    channels = (info.get(f"Channel {c}") for c in range(levels[0].shape[1]))
    names = ["" if one is None else text_of(one, "Name") for one in channels]
    names = [name.replace("(name not specified)", "") for name in names]
    spacing = _spacing(info.get("Image"), levels[0].shape[2:])
    notes = []
    # The extents are rounded, so a size of 1 need not come out exactly.
    if np.allclose(np.array(spacing, float), 1, rtol=0, atol=1e-6):
        spacing = UNCALIBRATED
        notes.append(
            f"{path.name} states voxels of 1 µm, as an uncalibrated Imaris file does, so their "
            "size was taken as unknown."
        )
    return arrange(levels, "TCZYX", spacing, path, notes, names)


def _count(group: Any, prefix: str) -> int:
    return sum(name.startswith(prefix) for name in group)


def _level(file: Any, path: Path, name: str) -> LazyArray:
    channel = file[f"{name}/TimePoint 0/Channel 0"]
    data = channel["Data"]
    # The arrays are padded to whole chunks.
    stored = zip("ZYX", data.shape, strict=True)
    image = file.get(name.replace("DataSet", "DataSetInfo").replace("ResolutionLevel 0", "Image"))
    size = [
        int(text_of(channel, f"ImageSize{axis}") or (image and text_of(image, axis)) or length)
        for axis, length in stored
    ]
    if np.any(np.greater(size, data.shape)):
        raise damaged(path, "its header describes more pixels than it holds")
    shape = (_count(file[name], "TimePoint"), _count(channel.parent, "Channel"), *size)
    return LazyArray(partial(_read_box, path.absolute(), name, data.dtype), shape, data.dtype)


def _read_box(path: Path, level: str, dtype: np.dtype, box: Box) -> Array:
    with open_hdf5(path) as file:
        out = np.empty(box_shape(box), dtype)
        for volumes, t in zip(out, indices(box[0]), strict=True):
            for volume, c in zip(volumes, indices(box[1]), strict=True):
                data = file[f"{level}/TimePoint {t}/Channel {c}/Data"]
                volume[...] = read_dataset(path, data, box[2:])
    return out


def _spacing(info: Any, shape: tuple[int, ...]) -> Sizes:
    if info is None:
        return UNCALIBRATED
    extents = (
        float(text_of(info, f"ExtMax{n}") or 0) - float(text_of(info, f"ExtMin{n}") or 0)
        for n in "210"
    )
    unit = text_of(info, "Unit") or "um"
    z, y, x = (to_um(abs(extent) / n, unit) for extent, n in zip(extents, shape, strict=True))
    return z, y, x
