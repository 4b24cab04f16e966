"""Nikon ND2, through the nd2 library: a frame of all channels for each step of the loops.

The pixel size is the file's calibration. Each stage position is a scene; tiles are not joined.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ....model import Array, Recording
from ...arrays.lazy import Box, LazyArray, box_shape, indices
from ...extras import library
from ...failures import damaged, reading
from ...units import to_um
from ..axes import UNCALIBRATED, Sizes, arrange
from ..scenes import read_scene, scene_label
from .marks import first_bytes

_MARK = b"\xda\xce\xbe\n"
#: Files from before 2008 start as any JPEG 2000 does.
_OLD_MARK = b"\0\0\0\x0cjP"
_FRAME_AXES = "CYXS"


def is_nd2(path: Path) -> bool:
    start = first_bytes(path)
    return start.startswith(_MARK) or (start.startswith(_OLD_MARK) and path.suffix == ".nd2")


def read_nd2(path: Path, scene: int | None) -> Recording:
    """One stage position, lazily."""
    with _opened(path) as file:
        sizes, dtype, taken = dict(file.sizes), file.dtype, file.attributes.sequenceCount
        channels = getattr(file.metadata, "channels", None) or []
        loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
    places = [point.name for loop in loops for point in loop.parameters.points]
    axes = [axis for axis in sizes if axis not in _FRAME_AXES]
    leading = [sizes[axis] for axis in axes]
    notes = []
    if taken < math.prod(leading):
        planned, leading[0] = leading[0], taken // math.prod(leading[1:])
        if not leading[0]:
            raise damaged(path, f"it has only {taken} of its frames")
        sizes[axes[0]] = leading[0]
        notes.append(f"{path.name} was stopped early: {leading[0]} of {planned} steps are whole.")
    frame = tuple(sizes.get(axis, 1) for axis in _FRAME_AXES)
    read = partial(_read_box, path.absolute(), leading, frame)
    data = LazyArray(read, (*leading, *frame), dtype)
    labels = [
        scene_label(places[i] if i < len(places) and places[i] else f"position {i}", sizes)
        for i in range(sizes.get("P", 1))
    ]

    def at(position: int) -> Recording:
        view = data[tuple(position if axis == "P" else slice(None) for axis in axes)]
        letters = [*(axis for axis in axes if axis != "P"), *_FRAME_AXES]
        names = [one.channel.name for one in channels]
        return arrange([view], letters, _spacing(channels), path, notes, names)

    return read_scene(path, labels, scene, at)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    module = library("nd2", path, "a Nikon ND2 file")
    with reading(path), module.ND2File(path) as file:
        yield file


def _spacing(channels: list[Any]) -> Sizes:
    """An axis that is not calibrated still has a size, of 1."""
    if not channels:
        return UNCALIBRATED
    volume = channels[0].volume
    stated = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    x, y, z = (to_um(size, "um") if calibrated else None for size, calibrated in stated)
    return z, y, x


def _read_box(path: Path, leading: list[int], frame: tuple[int, ...], box: Box) -> Array:
    outer, inner = box[: len(leading)], box[len(leading) :]
    with _opened(path) as file:
        out = np.empty(box_shape(box), file.dtype)
        for part, step in zip(
            out.reshape(-1, *box_shape(inner)),
            itertools.product(*map(indices, outer)),
            strict=True,
        ):
            index = np.ravel_multi_index(step, leading) if leading else 0
            # An uncompressed frame is a view of the file, so only the box is read.
            part[...] = file.read_frame(index).reshape(frame)[inner]
    return out
