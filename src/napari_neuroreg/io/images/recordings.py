"""The way in for all pixel data: a file, a folder or an array becomes a `Recording`.

An image is recognised by its content, not by its name. Any integer or float type works, signed or
on an offset. A file that is cut off, or whose header claims more than it holds, is refused. A
recording that was stopped early keeps its whole time points, with a warning. In Python, torch
tensors work as arrays do, and an xarray's axis names are believed.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...model import InputError, Recording
from ...model.image import has_named_axes, unwrapped
from ..arrays.lazy import LazyArray
from ..failures import reading
from .axes import UNCALIBRATED, Sizes, arrange, guess_axes, named_axes
from .formats import format_of

#: Smaller files are read at once, so that damage shows now and they can then be moved.
_EAGER_BYTES = 2**24


def read_recording(path: str | Path, scene: int | None = None) -> Recording:
    """Open an image, movie or volume, by its content. No file stays open.

    `scene` picks one image of a file that holds several, from 0. Large data is read only when a
    slice of it is given to `np.asarray`. Both calls raise `InputError` for a file that is missing,
    damaged or no image.
    """
    path = Path(path)
    with reading(path):
        recording = format_of(path).read(path, scene)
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
    """Wrap a NumPy, dask, zarr, xarray or torch array, or a layer's levels, without reading it.

    `spacing` is µm per pixel: one number, (y, x) or (z, y, x). With `rgb` None, a last axis of
    3 or 4 is colour.
    """
    levels = [LazyArray.over(level) for level in _levels(unwrapped(data), name)]
    shape = levels[0].shape
    if rgb and not (len(shape) > 2 and shape[-1] in (3, 4)):
        raise InputError(f"{name} has the shape {shape}; a colour image ends in 3 or 4 values.")
    axes = named_axes(data.dims if has_named_axes(data) else ()) or guess_axes(shape, rgb)
    return arrange(levels, axes, _sizes(spacing, name), name)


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
