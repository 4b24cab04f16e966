"""A volume as it is compared: on an upright grid of cubes, scaled, and told from its background."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..geometry.transforms import Affine
from ..model import Array, Grid, InputError
from .brain import Space, Volume

#: Every axis of a working grid has a multiple of this many steps, so coarser grids share its nodes.
STRIDE = 8
#: About so many voxels are compared at most. A human brain has them at 1.7 mm.
MAX_VOXELS = 2**20
#: Tissue is what is brighter than this share of the bright parts, with all that this encloses.
_TISSUE_LEVEL = 0.2
#: Around the tissue a working grid has a margin of this share of its size.
_MARGIN = 0.04
#: A volume is averaged in blocks until it has at most so many voxels.
_HELD_VOXELS = 2**24


@dataclass(frozen=True, eq=False)
class Seen:
    """A volume on a working grid: its values, where it has voxels, and where tissue."""

    values: Array
    known: Array
    mask: Array

    @cached_property
    def inner(self) -> Array:
        """The tissue without its rim."""
        return np.asarray(scipy.ndimage.binary_erosion(self.known & self.mask, iterations=2))

    @property
    def scaled(self) -> Array:
        """With about unit spread, however much air is around the tissue."""
        return np.asarray(
            self.values * (3 / self.values[self.mask].mean() if self.mask.any() else 1)
        )


@dataclass(frozen=True, eq=False)
class Tissue:
    """A volume with 0 for its background and 1 for its bright parts."""

    data: Array
    space: Space
    name: str

    @classmethod
    def of(cls, volume: Volume) -> "Tissue":
        data, space = _binned(volume)
        finite = np.isfinite(data)
        sample = data[finite][:: 1 + data.size // 2**20]
        low = np.percentile(sample, 2) if sample.size else 0.0
        above = sample[sample > sample.mean()] if sample.size else sample
        high = np.percentile(above, 90) if above.size else low
        if not high > low:
            raise InputError(f"{volume.name} is blank: all its voxels are alike. Check the file.")
        # Fat, vessels and hot voxels can be many times as bright as the brain.
        data = np.where(finite, (data - low) / (high - low), 0).clip(0, 1.5)
        return cls(data.astype(np.float32), space, volume.name)

    @cached_property
    def mask(self) -> Array:
        """The largest piece of tissue, on the voxels of `data`."""
        bright = scipy.ndimage.uniform_filter(self.data, 3) > _TISSUE_LEVEL
        pieces, count = scipy.ndimage.label(bright)
        if not count:
            raise InputError(f"{self.name} holds only scattered voxels, no brain. Check the file.")
        sizes = np.bincount(pieces.ravel())[1:]
        kept = np.concatenate([[False], sizes >= 0.1 * sizes.max()])[pieces]
        hollows, _ = scipy.ndimage.label(np.pad(~kept, 1, constant_values=True))
        return np.asarray(hollows[1:-1, 1:-1, 1:-1] != hollows[0, 0, 0])

    @cached_property
    def points(self) -> Array:
        """(n, 3): an even sample of the tissue."""
        step = max(1, round((self.mask.sum() / 2**16) ** (1 / 3)))
        return self.space.to_world(np.argwhere(self.mask[::step, ::step, ::step]) * step)

    @cached_property
    def radius_mm(self) -> float:
        """That of a ball as large as the tissue; about 75 mm for a human brain."""
        size = self.mask.sum() * abs(np.linalg.det(self.space.affine))
        return float((3 * size / (4 * np.pi)) ** (1 / 3))

    def voxel_for(self, count: int) -> float:
        """The voxel size at which the box around the tissue has `count` voxels, or its own."""
        size = np.ptp(self.points, axis=0) + self.space.voxel_mm.max()
        return float(max((size.prod() / count) ** (1 / 3), self.space.voxel_mm.min()))

    def grid(self, voxel_mm: float) -> Grid:
        """A grid in world mm around the tissue; on the volume's own voxels where they fit."""
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        size = (high - low) * (1 + 2 * _MARGIN) / voxel_mm + 2
        steps = np.maximum(np.ceil(size / STRIDE), 2).astype(int) * STRIDE
        anchor = self.space.affine[:3, 3]
        start = np.rint(((low + high) / 2 - anchor) / voxel_mm - steps / 2) * voxel_mm + anchor
        return Grid(tuple((steps + 1).tolist()), (voxel_mm,) * 3, tuple(start.tolist()))

    def on(self, grid: Grid, to_world: Affine) -> Seen:
        """The volume at `to_world(p)`, for each voxel of `grid`."""
        stretch = abs(np.linalg.det(to_world.linear)) ** (1 / 3)
        ratios = grid.spacing[0] * stretch / self.space.voxel_mm
        smooth = scipy.ndimage.gaussian_filter(self.data, 0.4 * np.sqrt((ratios**2 - 1).clip(0)))
        at = indices_on(self.space, grid, to_world)
        last = np.subtract(self.space.shape, 1)[:, None, None, None]
        known = np.asarray(((at >= -0.5) & (at <= last + 0.5)).all(axis=0))
        # Between voxels of about the same size, a linear blend would blur some and not others.
        order = 3 if ratios.min() < 1.5 else 1
        values = scipy.ndimage.map_coordinates(smooth, at, order=order, mode="nearest")
        return Seen(values, known, nearest_values(self.mask, at))


def indices_on(space: Space, grid: Grid, to_world: Affine) -> Array:
    """(3, *grid.shape): where each voxel of a working grid lies in a volume's array."""
    return np.moveaxis(space.to_indices(to_world(grid.points())), -1, 0)


def nearest_values(data: Array, at: Array) -> Array:
    """The voxels nearest to (3, ...) indices, and 0 outside."""
    return np.asarray(scipy.ndimage.map_coordinates(data, at, order=0, mode="grid-constant"))


def _binned(volume: Volume) -> tuple[Array, Space]:
    data, affine = np.asarray(volume.data), volume.space.affine
    while data.size > _HELD_VOXELS:
        axis = int(np.linalg.norm(affine[:3, :3], axis=0).argmin())
        pairs = np.moveaxis(data, axis, 0)
        halved = np.add(pairs[:-1:2], pairs[1::2], dtype=np.float32) / 2
        step = np.eye(4)
        step[axis, axis], step[axis, 3] = 2, 0.5
        data, affine = np.moveaxis(halved, 0, axis), affine @ step
    return data.astype(np.float32), Space(data.shape, affine)
