"""Cells from footprints: an image of weights for each cell, as source extraction gives.

A stack of them may be `.npy`, TIFF or an array; in `.npy` and arrays, the cells may be the first or
the last axis. Ids count from 0. A cell is its footprint's main connected part above 30% of the
peak.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from ...geometry.outlines import Sections
from ...model import Array
from ...model.cells import Segmentation
from ..limits import MAX_PLANE_PIXELS, check_limit
from .shapes import named, no_cells

#: A cell reaches as far as its footprint has this share of its peak. Beyond lie its processes.
_RIM = 0.3
#: Whether a stack holds footprints is judged on this many pairs of neighbours.
_SAMPLES = 8
_BLOCK_BYTES = 2**26

#: A cell's id, its (m, 2) or (m, 3) pixels, and their (m,) weights.
Footprint = tuple[str, Array, Array]


def cells_from_footprints(
    footprints: Iterable[Footprint], name: str, notes: Sequence[str] = ()
) -> Segmentation:
    """A cell for the brightest body of each footprint. Those without a pixel are left out."""
    parts: dict[int, list[tuple[int, Array]]] = {}
    ids: list[str] = []
    empty, volume = 0, False
    for cell, pixels, weights in footprints:
        if not (weights > 0).any():
            empty += 1
            continue
        body, volume = _body(pixels, weights, name), pixels.shape[1] == 3
        for z in np.unique(body[:, 0]).tolist() if volume else [0]:
            parts.setdefault(z, []).append(
                (len(ids), body[body[:, 0] == z, 1:] if volume else body)
            )
        ids.append(cell)
    if not ids:
        raise no_cells(name)
    owners = np.array([owner for own in parts.values() for owner, _ in own])
    sections = Sections.joined(
        [
            Sections.of_pixels(
                np.concatenate([p for _, p in own]), np.array([len(p) for _, p in own]), z
            )
            for z, own in parts.items()
        ]
    )
    cells = sections.cells([ids[owner] for owner in owners], owners if volume else None)
    left_out = [f"{name} has {empty} empty footprints; they were left out."] * bool(empty)
    return named(cells, name, [*notes, *left_out])


def of_image(cell: object, image: Array) -> Footprint:
    marked = image > 0
    return str(cell), np.argwhere(marked), image[marked]


def of_columns(
    matrix: Any, shape: Sequence[int], columns: Iterable[int], first: int
) -> Iterator[Footprint]:
    """From a sparse matrix with a column for each cell, and its pixels in Fortran's order."""
    matrix = scipy.sparse.csc_array(matrix)
    matrix.check_format()
    for column in columns:
        own = slice(*matrix.indptr[column : column + 2])
        pixels = np.unravel_index(matrix.indices[own], tuple(shape), order="F")
        # A volume is stored as (y, x, z).
        yield str(column + first), np.column_stack(pixels[2:] + pixels[:2]), matrix.data[own]


def cells_from_stack(stack: Any, axis: int, name: str, first: int = 0) -> Segmentation:
    """Cells from an array with a footprint at each place along `axis`, numbered from `first`."""
    count = stack.shape[axis]
    shape = tuple(size for at, size in enumerate(stack.shape) if at != axis)
    step = max(_BLOCK_BYTES // (shape[0] * shape[1] * stack.dtype.itemsize), 1)
    images = (image for at in range(0, count, step) for image in _block(stack, axis, at, step))
    footprints = (of_image(number, image) for number, image in enumerate(images, first))
    note = f"{name} was read as a stack of {count} footprints, numbered from {first}."
    return replace(cells_from_footprints(footprints, name, [note]), shape=shape)


def footprint_axis(stack: Any, axes: Sequence[int] = (0, 2)) -> int | None:
    """The axis along which each image is one small spot, and in another place than the next."""
    if len(stack.shape) != 3 or min(stack.shape) < 3 or stack.dtype.kind not in "buif":
        return None
    for axis in axes:
        if np.prod(stack.shape, dtype=float) / stack.shape[axis] > MAX_PLANE_PIXELS:
            continue
        apart = []
        for at in np.unique(np.linspace(0, stack.shape[axis] - 2, _SAMPLES).astype(int)).tolist():
            pair = np.nan_to_num(_block(stack, axis, at, 2))
            here, there = (image > max(_RIM * image.max(), 0) for image in pair)
            if here.any() and there.any():
                apart.append(_is_spot(here) and (here & there).sum() < here.sum() / 4)
            if apart.count(False) > 2:
                break
        if len(apart) > min(stack.shape[axis] - 1, _SAMPLES) / 2 and np.mean(apart) > 0.7:
            return axis
    return None


def _block(stack: Any, axis: int, start: int, count: int) -> Array:
    box = (slice(None),) * axis + (slice(start, start + count),)
    return np.moveaxis(np.asarray(stack[box]), axis, 0)


def _is_spot(mask: Array) -> bool:
    sizes = np.bincount(scipy.ndimage.label(mask)[0].ravel())[1:]
    return bool(mask.mean() < 0.1 and sizes.max() > max(0.6 * sizes.sum(), 3))


def _body(pixels: Array, weights: Array, name: str) -> Array:
    """The connected pixels above the rim that hold the most weight."""
    bright = weights >= _RIM * np.nanmax(weights)
    pixels, weights = pixels[bright].astype(np.int64), weights[bright]
    local = pixels - pixels.min(axis=0)
    shape = local.max(axis=0) + 1
    check_limit(
        name, int(shape.prod(dtype=float)), MAX_PLANE_PIXELS, "pixels in a cell", "Check it."
    )
    mask = np.zeros(shape, bool)
    mask[*local.T] = True
    # Weights are noisy, so a body may have gaps of a pixel or two.
    parts = scipy.ndimage.label(scipy.ndimage.maximum_filter(mask, 3))[0][*local.T]
    return np.asarray(pixels[parts == np.bincount(parts, weights).argmax()])
