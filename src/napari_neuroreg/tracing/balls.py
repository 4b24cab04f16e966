"""Drawing balls into a volume."""

from collections.abc import Sequence

import numpy as np

from ..model import Array

_STAMPED_VOXELS = 2_000_000


def draw_balls(shape: Sequence[int], centres: Array, radii: Array, values: Array) -> Array:
    """The brightest of the ellipsoids at each voxel; their edge is half as bright.

    `centres` and `radii` are (n, 3), in voxels.
    """
    volume = np.zeros(shape, np.float32)
    seen = np.all((centres + radii > -1) & (centres - radii < shape), axis=1)
    reaches = np.ceil(radii + 0.5).astype(int)
    for reach in np.unique(reaches[seen], axis=0):
        offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        alike = np.flatnonzero(seen & (reaches == reach).all(1))
        for rows in np.array_split(alike, -(-len(alike) * len(offsets) // _STAMPED_VOXELS)):
            voxels = np.rint(centres[rows]).astype(int)[:, None] + offsets
            scaled = (voxels - centres[rows, None]) / radii[rows, None]
            inward = 1 - np.sqrt(np.einsum("nmi,nmi->nm", scaled, scaled))
            cover = np.minimum(0.5 + inward * radii[rows].min(1, keepdims=True), 1)
            drawn = (cover > 0) & np.all((voxels >= 0) & (voxels < shape), axis=-1)
            light = (cover * values[rows, None])[drawn].astype(np.float32)
            np.maximum.at(volume.ravel(), np.ravel_multi_index(voxels[drawn].T, shape), light)
    return volume
