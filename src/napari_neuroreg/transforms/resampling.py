"""Pulling an image through a transform."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline
from scipy.ndimage import map_coordinates

from ..model import Array, Grid, Image, Progress

#: The transform is evaluated on nodes this far apart, and interpolated by cubics between them.
#: Tissue bends over 100 µm and more, so this is good to a few hundredths of a micrometre.
_NODE_UM = 10.0
_MAX_NODES = 129
#: Output pixels per pass, and voxels of a volume in memory at once.
_CHUNK_PIXELS = 2**22
_CHUNK_VOXELS = 2**25


class Resampler:
    """Pulls any number of images on the `source` grid through one transform, onto `grid`.

    The cost of the transform does not grow with the number of pixels or images.
    """

    def __init__(self, source: Grid, transform: Callable[[Array], Array], grid: Grid) -> None:
        self._shape = grid.shape
        self._axes = [_node_weights(*axis) for axis in zip(grid.shape, grid.spacing, strict=True)]
        nodes = np.stack(np.meshgrid(*(at for at, _ in self._axes), indexing="ij"), axis=-1)
        self._coarse = np.moveaxis(source.to_pixels(transform(grid.to_um(nodes))), -1, 0)

    def __call__(
        self, data: Any, order: int = 1, fill: float = np.nan, progress: Progress | None = None
    ) -> Array:
        # Strips run along y, so that a stack of planes shares each read of a lazy volume.
        rows = max(1, _CHUNK_PIXELS * self._shape[-2] // int(np.prod(self._shape)))
        strips = []
        for start in range(0, self._shape[-2], rows):
            pixels = self._coarse
            for axis, (_, weights) in enumerate(self._axes):
                part = weights[start : start + rows] if axis == len(self._shape) - 2 else weights
                pixels = np.tensordot(pixels, part, axes=(1, 1))
            strips.append(_sample_pixels(data, pixels, order, fill, progress))
        return np.concatenate(strips, axis=-2)


def resample(
    image: Image,
    transform: Callable[[Array], Array],
    grid: Grid,
    order: int = 1,
    fill: float = np.nan,
    progress: Progress | None = None,
) -> Array:
    """The values of `image` at `transform(p)`, for every pixel `p` of `grid`; see `sample`."""
    return Resampler(image.grid, transform, grid)(image.data, order, fill, progress)


def sample(image: Image, points: ArrayLike, order: int = 1, fill: float = np.nan) -> Array:
    """The values of `image` at (..., ndim) µm points, and `fill` outside it.

    Order 0 takes the nearest pixel and keeps the data type, as labels need, so it wants a `fill`
    of that type. Order 1 interpolates linearly and gives float32. A lazy volume is read only
    where the points are.
    """
    pixels = np.moveaxis(image.grid.to_pixels(points), -1, 0)
    return _sample_pixels(image.data, pixels, order, fill, None)


def _node_weights(size: int, spacing_um: float) -> tuple[Array, Array]:
    """The pixel positions of one axis's nodes, and the (size, nodes) weights that interpolate."""
    count = min(size, _MAX_NODES, max(4, int(size * spacing_um / _NODE_UM) + 2))
    nodes = np.linspace(0, size - 1, count)
    if count == size:
        return nodes, np.eye(size)
    return nodes, make_interp_spline(nodes, np.eye(count), k=3)(np.arange(size))


def _sample_pixels(
    data: Any, pixels: Array, order: int, fill: float, progress: Progress | None
) -> Array:
    shape = np.array(data.shape)
    flat = pixels.reshape(len(shape), -1)
    values = np.full(flat.shape[1], fill, data.dtype if order == 0 else np.float32)
    inside = np.flatnonzero(np.all((flat >= -0.5) & (flat <= shape[:, None] - 0.5), axis=0))
    if len(inside):
        for rows in _by_slab(flat, inside):
            if progress is not None:
                progress.check()
            values[rows] = _interpolate(data, flat[:, rows], order)
    return values.reshape(pixels.shape[1:])


def _by_slab(pixels: Array, rows: Array) -> list[Array]:
    """Split points in a volume by z, so that the box around each part is of bounded size."""
    if len(pixels) < 3:
        return [rows]
    area = np.prod([np.ptp(axis[rows]) + 2 for axis in pixels[1:]])
    slab = (pixels[0, rows] + 1) // max(1, _CHUNK_VOXELS // area)
    parts = (rows[slab == index] for index in range(int(slab.min()), int(slab.max()) + 1))
    return [part for part in parts if len(part)]


def _interpolate(data: Any, pixels: Array, order: int) -> Array:
    low = np.maximum(np.floor(pixels.min(axis=1)).astype(int), 0)
    high = np.minimum(np.floor(pixels.max(axis=1)).astype(int) + 2, data.shape)
    box = np.asarray(data[tuple(map(slice, low.tolist(), high.tolist()))])
    local = pixels - low[:, None]
    if order == 0:
        nearest = np.clip(np.rint(local).astype(int), 0, (high - low - 1)[:, None])
        return np.asarray(box[tuple(nearest)])
    if box.dtype == np.float16:
        box = box.astype(np.float32)
    return np.asarray(map_coordinates(box, local, np.float32, order=order, mode="nearest"))
