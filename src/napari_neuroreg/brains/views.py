"""Brains as a viewer can cut and compare them."""

from dataclasses import replace

import numpy as np
import scipy

from ..model import Array
from .brain import Mesh, Space, Volume
from .meshes import offsets_from


def in_world_order(volume: Volume) -> Volume:
    """The same voxels, with the array's axes ordered as the world's axes that they run along."""
    affine, shape = volume.space.affine, volume.space.shape
    along = np.abs(affine[:3, :3] / volume.space.voxel_mm)
    order = scipy.optimize.linear_sum_assignment(along, maximize=True)[1].tolist()
    space = replace(
        volume.space, shape=tuple(shape[i] for i in order), affine=affine[:, [*order, 3]]
    )
    data = volume.data.transpose([*order, *range(3, volume.data.ndim)])
    return replace(volume, data=data, space=space)


def straightened(volume: Volume) -> Volume:
    """On voxels whose axes are the world's. An oblique volume is resampled for that."""
    volume = in_world_order(volume)
    space, linear = volume.space, volume.space.affine[:3, :3]
    affine = np.eye(4)
    if np.allclose(linear, np.diag(np.diag(linear)), atol=1e-5 * space.voxel_mm.min()):
        affine[:3] = np.column_stack([np.diag(np.diag(linear)), space.affine[:3, 3]])
        return replace(volume, space=replace(space, affine=affine))
    affine[:3] = np.column_stack([np.diag(space.voxel_mm), space.corners.min(axis=0)])
    shape = tuple((np.ptp(space.corners, axis=0) // space.voxel_mm + 1).astype(int).tolist())
    data = scipy.ndimage.affine_transform(
        volume.data, np.linalg.inv(space.affine) @ affine, output_shape=shape, order=1
    )
    return replace(volume, data=data, space=Space(shape, affine))


def gaps_mm(mesh: Mesh, other: Mesh) -> Array:
    """(n,): how far each vertex of `mesh` lies inside or outside of the `other` surface."""
    return np.asarray(np.abs(offsets_from(other, mesh.vertices)[1]))
