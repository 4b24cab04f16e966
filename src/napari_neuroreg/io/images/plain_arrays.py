"""The axes of an array in a plain HDF5 or Zarr file.

Names of axes are believed: HDF5's dimension labels, ilastik's `axistags`, an `axes` attribute, and
Zarr's dimension names. Three sizes in `element_size_um` make a stack a volume.

Without names, a stack is usually stored as planes, y, x, but MATLAB and SIMA users also store it as
y, x, planes. It is read that way if y and x are then nearer to a square, and if the same picture
returns all along the last axis, as in a movie. If only one of the two holds, the file cannot say.
Both orders are then scenes, and `register` stops until one is chosen with `--moving-scene` or
`--fixed-scene`.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...geometry.likeness import plane_correlation
from ...model import Recording
from ..units import to_um
from .axes import (
    MAX_UNLABELLED_CHANNELS,
    MIN_PLANE_PX,
    UNCALIBRATED,
    arrange,
    guess_axes,
    named_axes,
)
from .scenes import read_scene

#: Attributes that name the axes, as a string of letters or as a list.
_AXES_ATTRIBUTES = ("DIMENSION_LABELS", "_ARRAY_DIMENSIONS", "axes", "dims", "dim_order")
#: The order of axes is judged on a central cube of this side.
_SAMPLE_PX = 96
#: Groups of planes that lie far apart show the same picture if they correlate this well.
_SAME_PICTURE = 0.5
#: One order gives clearly squarer planes if the other's are this many times as elongated.
_CLEARLY_SQUARER = 2.0


class PlainArray(NamedTuple):
    name: str
    #: A `LazyArray`.
    data: Any
    attributes: Mapping[str, Any]


def read_plain_arrays(path: Path, arrays: Sequence[PlainArray], scene: int | None) -> Recording:
    """One of the arrays of a file: by default the largest."""
    choices = [(one, _stated_axes(one) or guess_axes(one.data.shape)) for one in arrays]
    default = max(range(len(arrays)), key=lambda index: arrays[index].data.size, default=0)
    largest, in_doubt = default, False
    for index, one in enumerate(arrays):
        axes, sure = (None, False) if _stated_axes(one) else planes_last(one.data)
        if axes is not None:
            if index == largest:
                default, in_doubt = (len(choices), False) if sure else (index, True)
            choices.append((one, axes))

    def read(index: int) -> Recording:
        array, axes = choices[index]
        z, y, x = [*UNCALIBRATED, *_stated_sizes(array)][-3:]
        return arrange([array.data], axes, (z, y, x), path)

    recording = read_scene(path, [_label(*choice) for choice in choices], scene, read, default)
    return replace(recording, scene_in_doubt=in_doubt and scene is None)


def _stated_sizes(array: PlainArray) -> list[float | None]:
    """Fiji's and ilastik's (z, y, x) size in µm."""
    return [to_um(size, "um") for size in np.ravel(array.attributes.get("element_size_um", ()))]


def _stated_axes(array: PlainArray) -> str | None:
    attributes, ndim = array.attributes, array.data.ndim
    stated = [attributes[name] for name in _AXES_ATTRIBUTES if name in attributes]
    if "axistags" in attributes:
        stated.append([axis["key"] for axis in json.loads(attributes["axistags"])["axes"]])
    for value in stated:
        names = np.ravel(value).astype(str).tolist()
        names = list(filter(str.isalpha, names[0])) if len(names) == 1 else names
        if len(names) == ndim and (axes := named_axes(names)):
            return axes
    has_z_step = len(sizes := _stated_sizes(array)) == 3 and sizes[0]
    return "ZYX" if has_z_step and guess_axes(array.data.shape) == "?YX" else None


def planes_last(data: Any) -> tuple[str | None, bool]:
    """The axes if the array may be stored as y, x, planes, and whether it surely is."""
    long = [axis for axis, n in enumerate(data.shape) if n > MAX_UNLABELLED_CHANNELS]
    if len(long) != 3 or min(lengths := [data.shape[axis] for axis in long]) < MIN_PLANE_PX:
        return None, False
    first, middle, last = np.log(lengths)
    squarer = abs(middle - last) - abs(first - middle)
    if squarer < -math.log(_CLEARLY_SQUARER):
        return None, False
    box = (
        slice(max(n - _SAMPLE_PX, 0) // 2, (n + _SAMPLE_PX) // 2) if axis in long else 0
        for axis, n in enumerate(data.shape)
    )
    sample = np.asarray(data[*box], np.float32)
    along_first, along_last = _persistence(sample), _persistence(np.moveaxis(sample, 2, 0))
    if along_first > max(along_last, _SAME_PICTURE):
        return None, False
    is_movie = along_last > max(2 * along_first, _SAME_PICTURE)
    if not is_movie and squarer < math.log(_CLEARLY_SQUARER):
        return None, False
    letters = dict(zip(long, "YX?", strict=True))
    return "".join(letters.get(axis, "?") for axis in range(data.ndim)), is_movie and squarer > 0


def _persistence(stack: Any) -> float:
    """The correlation between the means of the first and the last quarter of (planes, y, x)."""
    quarter = len(stack) // 4
    return plane_correlation(stack[:quarter].mean(axis=0), stack[-quarter:].mean(axis=0))


def _label(array: PlainArray, axes: str) -> str:
    shape = array.data.shape
    planes = f"with planes of {shape[axes.index('Y')]} x {shape[axes.index('X')]}"
    words = array.name, " x ".join(map(str, shape)), planes * (len(shape) > 2)
    return ", ".join(filter(None, words))
