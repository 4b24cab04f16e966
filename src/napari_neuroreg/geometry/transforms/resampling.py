"""Pulling an image through a transform."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...model import Array, Grid, Image, Progress
from ...model.cores import spread
from ..interpolation import interpolated
from ..offload import has_gpu, pieces
from .base import Transform

#: The transform is evaluated on nodes this far apart, and interpolated by cubics between them.
#: Tissue bends over 100 µm and more, so this is good to a few hundredths of a micrometre.
_NODE_UM = 10.0
_MAX_NODES = 129
#: The most along each axis of a whole volume, where their number goes with the cube.
VOLUME_NODES = 40
#: Points along each edge of a plane and of a volume, to find the part of the other that it covers.
_RIM_POINTS = {2: 33, 3: 13}
#: A point that returns farther than this from where it began lies in the gap of a tear.
_GAP_UM = 1.0
#: Output pixels per pass, and voxels of a volume in memory at once.
_CHUNK_PIXELS = 2**22
_CHUNK_VOXELS = 2**25
#: The pixels per pass that fit the processor's cache, for an image in memory.
_CACHED_PIXELS = 2**18


class Resampler:
    """Pulls any number of images on the `source` grid through one transform, onto `grid`.

    The cost of the transform does not grow with the number of pixels or images.
    """

    def __init__(
        self,
        source: Grid,
        transform: Callable[[Array], Array],
        grid: Grid,
        max_nodes: int = _MAX_NODES,
    ) -> None:
        self._source, self._shape = source, grid.shape
        self._torn = transform if isinstance(transform, Transform) and transform.torn else None
        self._axes = [
            _node_weights(*axis, max_nodes) for axis in zip(grid.shape, grid.spacing, strict=True)
        ]
        nodes = np.stack(np.meshgrid(*(at for at, _ in self._axes), indexing="ij"), axis=-1)
        self._nodes = grid.to_um(nodes)
        self._coarse = np.moveaxis(source.to_pixels(transform(self._nodes)), -1, 0)

    def __call__(
        self, data: Any, order: int = 1, fill: float = np.nan, progress: Progress | None = None
    ) -> Array:
        # Strips run along y, so that a stack of planes shares each read of a lazy volume.
        cached = type(data) is np.ndarray and self._torn is None and not has_gpu()
        pixels = _CACHED_PIXELS if cached else _CHUNK_PIXELS
        rows = pieces(np, self._shape[-2], pixels * self._shape[-2] // int(np.prod(self._shape)))
        boxes = [(slice(None), span, slice(None))[-len(self._shape) :] for span in rows]
        # A file is read by one thread only.
        most = None if cached else 1
        strips = spread(lambda box: self.part(data, box, order, fill, progress), boxes, most=most)
        return np.concatenate(strips, axis=-2)

    def part(
        self,
        data: Any,
        box: tuple[slice, ...],
        order: int,
        fill: float,
        progress: Progress | None = None,
    ) -> Array:
        """One box of the result."""
        pixels = self.pixels(box)
        if self._torn is not None:
            pixels[:, self._in_gap[np.ix_(*self._nearest(box)[0])]] = np.nan
        return _sample_pixels(data, pixels, order, fill, progress)

    def pixels(self, box: tuple[slice, ...]) -> Array:
        """(ndim, *box): where each pixel in a box of the grid lies, in pixels of the source."""
        pixels = self._coarse
        if self._torn is None:
            for span, (_, weights) in zip(box, self._axes, strict=True):
                pixels = np.tensordot(pixels, weights[span], axes=(1, 1))
            return np.asarray(pixels)
        # Cubics would ring on both sides of a jump, so each pixel follows its nearest node alone.
        nodes, offsets = self._nearest(box)
        at: tuple[Any, ...] = slice(None), *np.ix_(*nodes)
        pixels = pixels[at]
        for slope, offset in zip(self._slopes, np.ix_(*offsets), strict=True):
            pixels += slope[at] * offset
        return np.asarray(pixels)

    def _nearest(self, box: tuple[slice, ...]) -> tuple[list[Array], list[Array]]:
        """Along each axis of a box: each pixel's nearest node, and its offset from that."""
        nodes, offsets = [], []
        for size, span, (at, _) in zip(self._shape, box, self._axes, strict=True):
            pixels = np.arange(size)[span]
            nodes.append(np.abs(pixels[:, None] - at).argmin(axis=1))
            offsets.append(pixels - at[nodes[-1]])
        return nodes, offsets

    @cached_property
    def _slopes(self) -> list[Array]:
        """For each axis, the step in source pixels for one pixel along it, at each node."""
        slopes = []
        for axis, (at, _) in enumerate(self._axes, 1):
            steps = np.moveaxis(np.diff(self._coarse, axis=axis), axis, -1) / np.diff(at)
            if not steps.size:
                slopes.append(np.zeros_like(self._coarse))
                continue
            usual = np.median(steps, axis=tuple(range(1, steps.ndim)), keepdims=True)
            jumps = np.linalg.norm(steps - usual, axis=0) > np.linalg.norm(usual) / 2
            steps = np.pad(
                np.where(jumps, usual, steps), [(0, 0)] * len(self._shape) + [(1, 1)], "edge"
            )
            slopes.append(np.moveaxis((steps[..., 1:] + steps[..., :-1]) / 2, -1, axis))
        return slopes

    @cached_property
    def _in_gap(self) -> Array:
        """Mask of the nodes where no tissue comes to lie, so that the way back ends elsewhere."""
        assert self._torn is not None
        if self._torn.dims[0] != self._torn.dims[1]:
            return np.zeros(self._nodes.shape[:-1], bool)
        back = self._torn.inverse(self._source.to_um(np.moveaxis(self._coarse, 0, -1)))
        return np.asarray(np.linalg.norm(back - self._nodes, axis=-1) > _GAP_UM)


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


