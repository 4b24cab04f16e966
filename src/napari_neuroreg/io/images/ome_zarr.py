"""OME-Zarr up to 0.5, and bare Zarr arrays, in a local folder."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ...model import Array, InputError, Recording
from ..base.chunks import check_chunks
from ..base.failures import reading
from ..base.lazy import Box, LazyArray
from ..base.units import to_um
from .axes import UNCALIBRATED, arrange, guess_axes

_AXIS_TYPES = {"time": "T", "channel": "C"}


def read_zarr(path: Path) -> Recording:
    """The first multiscale image of a store, with its pyramid. Only metadata is read."""
    node = zarr.open(zarr.storage.LocalStore(path.absolute(), read_only=True), mode="r")
    if isinstance(node, zarr.Array):
        return arrange([_lazy(node, path)], guess_axes(node.shape), UNCALIBRATED, path)
    notes = []
    # bioformats2raw puts each image of a file in a numbered group.
    if _multiscale(node) is None and isinstance(first := node.get("0"), zarr.Group):
        if "1" in node:
            notes.append(f"{path.name} holds several images; the first is used.")
        node = first
    multiscale = _multiscale(node)
    if multiscale is None:
        raise InputError(
            f"{path} is a Zarr group with no OME image in it. Give the folder of the image or "
            "array itself."
        )
    levels = []
    for dataset in multiscale["datasets"]:
        if dataset["path"] not in node:
            raise InputError(f"{path} lacks its level {dataset['path']!r}. Copy all of it again.")
        levels.append(_lazy(node[dataset["path"]], path))
    # Versions before 0.4 give only names, or nothing.
    axes = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    letters = _letters(axes)
    scale = _scale(multiscale["datasets"][0], len(axes)) * _scale(multiscale, len(axes))
    stated = {
        a: (size, axis.get("unit")) for a, size, axis in zip(letters, scale, axes, strict=True)
    }
    sizes = [stated.get(letter, (1.0, None)) for letter in "ZYX"]
    if not any(unit for _, unit in sizes) and any(size != 1 for size, _ in sizes):
        notes.append(f"{path.name} gives its pixel size with no unit; it was taken as µm.")
        sizes = [(size, "um") for size, _ in sizes]
    z, y, x = (to_um(size, unit) for size, unit in sizes)
    return arrange(levels, letters, (z, y, x), path, notes)


def _multiscale(group: Any) -> Any:
    found = group.attrs.get("ome", group.attrs).get("multiscales")
    return found[0] if found else None


def _letters(axes: list[dict[str, Any]]) -> str:
    """Axes may have any name; spatial ones that are not called z, y and x are in that order."""
    names = [_AXIS_TYPES.get(axis.get("type", ""), axis["name"].upper()) for axis in axes]
    if not {"Y", "X"} <= set(names):
        spatial = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
        for i, letter in zip(reversed(spatial), "XYZ", strict=False):
            names[i] = letter
    return "".join(name if name in tuple("TCZYX") else "?" for name in names)


def _scale(owner: dict[str, Any], ndim: int) -> Array:
    steps = owner.get("coordinateTransformations") or []
    return np.prod([np.ones(ndim), *(step["scale"] for step in steps if "scale" in step)], axis=0)


def _lazy(array: Any, path: Path) -> LazyArray:
    # Zarr 2 allows a codec that unpickles each chunk, which would run code from the file.
    if any("pickle" in repr(codec).lower() for codec in (*array.filters, *array.compressors)):
        raise InputError(f"{path} is stored as pickles, which can run code. Export it as OME-Zarr.")
    return LazyArray(partial(_read_box, array, path), array.shape, array.dtype)


def _read_box(array: Any, path: Path, box: Box) -> Array:
    with reading(path):
        check_chunks(path, array.chunks, array.dtype.itemsize, box)
        return np.asarray(array[box])
