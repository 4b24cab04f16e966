"""From the voxels that the network takes for somata, to one ball for each cell."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...model import Array
from ...model.cells import USUAL_RADIUS_UM

#: A smaller swelling is a bouton.
MIN_RADIUS_UM = 3.0
#: Two balls are two cells if their centres are this share of the sum of their radii apart.
_APART = 0.7
#: The network's soma reaches at most this many radii from its centre: optics stretch it in z.
_MAX_STRETCH = 2.5


@dataclass(frozen=True, eq=False)
class Somata:
    centres: Array  #: (n, 3) µm
    radii: Array  #: (n,) µm

    def __len__(self) -> int:
        return len(self.radii)

    def including(self, centres: Array) -> "Somata":
        """Also a usual ball at each of these centres that is in no soma yet."""
        centres = centres[self.holding(centres, True) < 0]
        radii = np.full(len(centres), USUAL_RADIUS_UM)
        return Somata(np.concatenate([self.centres, centres]), np.concatenate([self.radii, radii]))

    def holding(self, points: Array, marked: Array | bool) -> Array:
        """The soma that each point is in, or -1. A `marked` point may lie beyond its ball."""
        if not len(self):
            return np.full(len(points), -1)
        distances, rows = KDTree(self.centres).query(points)
        return np.where(distances < self.radii[rows] * np.where(marked, _MAX_STRETCH, 1), rows, -1)


def find_somata(voxels: Array, step_um: Array) -> Somata:
    """The balls in (n, 3) integer `voxels` of a lattice that starts at zero."""
    pairs = KDTree(voxels).query_pairs(1, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(voxels),) * 2)
    labels = connected_components(graph, directed=False)[1]
    fewest = np.pi * MIN_RADIUS_UM**2 / step_um[1:].prod()
    balls = [
        ball
        for label in np.flatnonzero(np.bincount(labels) >= fewest)
        for ball in _balls(voxels[labels == label], step_um)
    ]
    table = np.reshape(balls, (-1, 4))
    return Somata(table[:, :3], table[:, 3])


def _balls(voxels: Array, step_um: Array) -> list[Array]:
    """Centre and radius of each cell in one lump, the deepest first."""
    corner = voxels.min(0) - 1
    lump = np.zeros(np.ptp(voxels, axis=0) + 3, bool)
    lump[*(voxels - corner).T] = True
    # The radius is taken in the plane, and the centre is where it peaks.
    widths = ndimage.distance_transform_edt(lump, sampling=(1e3, *step_um[1:]))
    smooth = ndimage.gaussian_filter(widths, 1.5 / step_um, mode="constant")
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (widths >= MIN_RADIUS_UM))
    balls: list[Array] = []
    for peak in peaks[np.argsort(-smooth[*peaks.T], kind="stable")]:
        centre, radius = (peak + corner) * step_um, widths[*peak]
        if all(np.linalg.norm(centre - b[:3]) > _APART * (radius + b[3]) for b in balls):
            balls.append(np.append(centre, radius))
    return balls
