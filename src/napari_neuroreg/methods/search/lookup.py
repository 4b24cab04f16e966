"""A cloud of cells as seen from one direction, indexed for millions of quick questions."""

from typing import NamedTuple

import numpy as np

from ...model import Array
from .clouds import Cloud
from .volume import axes_across

#: Nearest cells are looked up in voxels of this share of the spacing, and up to so many away.
_VOXEL, _REACH = 0.3, 3
#: Density is averaged over neighbouring voxels of so many spacings.
_DENSITY_VOXEL = 2.0
#: The levels of density, as multiples of the usual one.
LEVELS = np.arange(256) / 32
#: So many voxels stay empty around the cloud.
_MARGIN = 6
#: An index takes about a kilobyte for a cell, so a cloud keeps only the latest, of so many cells.
_KEPT_CELLS = 200_000
_MAX_VOXELS, _MAX_VOXELS_PER_CELL = 2**26, 1000


class Voxels(NamedTuple):
    """Two grids over the cloud. They wrap around, so that no place needs a check of its bounds."""

    #: (m + 1,) each cell's place across as a complex number, its depth, and the log density of
    #: strangers there. The last row stands for no cell.
    across: Array
    depth: Array
    log_density: Array
    #: (2, 3) for each grid, the voxels in a µm and their steps in its array, along depth, y and x.
    per_um: Array
    strides: Array
    #: The row of the nearest cell in each voxel of the first grid.
    nearest: Array
    #: The density in each voxel of the second, as a row of `LEVELS`.
    levels: Array
    #: Whether the cells have depths.
    solid: bool


class Lookup:
    """The cloud along a unit `normal`, where a miss in depth counts `depth_weight` as much."""

    def __init__(self, cloud: Cloud, normal: Array, depth_weight: float) -> None:
        self.cloud, self.frame = cloud, np.column_stack([normal, axes_across(normal)])
        self._steps: dict[int, tuple[Array, Array, Array]] = {}
        per_um = np.array([[depth_weight, 1, 1], [1, 1, 1]]) / cloud.spacing_um
        per_um /= np.c_[[_VOXEL, _DENSITY_VOXEL]]
        points = cloud.points @ self.frame
        points += _MARGIN / per_um.min(axis=0) - points.min(axis=0)
        (fine, own, size), (coarse, owners, count) = (
            _grid(points * scale, cloud.flat) for scale in per_um
        )

        nearest = np.full(size, len(cloud), np.int32)
        steps = np.indices((2 * _REACH + 1,) * 3).reshape(3, -1).T - _REACH
        squared = (steps**2).sum(axis=1)
        steps = steps[np.argsort(-squared, kind="stable")][-np.sum(squared <= _REACH**2 + 1) :]
        for step in steps[(steps[:, 0] == 0) | (not cloud.flat)] @ fine:
            nearest[(own + step) % size] = np.arange(len(cloud))

        cells = np.bincount(owners, minlength=count) * 1.0
        for step in coarse[int(cloud.flat) :]:
            cells = (np.roll(cells, step) + 2 * cells + np.roll(cells, -step)) / 4
        levels = np.rint(cells / np.median(cells[owners]) / LEVELS[1]).clip(0, len(LEVELS) - 1)
        density = cloud.crowding * (cloud.thickness_um if cloud.flat else 1)
        self.voxels = Voxels(
            np.r_[points[:, 1:] @ (1, 1j), -1e6].astype(np.complex64),
            np.r_[points[:, 0], 0].astype(np.float32),
            np.log(np.r_[density, 1]).astype(np.float32),
            per_um.astype(np.float32),
            np.array([fine % size, coarse % count], np.int32),
            nearest,
            levels.astype(np.uint8),
            not cloud.flat,
        )

    @classmethod
    def of(cls, cloud: Cloud, normal: Array, depth_weight: float) -> "Lookup":
        """One that the cloud has kept, or else a new one."""
        key, kept = (*normal, depth_weight), cloud.lookups
        kept[key] = lookup = kept.pop(key, None) or cls(cloud, normal, depth_weight)
        for old in list(kept)[: -max(_KEPT_CELLS // len(cloud), 1)]:
            kept.pop(old, None)
        return lookup

    def steps(self, count: int) -> tuple[Array, Array, Array]:
        """(m, count) each: every cell's neighbours, and how far they lie across and in depth."""
        if count not in self._steps:
            rows = self.cloud.all_neighbours(count)
            places = self.voxels.across, self.voxels.depth
            across, depth = (axis[rows] - axis[:-1, None] for axis in places)
            self._steps[count] = rows, np.abs(across) + np.float32(1e-3), depth
        return self._steps[count]


def _grid(points: Array, flat: bool) -> tuple[Array, Array, int]:
    """The (3,) strides of a grid over (m, 3) points in voxels, their (m,) voxels, and its size."""
    shape = (np.ptp(points, axis=0) + 2 * _MARGIN).astype(int)
    strides = np.array([shape[1] * shape[2] * (not flat), shape[2], 1])
    wanted = min(shape[int(flat) :].prod(dtype=float), _MAX_VOXELS_PER_CELL * len(points))
    size = min(2 ** int(np.ceil(np.log2(wanted))), _MAX_VOXELS)
    return strides, points.astype(int) @ strides % size, size
