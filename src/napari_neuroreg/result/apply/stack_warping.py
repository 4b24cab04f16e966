"""Warping one volume onto the pixels of another, in chunks of bounded size."""

import itertools
from typing import Any

import numpy as np

from ...geometry.transforms import Resampler, Transform
from ...geometry.transforms.resampling import VOLUME_NODES, as_type, footprint
from ...io.arrays.lazy import Box, LazyArray, box_shape, indices
from ...io.limits import MAX_PLANE_PIXELS, check_limit
from ...model import Array, Grid, Progress

#: A source up to this size is read once. A larger one is read around each tile.
_HELD_BYTES = 2**30
#: Output voxels that are kept between reads, and the (z, y, x) tile that is computed at once.
_LAYER_VOXELS = 2**26
_TILE = (32, 192, 192)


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
