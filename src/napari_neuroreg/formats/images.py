"""The way in for all pixel data: a file, a folder or an array becomes a `Recording`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..model import InputError, Recording
from .axes import UNCALIBRATED, Sizes, arrange, guess_axes
from .failures import reading, require_file
from .lazy import LazyArray

#: Smaller files are read at once, so that damage shows now and they can then be moved.
_EAGER_BYTES = 2**24
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_recording(path: str | Path) -> Recording:
    """Open an image, movie or volume, by its content. No file stays open.

    Large data is read only when a slice of it is given to `np.asarray`. Both calls raise
    `InputError` for a file that is missing, damaged or no image.
    """
    path = Path(path)
    with reading(path):
        recording = _read_file(path)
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


def _read_file(path: Path) -> Recording:
    # Each reader is imported only when it is needed, as some of their libraries load slowly.
    require_file(path)
    with path.open("rb") as handle:
        start = handle.read(32)
    if start.startswith(_TIFF_MARKS):
        from .tiff import read_tiff

        return read_tiff(path)
    if start.startswith((b"\x89PNG", b"\xff\xd8\xff")):
        from .pictures import read_jpeg, read_png

        return read_png(path) if start.startswith(b"\x89PNG") else read_jpeg(path)
    raise InputError(
        f"{path} is not an image of a known kind (TIFF, PNG, JPEG, v3draw, Imaris, OME-Zarr, "
        "or a folder of TIFFs). Export it as OME-TIFF, for instance with Fiji."
    )
