"""Imaris .ims: HDF5 with an array for each resolution, time point and channel."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Array, InputError, Recording
from ..base.chunks import check_chunks
from ..base.failures import damaged, reading
from ..base.lazy import Box, LazyArray, box_shape, indices
from ..base.units import to_um
from .axes import UNCALIBRATED, Sizes, arrange


def read_imaris(path: Path) -> Recording:
    """The volume with its pyramid, lazily. Needs the `imaris` extra."""
    with _opened(path) as file:
        if "DataSet/ResolutionLevel 0" not in file:
            raise InputError(f"{path} is HDF5, but not an Imaris file. Export it as OME-TIFF.")
        count = _count(file["DataSet"], "ResolutionLevel")
        levels = [_level(file, path, f"DataSet/ResolutionLevel {r}") for r in range(count)]
        return arrange(levels, "TCZYX", _spacing(file, levels[0].shape[2:]), path)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import h5py
        import hdf5plugin  # noqa: F401 - registers LZ4, which newer Imaris versions use
    except ImportError as error:
        raise InputError(
            f'{path} is an Imaris file. To read it, run: pip install "napari-neuroreg[imaris]"'
        ) from error
    with reading(path), h5py.File(path, "r") as file:
        yield file


def _count(group: Any, prefix: str) -> int:
    return sum(name.startswith(prefix) for name in group)


def _text(node: Any, name: str) -> str:
    """Imaris stores each attribute as an array of single characters."""
    value = node.attrs.get(name, "")
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = value.tobytes()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def _level(file: Any, path: Path, name: str) -> LazyArray:
    channel = file[f"{name}/TimePoint 0/Channel 0"]
    data = channel["Data"]
    # The arrays are padded to whole chunks.
    stored = zip("ZYX", data.shape, strict=True)
    size = [int(_text(channel, f"ImageSize{axis}") or length) for axis, length in stored]
    if np.any(np.greater(size, data.shape)):
        raise damaged(path, "its header describes more pixels than it holds")
    shape = (_count(file[name], "TimePoint"), _count(channel.parent, "Channel"), *size)
    return LazyArray(partial(_read_box, path.absolute(), name, data.dtype), shape, data.dtype)


def _read_box(path: Path, level: str, dtype: np.dtype, box: Box) -> Array:
    with _opened(path) as file:
        out = np.empty(box_shape(box), dtype)
        for volumes, t in zip(out, indices(box[0]), strict=True):
            for volume, c in zip(volumes, indices(box[1]), strict=True):
                data = file[f"{level}/TimePoint {t}/Channel {c}/Data"]
                if data.chunks:
                    check_chunks(path, data.chunks, dtype.itemsize, box[2:])
                data.read_direct(volume, box[2:])
    return out


def _spacing(file: Any, shape: tuple[int, ...]) -> Sizes:
    info = file.get("DataSetInfo/Image")
    if info is None:
        return UNCALIBRATED
    extents = (
        float(_text(info, f"ExtMax{n}") or 0) - float(_text(info, f"ExtMin{n}") or 0) for n in "210"
    )
    unit = _text(info, "Unit") or "um"
    z, y, x = (to_um(abs(extent) / n, unit) for extent, n in zip(extents, shape, strict=True))
    return z, y, x