def regridded(image: Image, grid: Grid) -> Array:
    """An image in memory on another grid within it, with the same axes; faster than `resample`."""
    data = np.ascontiguousarray(image.data, np.float32)
    places = [
        ((origin - start + spacing * np.arange(count)) / step).clip(0, size - 1)
        for origin, spacing, count, start, step, size in zip(
            grid.origin, grid.spacing, grid.shape, image.origin, image.spacing, data.shape,
            strict=True,
        )
    ]  # fmt: skip
    result = np.empty(grid.shape, np.float32)

    def fill(rows: slice) -> None:
        part = data
        for axis, at in enumerate([places[0][rows], *places[1:]]):
            share = (at % 1).astype(np.float32).reshape(-1, *(1,) * (data.ndim - axis - 1))
            before, part = (part.take(end(at).astype(int), axis) for end in (np.floor, np.ceil))
            part -= before
            part *= share
            part += before
        result[rows] = part

    spread(fill, pieces(np, len(result), _CACHED_PIXELS // data[0].size))
    return result


def footprint(
    transform: Callable[[Array], Array], field: Grid, grid: Grid
) -> tuple[tuple[slice, ...], Grid]:
    """The box of `grid` that holds the warped `field`, as slices and as a grid."""
    axes = np.linspace(-1, field.shape, _RIM_POINTS[field.ndim]).T
    points = field.to_um(np.stack(np.meshgrid(*axes), -1)).reshape(-1, field.ndim)
    pixels, last = grid.to_pixels(transform(points)), np.subtract(grid.shape, 1)
    low = np.clip(np.floor(pixels.min(axis=0)) - 2, 0, last).astype(int)
    high = np.clip(np.ceil(pixels.max(axis=0)) + 2, 0, last).astype(int) + 1
    part = Grid(tuple((high - low).tolist()), grid.spacing, tuple(grid.to_um(low).tolist()))
    return tuple(map(slice, low, high)), part


def as_type(values: Array, dtype: np.dtype) -> Array:
    """Interpolated values made fit to store as `dtype`, with 0 for NaN."""
    values = np.nan_to_num(values)
    if dtype.kind in "bf":
        return values >= 0.5 if dtype.kind == "b" else values
    return np.asarray(np.rint(values.astype(float)).clip(np.iinfo(dtype).min, np.iinfo(dtype).max))


@lru_cache(64)
def _node_weights(size: int, spacing_um: float, max_nodes: int) -> tuple[Array, Array]:
    """The pixel positions of one axis's nodes, and the (size, nodes) weights that interpolate."""
    count = min(size, max_nodes, max(4, int(size * spacing_um / _NODE_UM) + 2))
    nodes = np.linspace(0, size - 1, count)
    if count == size:
        return nodes, np.eye(size)
    return nodes, scipy.interpolate.make_interp_spline(nodes, np.eye(count), k=3)(np.arange(size))


def _sample_pixels(
    data: Any, pixels: Array, order: int, fill: float, progress: Progress | None
) -> Array:
    shape = np.array(data.shape)
    flat = pixels.reshape(len(shape), -1)
    if order and type(data) is np.ndarray and data.flags.c_contiguous:
        if progress is not None:
            progress.check()
        return interpolated(data, flat, fill).reshape(pixels.shape[1:])
    values = np.full(flat.shape[1], fill, data.dtype if order == 0 else np.float32)
    inside = np.flatnonzero(np.all((flat >= -0.5) & (flat <= shape[:, None] - 0.5), axis=0))
    if len(inside):
        for rows in _by_slab(flat, inside):
            if progress is not None:
                progress.check()
            values[rows] = _interpolate(data, flat.take(rows, axis=1), order)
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
    return interpolated(box, local, np.nan)
