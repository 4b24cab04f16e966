"""A cloud of cells as seen from one direction, indexed for millions of quick questions."""

import numpy as np

from ...model import Array
from .clouds import Cloud
from .volume import axes_across

#: Nearest cells are looked up in voxels of this share of the spacing, and up to so many away.
_VOXEL, _REACH = 0.3, 3
_MAX_VOXELS, _MAX_VOXELS_PER_CELL = 2**26, 1000


class Lookup:
    """The cloud along a unit `normal`, where a miss in depth counts `depth_weight` as much."""

    def __init__(self, cloud: Cloud, normal: Array, depth_weight: float) -> None:
        self.cloud, self.frame = cloud, np.column_stack([normal, axes_across(normal)])
        points = (cloud.points - cloud.points.mean(axis=0)) @ self.frame
        #: (m + 1,) each cell's depth, its place across as a complex number, and the log density
        #: of strangers there. The last row stands for no cell.
        self.depth = np.r_[points[:, 0], 0].astype(np.float32)
        self.across = np.r_[points[:, 1:] @ (1, 1j), 1e6].astype(np.complex64)
        density = cloud.crowding * (cloud.thickness_um if cloud.flat else 1)
        self.log_density = np.log(np.r_[density, 1]).astype(np.float32)
        self._steps: dict[int, tuple[Array, Array, Array]] = {}

        solid = not cloud.flat
        self._per_um = np.array([depth_weight, 1, 1]) / cloud.spacing_um / _VOXEL
        shape = (np.ptp(points, axis=0) * self._per_um + 4 * _REACH).astype(int)
        self._corner = points.min(axis=0) * self._per_um - 2 * _REACH
        self._strides = np.array([shape[1] * shape[2] * solid, shape[2], 1])
        # The voxels wrap around, so that no position needs a check of its bounds.
        wanted = shape[1 - solid :].prod(dtype=float)
        voxels = min(wanted, _MAX_VOXELS_PER_CELL * len(cloud), _MAX_VOXELS)
        self._nearest = np.full(2 ** int(np.ceil(np.log2(voxels))), len(cloud), np.int32)
        steps = np.indices((2 * _REACH + 1,) * 3).reshape(3, -1).T - _REACH
        squared = (steps**2).sum(axis=1)
        steps = steps[np.argsort(-squared, kind="stable")][-np.sum(squared <= _REACH**2 + 1) :]
        own, rows = self._voxels(self.across[:-1], self.depth[:-1]), np.arange(len(cloud))
        for step in steps[solid | (steps[:, 0] == 0)] @ self._strides:
            self._nearest[(own + step) & (len(self._nearest) - 1)] = rows

    def nearest(self, across: Array, depth: Array | None = None) -> Array:
        """The rows of the cells nearest to (h,) places, or the last row where none is near."""
        return self._nearest.take(self._voxels(across, depth) & (len(self._nearest) - 1))

    def steps(self, count: int) -> tuple[Array, Array, Array]:
        """(m, count) each: every cell's neighbours, and how far they lie across and in depth."""
        if count not in self._steps:
            rows = self.cloud.all_neighbours(count)
            length = np.abs(self.across[rows] - self.across[:-1, None]) + np.float32(1e-3)
            self._steps[count] = rows, length, self.depth[rows] - self.depth[:-1, None]
        return self._steps[count]

    def _voxels(self, across: Array, depth: Array | None) -> Array:
        axes = zip((depth, across.real, across.imag), self._per_um, self._corner, strict=True)
        return np.asarray(
            sum(
                (at * float(per_um) - float(low)).astype(np.intp) * stride
                for (at, per_um, low), stride in zip(axes, self._strides, strict=True)
                if at is not None
            )
        )
