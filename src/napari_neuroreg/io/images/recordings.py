"""The way in for all pixel data: a file, a folder or an array becomes a `Recording`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...model import InputError, Recording
from ..base.failures import reading, require_file
from ..base.lazy import LazyArray
from .axes import UNCALIBRATED, Sizes, arrange, guess_axes
from .bruker import is_prairie_xml, read_bruker
from .imaris import read_imaris
from .pictures import read_jpeg, read_png
from .terafly import read_terafly, terafly_levels
from .tiff import read_tiff
from .tiff_series import read_sections
from .v3draw import read_v3draw

#: Smaller files are read at once, so that damage shows now and they can then be moved.
_EAGER_BYTES = 2**24
#: Each format's reader, by the bytes that its files start with.
_READERS = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_tiff,
    (b"\x89PNG",): read_png,
    (b"\xff\xd8\xff",): read_jpeg,
    (b"raw_image_stack", b"raw5image_stack"): read_v3draw,
    (b"\x89HDF",): read_imaris,
}
_ZARR_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs")


def read_recording(path: str | Path, scene: int | None = None) -> Recording:
    """Open an image, movie or volume, by its content. No file stays open.

    Large data is read only when a slice of it is given to `np.asarray`. Both calls raise
    `InputError` for a file that is missing, damaged or no image.
    """
    path = Path(path)
    with reading(path):
        recording = _read_folder(path) if path.is_dir() else _read_file(path)
    if scene not in (None, recording.scene):
        raise InputError(f"Scene {scene} was asked for, but {path} has only scene 0.")
    if recording.data.nbytes <= _EAGER_BYTES:
        return replace(recording, data=np.asarray(recording.data))
    return recording


def recording_from_array(
    data: Any,
    name: str,
    spacing: float | Sequence[float | None] | None = None,
    rgb: bool | None = None,
) -> Recording:
    """Wrap a NumPy, dask or zarr array, or a multiscale layer's levels, without reading it.

    `spacing` is µm per pixel: one number, (y, x) or (z, y, x). With `rgb` None, a last axis of
    3 or 4 is colour.
    """
    levels = [LazyArray.over(level) for level in _levels(data, name)]
    shape = levels[0].shape
    if rgb and not (len(shape) > 2 and shape[-1] in (3, 4)):
        raise InputError(f"{name} has the shape {shape}; a colour image ends in 3 or 4 values.")
    return arrange(levels, guess_axes(shape, rgb), _sizes(spacing, name), name)


def _levels(data: Any, name: str) -> list[Any]:
    # napari's multiscale data has a shape too, but indexing it picks a level.
    if isinstance(data, Sequence) and len(data) and all(hasattr(part, "shape") for part in data):
        if len(data) == 1 or tuple(data[0].shape) != tuple(data[1].shape):
            return list(data)
    elif hasattr(data, "shape") and isinstance(getattr(data, "dtype", None), np.dtype):
        return [data]
    try:
        return [np.asarray(data)]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is no array ({error}). Give an array or a file.") from error


def _sizes(spacing: float | Sequence[float | None] | None, name: str) -> Sizes:
    if spacing is None:
        return UNCALIBRATED
    sizes = [None if size is None else float(size) for size in np.ravel(np.array(spacing, object))]
    if not sizes or not all(size is None or 0 < size < np.inf for size in sizes):
        raise InputError(f"The spacing of {name} is {spacing}; give µm per pixel above zero.")
    z, y, x = [None, *(sizes * 2 if len(sizes) == 1 else sizes)][-3:]
    return z, y, x


def _read_folder(folder: Path) -> Recording:
    if any((folder / name).is_file() for name in _ZARR_FILES):
        # zarr is slow to import.
        from .ome_zarr import read_zarr

        return read_zarr(folder)
    if terafly_levels(folder):
        return read_terafly(folder)
    scans = sorted(filter(is_prairie_xml, folder.glob("*.xml")))
    if len(scans) > 1:
        raise InputError(f"{folder} holds {len(scans)} Bruker scans. Give the XML file of one.")
    return read_bruker(scans[0]) if scans else read_sections(folder)


def _read_file(path: Path) -> Recording:
    require_file(path)
    if path.name in _ZARR_FILES:
        return _read_folder(path.parent)
    if is_prairie_xml(path):
        return read_bruker(path)
    with path.open("rb") as handle:
        start = handle.read(32)
    for marks, read in _READERS.items():
        if start.startswith(marks):
            return read(path)
    raise InputError(
        f"{path} is not an image of a known kind (TIFF, PNG, JPEG, v3draw, Imaris, OME-Zarr, "
        "or a folder of TIFFs). Export it as OME-TIFF, for instance with Fiji."
    )
