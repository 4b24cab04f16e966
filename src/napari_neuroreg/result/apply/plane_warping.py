"""Warping one plane after another onto the pixels of another image."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ...geometry.slab import mean_of_finite
from ...geometry.transforms import Resampler, Transform
from ...geometry.transforms.resampling import as_type, footprint
from ...io.arrays.lazy import Box, LazyArray, indices
from ...io.limits import MAX_PLANE_PIXELS, check_limit
from ...model import Array, Grid, Progress, Recording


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
