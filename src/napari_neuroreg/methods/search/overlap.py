"""The part of two volumes that they share, small enough to hold, match and save."""

from dataclasses import replace

import numpy as np

from ...geometry.filters import without_padding
from ...geometry.transforms import Transform
from ...model import Array, Grid, Image, Progress, Side
from .volume import binned, require_searchable

#: A matched volume has about this many voxels at most, and none finer than somata need.
_MATCHED_VOXELS, _FINEST_UM = 2**23, 2.0
_PLANE_VOXELS = 2**24
#: Kept around the overlap: half a correlation cube, and room for the warp to change.
_MARGIN_UM = 40.0
_SAMPLES = 25


def overlapping(moving: Side, fixed: Side, guess: Transform) -> tuple[Array, Array]:
    """The (2, 3) µm bounds, on each side, of what `guess` finds in both."""
    points = moving.field.lattice(_SAMPLES)
    placed = guess(points)
    margin_um = _MARGIN_UM + moving.field.size_um.max() / _SAMPLES / 2
    low, high = fixed.field.bounds
    shared = ((placed > low - _MARGIN_UM) & (placed < high + _MARGIN_UM)).all(axis=1)
    shared |= not shared.any()
    moving_box, fixed_box = (
        np.array([part.min(axis=0) - margin_um, part.max(axis=0) + margin_um])
        for part in (points[shared], placed[shared])
    )
    return moving_box, fixed_box


def with_matched_volume(side: Side, bounds: Array, progress: Progress) -> Side:
    """`side` with what its volume holds within (2, 3) µm `bounds` as its `image`.

    Several planes are kept whole, and in their own pixels unless those are very many.
    """
    if side.cells_only:
        return replace(side, image=side.volume)
    if side.part_name == "plane":
        volume = side.searched
        if np.prod(volume.grid.shape) <= _PLANE_VOXELS:
            return replace(side, image=replace(volume, data=np.asarray(volume.data)))
        return replace(side, image=reduced(volume, _PLANE_VOXELS, progress))
    return replace(side, image=reduced(side.searched.within(bounds), _MATCHED_VOXELS, progress))


def reduced(volume: Image, voxels: int, progress: Progress, coarsest_um: float = np.inf) -> Image:
    """A volume in memory, as float32 in about so many voxels, with NaN for any padding."""
    require_searchable(volume)
    small = binned(volume, min(_voxel_um(volume.grid, voxels), coarsest_um), progress)
    return replace(small, data=without_padding(small.data))


def _voxel_um(grid: Grid, voxels: int) -> float:
    """Bins hold whole pixels, so the voxel grows until they leave few enough."""
    voxel_um = _FINEST_UM
    while (grid.shape / np.rint(voxel_um / np.array(grid.spacing)).clip(1)).clip(1).prod() > voxels:
        voxel_um *= 1.05
    return voxel_um
