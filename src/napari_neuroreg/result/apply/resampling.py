"""Resampling planes and volumes onto the pixels of another image, in pieces of bounded size."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ...geometry.slab import mean_of_finite
from ...geometry.transforms import Resampler, Transform
from ...geometry.transforms.resampling import VOLUME_NODES, as_type, footprint
from ...io.arrays.lazy import Box, LazyArray, box_shape, indices
from ...io.limits import MAX_PLANE_PIXELS, check_limit
from ...model import Array, Grid, Progress, Recording

#: A source up to this size is read once. A larger one is read around each tile.
_HELD_BYTES = 2**30
#: Output voxels that are kept between reads, and the (z, y, x) tile that is computed at once.
_LAYER_VOXELS = 2**26
_TILE = (32, 192, 192)


class Warp(Protocol):
    """Takes a plane or a volume onto `grid`, which starts `offset` pixels into the whole image."""

    grid: Grid
    offset: tuple[int, ...]

    def __call__(self, data: Any, progress: Progress) -> Any: ...


class PlaneWarp:
    """Takes planes or volumes on the `source` grid onto `grid`; `pull` leads from there to them.

    `part` is where values are computed, if not on `grid`: the `box` of it that the source covers,
    or layers around it that are averaged.
    """

    def __init__(
        self,
        source: Grid,
        pull: Callable[[Array], Array],
        grid: Grid,
        labels: bool,
        part: Grid | None = None,
        box: Box = (),
    ) -> None:
        hint = "Add --crop, or register a --region of the fixed image."
        check_limit("The warped image", int(np.prod(grid.shape)), MAX_PLANE_PIXELS, "pixels", hint)
        self.grid, self.offset = grid, (0,) * grid.ndim
        self._labels, self._box = labels, box
        self._averaged = part is not None and part.ndim > grid.ndim
        self._resample = Resampler(source, pull, part or grid)

    @classmethod
    def forward(
        cls, transform: Transform, source: Grid, grid: Grid, labels: bool, crop: bool
    ) -> "PlaneWarp":
        """Between two planes, where `transform` leads from the source. `crop` keeps its box."""
        box, part = footprint(transform, source, grid)
        if not crop:
            return cls(source, transform.inverse, grid, labels, part, box)
        warp = cls(source, transform.inverse, part, labels)
        warp.offset = tuple(int(span.start) for span in box)
        return warp

    def __call__(self, data: Any, progress: Progress) -> Array:
        if self._labels:
            values = self._resample(data, 0, 0, progress)
            values = values[0] if self._averaged else values
        else:
            values = self._resample(data, 1, np.nan, progress)
            values = as_type(mean_of_finite(values) if self._averaged else values, data.dtype)
        result = np.zeros(self.grid.shape, data.dtype)
        result[self._box] = values
        return result


def warped_recording(recording: Recording, ndim: int, warp: Warp, progress: Progress) -> Recording:
    """Each plane or volume (as `ndim` says) warped. One is computed at a time, when it is read."""
    data = LazyArray.over(recording.data)
    last: dict[tuple[int, ...], Any] = {}
    by_plane = ndim == warp.grid.ndim == 2

    def plane(t: int, c: int, z: int) -> Array:
        if by_plane:
            return np.asarray(warp(np.asarray(data[t, c, z]), progress))
        if (t, c) not in last:
            last.clear()
            last[t, c] = warp(data[t, c], progress)[(None,) * (3 - warp.grid.ndim)]
        return np.asarray(last[t, c][z])

    def read(box: Box) -> Array:
        times, channels, depths = map(indices, box[:3])
        return np.array(
            [[[plane(t, c, z)[box[3:]] for z in depths] for c in channels] for t in times]
        )

    depth = data.shape[2] if by_plane else (1, *warp.grid.shape)[-3]
    warped = LazyArray(read, (*data.shape[:2], depth, *warp.grid.shape[-2:]), data.dtype)
    z, y, x = (recording.spacing[0] if by_plane else None, *warp.grid.spacing)[-3:]
    return replace(recording, data=warped, spacing=(z, y, x), pyramid=())


class StackWarp:
    """Takes volumes on the `source` grid onto `grid`, where `transform` leads from the one.

    With `crop`, only the box of `grid` that they cover is kept.
    """

    def __init__(
        self, transform: Transform, source: Grid, grid: Grid, labels: bool, crop: bool = False
    ) -> None:
        self.grid, self.offset, self._labels = grid, (0,) * grid.ndim, labels
        self._box, part = footprint(transform, source, grid)
        if crop:
            self.grid, self.offset = part, tuple(int(span.start) for span in self._box)
            self._box = tuple(slice(0, length) for length in part.shape)
        pixels, hint = int(np.prod(self.grid.shape[1:])), "Add --crop, or warp the other way."
        check_limit("A warped section", pixels, MAX_PLANE_PIXELS, "pixels", hint)
        self._resample = Resampler(source, transform.inverse, part, VOLUME_NODES)

    def __call__(self, data: Any, progress: Progress) -> LazyArray:
        """The warped volume, of the same type. Sections are computed as they are read."""
        depth = int(np.clip(_LAYER_VOXELS // np.prod(self.grid.shape[1:]), 1, _TILE[0]))
        source, last = [data], dict[int, Array]()

        def section(z: int) -> Array:
            if z // depth not in last:
                if np.prod(data.shape, dtype=float) * data.dtype.itemsize <= _HELD_BYTES:
                    source[0] = np.asarray(source[0])
                last.clear()
                last[z // depth] = self._layer(source[0], z - z % depth, depth, progress)
            return np.asarray(last[z // depth][z % depth])

        def read(box: Box) -> Array:
            result = np.empty(box_shape(box), data.dtype)
            for plane, z in zip(result, indices(box[0]), strict=True):
                plane[...] = section(z)[box[1:]]
            return result

        return LazyArray(read, self.grid.shape, data.dtype)

    def _layer(self, data: Any, first: int, depth: int, progress: Progress) -> Array:
        layer = np.zeros((depth, *self.grid.shape[1:]), data.dtype)
        corner, end = np.array([(span.start, span.stop) for span in self._box]).T
        top, bottom = max(first, corner[0]), min(first + depth, end[0])
        if top >= bottom:
            return layer
        starts = (range(corner[axis], end[axis], _TILE[axis]) for axis in (1, 2))
        for start in itertools.product(*starts):
            progress.check()
            low = np.array([top, *start])
            high = np.minimum(low + _TILE, (bottom, *end[1:]))
            tile = tuple(map(slice, low - corner, high - corner))
            values = self._resample.part(data, tile, 0 if self._labels else 1, fill=0)
            place = tuple(map(slice, low - (first, 0, 0), high - (first, 0, 0)))
            layer[place] = values if self._labels else as_type(values, data.dtype)
        return layer
